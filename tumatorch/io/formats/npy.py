"""NumPy's ``.npy`` and ``.npz``, read in parts, which NumPy itself cannot do for an archive."""

import math
import shutil
import struct
import tempfile
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from tumatorch.io.formats.base import ArrayFile, LoadedFile

_SLAB_BYTES = 2**25


class NumpyFile(ArrayFile):
    """An ``.npz``, or an ``.npy`` as one array. Packed members are unpacked to a scratch file."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._scratch = tempfile.TemporaryDirectory(prefix="tumatorch-")
        self._headers: dict[str, tuple[np.dtype[Any], bool, int]] = {}
        self._places: dict[str, tuple[Path, int]] = {}
        self._members: dict[str, zipfile.ZipInfo] = {}
        with path.open("rb") as file:
            if file.read(2) != b"PK":
                file.seek(0)
                self._read_header("array", file)
                self._places["array"] = (path, 0)
                return
        with zipfile.ZipFile(path) as archive:
            for member in archive.infolist():
                if member.filename.endswith(".npy"):
                    self._members[member.filename[:-4]] = member
                    with archive.open(member) as stream:
                        self._read_header(member.filename[:-4], stream)

    def close(self) -> None:
        self._scratch.cleanup()

    def _read_header(self, name: str, stream: IO[bytes]) -> None:
        old = np.lib.format.read_magic(stream) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        self.shapes[name], fortran, dtype = read(stream)
        self._headers[name] = (dtype, fortran, stream.tell())
        if dtype.hasobject:
            self.others[name] = "pickled objects, which are never loaded"
            del self.shapes[name]

    def _stored_bytes(self, name: str) -> int:
        size = super()._stored_bytes(name) * self._headers[name][0].itemsize
        return max(size, self._members[name].file_size if name in self._members else 0)

    def _read(self, name: str, index: tuple[slice, ...]) -> NDArray[Any]:
        dtype, fortran, header = self._headers[name]
        shape, axis = list(self.shapes[name] or (1,)), max(len(index) - 1, 0)
        wanted = range(shape[axis])[index[-1]] if index else range(1)
        result = [*shape[:axis], len(wanted), *shape[axis + 1 :]]
        if not math.prod(result):
            return np.empty(result, dtype)
        if name not in self._places:
            self._places[name] = self._locate(self._members[name])
        path, start = self._places[name]

        def items(first: int, count: int) -> NDArray[Any]:
            return np.fromfile(path, dtype, count, offset=start + header + first * dtype.itemsize)

        # The file is `outer` rows, and the same stretch of each is wanted.
        outer, inner = math.prod(shape[:axis]), math.prod(shape[axis + 1 :])
        outer, inner = (inner, outer) if fortran else (outer, inner)
        width, low, high = shape[axis] * inner, wanted.start * inner, wanted.stop * inner
        step = _SLAB_BYTES // (width * dtype.itemsize)
        if outer == 1 or not step:
            parts = [items(row * width + low, high - low) for row in range(outer)]
        else:
            slabs = (items(r * width, min(step, outer - r) * width) for r in range(0, outer, step))
            parts = [slab.reshape(-1, width)[:, low:high].flatten() for slab in slabs]
        return np.concatenate(parts).reshape(result, order="F" if fortran else "C")

    def _locate(self, member: zipfile.ZipInfo) -> tuple[Path, int]:
        """Where the member's plain bytes are. Reading it through also checks its CRC."""
        with zipfile.ZipFile(self.path) as archive, archive.open(member) as stream:
            if member.compress_type != zipfile.ZIP_STORED:
                copy = Path(self._scratch.name) / str(len(self._places))
                with copy.open("wb") as file:
                    shutil.copyfileobj(stream, file)
                return copy, 0
            while stream.read(2**20):
                pass
        with self.path.open("rb") as file:
            file.seek(member.header_offset + 26)
            return self.path, member.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))


class SparseFile(LoadedFile):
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
