"""Sites and zones as plain coordinates, which readers return and a scenario holds."""

from collections.abc import Iterable, Mapping
from typing import Any, Self

Points = tuple[tuple[float, ...], ...]


class Places(tuple[Any, ...]):
    """Sites or zones from a file, with what is needed to fit them to the other files.

    Attributes:
        names: What the file calls each.
        system: The coordinate system of their metres, if the file stated one.
        columns: The other columns of numbers in the sites' table, by their headings.
    """

    names: list[str] | None
    system: str | None
    columns: Mapping[str, tuple[float, ...]] = {}

    def __new__(
        cls, places: Iterable[Any], names: list[str] | None = None, system: str | None = None
    ) -> Self:
        made = super().__new__(cls, places)
        made.names, made.system = names, system
        return made
