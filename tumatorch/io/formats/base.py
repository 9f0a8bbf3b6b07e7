"""What the readers of all formats share: the interface, and the guards on size."""

import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from tumatorch.devices import CPU, GIB, require_memory
from tumatorch.errors import DataError
from tumatorch.io.libraries import reporting_damage
from tumatorch.io.notes import listing

MAX_ARRAY_BYTES = 2**40
# On-off codewords in complex doubles pack about 60-fold, and deflate tops out near 1000-fold.
MAX_EXPANSION = 200
FREE_EXPANSION_BYTES = 2**28
_COMPLEX_FIELDS = (("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q"))
ALL = slice(None)


class ArrayFile:
    """A file's arrays by name, with the axes that their writer saw.

    A format's reader lists its values with :meth:`_add`. A value is anything with a ``shape`` that
    gives an array when indexed, so it may stay on disk until then. One that does states its size
    in bytes as ``unpacked``.

    Attributes:
        shapes: By name. A slash parts a struct, a group or a dict from its members.
        others: What else the file holds, with a word for each.
        may_be_reversed: Whether the file leaves open that its writer saw the axes in reverse.
        sources: The files that its content comes from.
        remarks: What a user should be told of how its numbers are read.
    """

    may_be_reversed = False

    def __init__(self, path: Path) -> None:
        self.path, self.sources = path, [path]
        self.remarks: list[str] = []
        self.shapes: dict[str, tuple[int, ...]] = {}
        self.others: dict[str, str] = {}
        self._values: dict[str, Any] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def read(self, name: str, some: slice = ALL, axis: int = 0) -> NDArray[Any]:
        """Array ``name``, or a range of one of its axes."""
        shape = list(self.shapes[name])
        if shape:
            shape[axis] = len(range(shape[axis])[some])
        self.check_sizes([name])
        require_memory(24 * math.prod(shape), CPU, f"batch_size, the size of {name}")
        with reporting_damage(self.path):
            values = self._read(name, (*[ALL] * axis, some) if shape else ())
        fields = values.dtype.names or ()
        if tuple(map(str.lower, fields)) in _COMPLEX_FIELDS:
            return values[fields[0]] + 1j * values[fields[1]]
        return values

    def read_text(self, name: str) -> str:
        """An array of characters, which MATLAB v7.3 stores as numbers."""
        values = self.read(name).ravel()
        if values.dtype.kind in "iu":
            return "".join(map(chr, values))
        return "".join(v.decode() if isinstance(v, bytes) else str(v) for v in values)

    def is_complex(self, name: str) -> bool:
        return np.iscomplexobj(self.read(name, slice(0)))

    def contents(self) -> str:
        """All that the file holds, for a message, with the largest arrays first."""
        arrays = sorted(self.shapes.items(), key=lambda item: -math.prod(item[1]))
        others = [f"{name} ({kind})" for name, kind in self.others.items()]
        return listing([f"{name} {shape}" for name, shape in arrays] + others)

    def check_sizes(self, names: Iterable[str]) -> None:
        """Refuse at once what :meth:`read` would refuse later."""
        with reporting_damage(self.path):
            for name in names:
                self._require_size(name, self._stored_bytes(name))

    def keep_whole_blocks(self, length: int) -> list[str]:
        """Leave out all but a recording's whole blocks of ``length``, and return any warnings."""
        return []

    def close(self) -> None:
        """Release the file and any scratch copies."""

    def _stored_bytes(self, name: str) -> int:
        """The unpacked size, or a lower bound on it."""
        value = self._values.get(name)
        parts = value if isinstance(value, list) else [value]
        declared = sum(getattr(part, "unpacked", 0) for part in parts)
        return max(math.prod(self.shapes[name]), declared)

    def _require_size(self, name: str, unpacked: int) -> None:
        packed = sum(source.stat().st_size for source in self.sources)
        if unpacked > min(MAX_ARRAY_BYTES, max(FREE_EXPANSION_BYTES, MAX_EXPANSION * packed)):
            raise DataError(
                f"{name} in {self.path} unpacks to {unpacked / GIB:.3g} GiB from a file of "
                f"{packed / GIB:.3g} GiB. The limits are {MAX_EXPANSION} times the file and "
                f"{MAX_ARRAY_BYTES // GIB} GiB. If it is real data, save it uncompressed or in "
                "parts."
            )

    def _add(self, name: str, value: Any) -> None:
        """List a value. A list of like arrays counts as one array, with the list's axis first."""
        if isinstance(value, list | tuple) and _are_like_records(value):
            value = {key: [record[key] for record in value] for key in value[0]}
        if isinstance(value, list | tuple):
            shapes = {getattr(item, "shape", None) for item in value}
            if len(shapes) == 1 and (shape := shapes.pop()) is not None:
                self.shapes[name], self._values[name] = (len(value), *shape), list(value)
                return
            value = dict(enumerate(value))
        if isinstance(value, Mapping):
            for key, member in value.items():
                self._add(f"{name}/{key}".lstrip("/"), member)
        elif isinstance(value, int | float | complex | str):
            self._add(name, np.array(value))
        elif hasattr(value, "shape"):
            self.shapes[name], self._values[name] = tuple(value.shape), value
        else:
            self.others[name] = "no array"

    def _read(self, name: str, index: tuple[slice, ...]) -> NDArray[Any]:
        value = self._values[name]
        if not isinstance(value, list):
            return self._part(value, index)
        if not (items := value[index[0]]):
            return self._part(value[0], ())[None][:0]
        return np.stack([self._part(item, index[1:]) for item in items])

    def _part(self, value: Any, index: tuple[slice, ...]) -> NDArray[Any]:
        return np.asarray(value[index].toarray() if hasattr(value, "toarray") else value[index])


def _are_like_records(items: list[Any] | tuple[Any, ...]) -> bool:
    return bool(items) and all(
        isinstance(item, Mapping) and item.keys() == items[0].keys() for item in items
    )
