"""Opens a file of named arrays by its content, whatever its suffix."""

import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from tumatorch.errors import DataError
from tumatorch.io.files import require_file
from tumatorch.io.formats.base import ArrayFile
from tumatorch.io.formats.npy import NumpyFile, SparseFile
from tumatorch.io.formats.recordings import (
    RAW_SUFFIXES,
    SigmfFile,
    is_sigmf,
    missing_metadata_error,
)
from tumatorch.io.formats.tensors import SafetensorsFile, TorchFile
from tumatorch.io.libraries import SAVE_AGAIN, reporting_damage
from tumatorch.io.text import decode

_HDF5_MARK = b"\x89HDF\r\n\x1a\n"
_OLD_TORCH_MARK = b"\x80\x02\x8a\x0a"
_OCTAVE_TEXT = re.compile(r"^[#%] name: .*\n[#%] type: ", re.MULTILINE)
_MATRIX_TEXT = re.compile(r"""(\s*[#%].*\n)*[\s("]*[-+]?\.?\d""")


def open_arrays(path: Path, key: str) -> ArrayFile:
    """The file that the config's ``key`` names."""
    require_file(path, key)
    with path.open("rb") as file:
        head = file.read(2048)
    with reporting_damage(path):
        if is_sigmf(path):
            return SigmfFile(path)
        if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            return _open_archive(path)
        if head.startswith(np.lib.format.MAGIC_PREFIX):
            return NumpyFile(path, archive=False)
        if _HDF5_MARK in (head[:8], head[512:520]):
            from tumatorch.io.formats.hdf5 import Hdf5File

            matlab = head.startswith(b"MATLAB") or path.suffix.lower() == ".mat"
            return Hdf5File(path, matlab=matlab)
        if head.startswith(b"MATLAB"):
            from tumatorch.io.formats.matlab import MatlabFile

            return MatlabFile(path)
        if head.startswith(_OLD_TORCH_MARK):
            return TorchFile(path, path.stat().st_size, archive=False)
        if head[4:9] == b"\0\0\0\0{":
            return SafetensorsFile(path)
        return _open_text(path, key, head)


def _open_archive(path: Path) -> ArrayFile:
    with zipfile.ZipFile(path) as archive:
        names, unpacked = archive.namelist(), sum(m.file_size for m in archive.infolist())
    if any(name.endswith("/data.pkl") for name in names):
        return TorchFile(path, unpacked, archive=True)
    if any(name.endswith(".sigmf-meta") for name in names):
        return SigmfFile(path)
    if {"format.npy", "shape.npy", "data.npy"} <= set(names):
        return SparseFile(path, unpacked)
    if "[Content_Types].xml" in names:
        raise DataError(f"{path} is a workbook. Save the matrix as CSV, with no header.")
    return NumpyFile(path, archive=True)


def _open_text(path: Path, key: str, head: bytes) -> ArrayFile:
    from tumatorch.io.formats.plain_text import MatrixFile, OctaveFile

    text = decode(head)
    if _OCTAVE_TEXT.search(text):
        return OctaveFile(path)
    is_binary = not "".join(text.split()).isprintable()
    if key == "input" and path.suffix.lower() in RAW_SUFFIXES and is_binary:
        raise missing_metadata_error(path)
    if _MATRIX_TEXT.match(text):
        return MatrixFile(path, key)
    if head.startswith(b"\x80"):
        raise DataError(f"{key}={path} holds pickled objects, which are never loaded. {SAVE_AGAIN}")
    if head.startswith((b"Octave", b"\x1f\x8b")):
        hint = "In Octave, use save -v7."
    else:
        hint = "A matrix in text must hold numbers alone, with no header."
    raise DataError(f"{key}={path} is in no format that tumatorch reads. {SAVE_AGAIN} {hint}")


def finite_tensor(values: NDArray[Any], what: str, dtype: torch.dtype) -> torch.Tensor:
    """A copy of a file's array as ``dtype``. Anything but finite numbers is refused."""
    if values.dtype.kind not in ("biufc" if dtype.is_complex else "biuf"):
        kind = "numbers" if dtype.is_complex else "real numbers"
        raise DataError(f"{what} has type {values.dtype}. Save it as {kind}.")
    with np.errstate(over="ignore"):
        values = np.array(values, dtype=torch.empty(0, dtype=dtype).numpy().dtype, order="C")
    if not np.isfinite(values).all():
        raise DataError(
            f"{what} holds NaN or infinity. Replace those entries, or drop their trials."
        )
    return torch.from_numpy(values)
