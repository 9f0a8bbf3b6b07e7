"""MATLAB's ``.mat`` from v5 to v7."""

import io
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from numpy.typing import NDArray

from tumatorch.devices import CPU, require_memory
from tumatorch.errors import TumaError
from tumatorch.io.formats.base import ArrayFile

_HEADER_BYTES, _PEEK_BYTES = 128, 4096
_COMPRESSED, _OPAQUE = 15, 17


class MatlabFile(ArrayFile):
    """The format has no random access, so each variable that is needed is loaded whole, once."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._sizes: dict[str, int] = {}
        for name, shape, kind, size in _variables(path):
            self._sizes[name] = size
            if kind in ("opaque", "object", "function"):
                self.others[name] = "a MATLAB object, such as a string, a date or a table"
            elif kind not in ("struct", "cell"):
                self.shapes[name] = shape
            else:
                try:
                    self._load(name)
                except (TumaError, TypeError, ValueError):  # It may be of no concern to us.
                    self.others[name] = f"a {kind} that is too large, or unreadable"
        self._values.clear()

    def _stored_bytes(self, name: str) -> int:
        return max(super()._stored_bytes(name), self._sizes.get(name, 0))

    def _read(self, name: str, index: tuple[slice, ...]) -> NDArray[Any]:
        if name not in self._values:
            self._load(name.partition("/")[0])
        return super()._read(name, index[:1] if self._is_text(name) else index)

    def _is_text(self, name: str) -> bool:
        return isinstance(self._values[name], np.ndarray) and self._values[name].dtype.kind == "U"

    def _load(self, variable: str) -> None:
        size = self._sizes[variable]
        self._require_size(variable, size)
        require_memory(4 * size, CPU, f"the size of {variable} (or save it with -v7.3)")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About other variables, which SciPy cannot name.
            value = scipy.io.loadmat(self.path, variable_names=[variable])[variable]
        self._add(variable, _plain(value))


def _plain(value: Any) -> Any:
    """SciPy's structs as dicts, and its cells and arrays of structs as lists."""
    if hasattr(value, "check_format"):
        value.check_format()
        return value
    if type(value) is not np.ndarray:
        return None
    if fields := value.dtype.names:
        records = [{field: _plain(one[field]) for field in fields} for one in value.ravel("F")]
        return records[0] if len(records) == 1 else records
    return [_plain(cell) for cell in value.ravel("F")] if value.dtype.hasobject else value


def _variables(path: Path) -> Iterator[tuple[str, tuple[int, ...], str, int]]:
    """Each variable's name, shape, class and unpacked size, from its first bytes.

    SciPy's own listing gives no sizes, and stops at the first string, date or table.
    """
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
        order = "<" if header.endswith(b"IM") else ">"
        while tag := file.read(8):
            element, stored = struct.unpack(f"{order}II", tag)
            end = file.tell() + stored
            if end > path.stat().st_size:
                raise EOFError("it ends inside a variable")
            start = file.read(min(stored, _PEEK_BYTES))
            packed = element == _COMPRESSED
            start = zlib.decompressobj().decompress(start, _PEEK_BYTES) if packed else tag + start
            size, flags = struct.unpack_from(f"{order}4xI8xI", start)
            if flags & 0xFF == _OPAQUE:
                (length,) = struct.unpack_from(f"{order}I", start, 24)
                # A name of up to four letters shares eight bytes with its tag.
                name = start[28 : 28 + (length >> 16)] or start[32:].partition(b"\0")[0]
                yield name.decode("latin1").rstrip("\1"), (), "opaque", size
            else:
                listed = scipy.io.whosmat(io.BytesIO(header + start), chars_as_strings=False)[0]
                if not listed[0].startswith("__"):
                    yield (*listed, size)
            file.seek(end)
