"""NumPy's ``.npy`` and ``.npz``, read in parts, which NumPy itself cannot do for an archive."""

import functools
import math
import shutil
import struct
import tempfile
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from tumatorch.io.formats.base import ALL, ArrayFile


@dataclass
class _Mapped:
    """An array on disk. Its file is mapped anew for each read, so earlier trials do not stay."""

    shape: tuple[int, ...]
    fortran: bool
    dtype: np.dtype[Any]
    header: int
    unpacked: int
    locate: Callable[[], tuple[Path, int]]

    def __getitem__(self, index: tuple[slice, ...]) -> NDArray[Any]:
        # An empty part tells the type, and should not cost the unpacking of a whole member.
        if not (part := np.broadcast_to(np.zeros((), self.dtype), self.shape)[index]).size:
            return part
        shape, index = self.shape or (1,), (*index, *[ALL] * (len(self.shape) - len(index)))
        if self.fortran:
            shape, index = shape[::-1], index[::-1]
        # Only the wanted rows are mapped, since a job's address space may be limited.
        rows, (path, start) = range(shape[0])[index[0] if index else ALL], self.locate()
        start += self.header + rows.start * math.prod(shape[1:]) * self.dtype.itemsize
        values = np.memmap(path, self.dtype, "r", start, (len(rows), *shape[1:]))[ALL, *index[1:]]
        return np.array(values.T if self.fortran else values).reshape(part.shape)


class NumpyFile(ArrayFile):
    """An ``.npz``, or an ``.npy`` as one array. Packed members are unpacked to a scratch file."""

    def __init__(self, path: Path, *, archive: bool) -> None:
        super().__init__(path)
        self._scratch = tempfile.TemporaryDirectory(prefix="tumatorch-")
        if not archive:
            with path.open("rb") as file:
                self._add_array("array", file, 0, lambda: (path, 0))
            return
        with zipfile.ZipFile(path) as members:
            for member in (m for m in members.infolist() if m.filename.endswith(".npy")):
                with members.open(member) as stream:
                    locate = functools.cache(functools.partial(self._locate, member))
                    self._add_array(member.filename[:-4], stream, member.file_size, locate)

    def close(self) -> None:
        self._scratch.cleanup()

    def _add_array(
        self, name: str, stream: IO[bytes], size: int, locate: Callable[[], tuple[Path, int]]
    ) -> None:
        old = np.lib.format.read_magic(stream) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, fortran, dtype = read(stream)
        if dtype.hasobject:
            self.others[name] = "pickled objects, which are never loaded"
        else:
            size = max(size, math.prod(shape) * dtype.itemsize)
            self._add(name, _Mapped(shape, fortran, dtype, stream.tell(), size, locate))

    def _locate(self, member: zipfile.ZipInfo) -> tuple[Path, int]:
        """Where the member's plain bytes are. Reading it through also checks its CRC."""
        with zipfile.ZipFile(self.path) as archive, archive.open(member) as stream:
            if member.compress_type != zipfile.ZIP_STORED:
                copy = Path(self._scratch.name) / str(member.header_offset)
                with copy.open("wb") as file:
                    shutil.copyfileobj(stream, file)
                return copy, 0
            while stream.read(2**20):
                pass
        with self.path.open("rb") as file:
            file.seek(member.header_offset + 26)
            return self.path, member.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))


class SparseFile(ArrayFile):
    """The one matrix that ``scipy.sparse.save_npz`` wrote."""

    def __init__(self, path: Path, unpacked: int) -> None:
        import scipy.sparse

        super().__init__(path)
        self._require_size("the matrix", unpacked)
        matrix = scipy.sparse.load_npz(path)
        self._require_size("the matrix", math.prod(matrix.shape))
        if hasattr(matrix, "check_format"):
            matrix.check_format()
        self._add("array", matrix.tocsr())
