"""Finds the columns that a reader wants among a table's headings, however they are worded."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from tumatorch.errors import DataError, warn
from tumatorch.io.notes import LEAVE_OUT, listing

METRES = frozenset({"m", "metre", "metres", "meter", "meters"})
OTHER_UNITS = {
    **dict.fromkeys(("km", "kilometres", "kilometers"), "kilometres"),
    **dict.fromkeys(("deg", "degree", "degrees", "°"), "degrees"),
    **dict.fromkeys(("ft", "feet", "foot", "ftus", "usft"), "feet"),
    **{unit: unit for unit in ("cm", "mm", "mi", "miles", "yd", "yards", "px", "pixels")},
}
# Words that qualify a column without changing what it is, as in `pos_x` or `antenna height`.
_FILLERS = re.compile(
    "pos|position|point|coord|coords|coordinate|koordinate|koord|loc|location|local|utm|proj|"
    "site|ap|bs|station|antenna|ant|antennen|mast|tower|pole|mounting|rx|vertex|corner|agl|in|of"
)
_GLUED = re.compile(f"(?:{_FILLERS.pattern})?([xyz]|height|hohe|name|id)(?:{_FILLERS.pattern}|m)?")


@dataclass(frozen=True)
class Column:
    """A column to look for.

    Attributes:
        aliases: Other headings that mean the same, in lower case.
        hints: Words of headings that may mean the same. Those are pointed out, never read.
        label: Whether it holds names. Of several such columns, the earliest alias then wins.
    """

    name: str
    aliases: tuple[str, ...] = ()
    hints: tuple[str, ...] = ()
    required: bool = True
    label: bool = False


@dataclass(frozen=True)
class Heading:
    """A cell such as ``pos_x (m)``: its words, those that matter, and its unit."""

    text: str
    words: tuple[str, ...]
    core: str
    unit: str

    @classmethod
    def parse(cls, text: str) -> "Heading":
        plain = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text[:80]))
        plain = re.sub("(?<=[a-z])(?=[A-Z])", " ", plain).casefold()
        plain = re.sub(r"above.?ground(.?level)?|a\.g\.l", "agl", plain)
        words = re.findall(r"[^\W_]+|°", plain)
        units = [word for word in words[1:] if word in METRES or word in OTHER_UNITS]
        words = words[:1] + [word for word in words[1:] if word not in units]
        kept = [word for word in words if not _FILLERS.fullmatch(word)] or words
        core = " ".join(glued[1] if (glued := _GLUED.fullmatch(word)) else word for word in kept)
        unit = next((unit for unit in units if unit in OTHER_UNITS), "")
        return cls(text, tuple(words), core, unit)

    def spells(self, name: str) -> bool:
        return name.replace(" ", "") in (self.core.replace(" ", ""), "".join(self.words))


def candidates(headings: Sequence[Heading], column: Column, given: str | None) -> list[int]:
    """The places of the headings that may be ``column``. Its proper name beats any alias."""
    if given is not None:
        texts = [heading.text.lstrip("# ").casefold() for heading in headings]
        words = Heading.parse(given).words
        return [i for i, text in enumerate(texts) if text == given.casefold()] or [
            i for i, heading in enumerate(headings) if words and heading.words == words
        ]
    proper = [i for i, heading in enumerate(headings) if heading.words == (column.name,)]
    spellings = (column.name, *column.aliases)
    others = [i for name in spellings for i, heading in enumerate(headings) if heading.spells(name)]
    return proper or (others[:1] if column.label else sorted(set(others)))


def find_columns(
    path: Path,
    headings: Sequence[Heading],
    wanted: Sequence[Column],
    chosen: Mapping[str, str],
    key: str,
) -> dict[str, int]:
    """The place of each of ``wanted`` that the table has. The user sets ``<key>.<name>``."""
    found = {}
    for column in wanted:
        if (given := chosen.get(column.name)) == LEAVE_OUT and not column.required:
            continue
        places, setting = candidates(headings, column, given), f"{key}.{column.name}"
        if len(places) > 1 and (column.required or not column.label):
            raise DataError(
                f"{path} has two columns or more that may be {column.name}: "
                f"{listing(headings[i].text for i in places)}. Choose one with {setting}=NAME, "
                "or rename one."
            )
        if not places and (given or column.required):
            raise DataError(
                f"{path} has no column {given or column.name}. It has: "
                f"{listing(h.text for h in headings if h.text)}. Name it with {setting}=NAME."
            )
        if places:
            found[column.name] = places[0]
    return found


def warn_of_lookalikes(
    path: Path, spare: Sequence[Heading], column: Column, taken: str | None, key: str
) -> None:
    """Point out the ``spare`` headings that may have been meant as ``column``."""
    names = {column.name, *column.aliases}
    telling = {word for word in names if len(word) > 1 or word == column.name} | {*column.hints}

    def is_alike(heading: Heading) -> bool:
        words = {word.rstrip("0123456789") for word in heading.words}
        if column.required:
            return heading.core in telling
        return heading.core in names or bool(words & telling)

    if alike := [heading.text for heading in spare if is_alike(heading)]:
        off = f", or {LEAVE_OUT}" * (not column.required)
        warn(
            f"{path}: {listing(alike)} left unused; {column.name} is "
            f"{f'from {taken}' if taken else 'absent'}. To settle it, set "
            f"{key}.{column.name}=NAME{off}."
        )
