"""HDF5, as h5py, MATLAB (``-v7.3`` or ``h5write``) and Octave (``-hdf5``) write it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from tumatorch.io.formats.base import ALL, ArrayFile

_MAX_DEPTH = 16


class Hdf5File(ArrayFile):
    """Datasets stay on disk. MATLAB and Octave store the axes in reverse, which is undone here."""

    def __init__(self, path: Path, *, matlab: bool) -> None:
        super().__init__(path)
        self._file = h5py.File(path, "r")
        self._reversed = matlab or any(
            {"OCTAVE_NEW_FORMAT", "MATLAB_class"} & node.attrs.keys()
            for node in _members(self._file).values()
        )
        self.may_be_reversed = not self._reversed
        self._seen: set[h5py.Group] = set()
        self._add("", self._value(self._file, 0))

    def close(self) -> None:
        self._file.close()

    def _value(self, node: Any, depth: int) -> Any:
        if (
            depth > _MAX_DEPTH
            or "MATLAB_object_decode" in node.attrs
            or "MATLAB_empty" in node.attrs
        ):
            return None
        if isinstance(node, h5py.Group):
            return self._group(node, depth)
        if not _is_stored_in_file(node):
            return None
        if self._reversed and h5py.check_ref_dtype(node.dtype):  # A cell, or a field of structs.
            self._require_size(node.name, node.nbytes)
            cells = [self._file[reference] for reference in np.ravel(node[()]) if reference]
            return [_Dense(cell, True) if _is_numeric(cell) else None for cell in cells]
        return _Dense(node, self._reversed)

    def _group(self, group: h5py.Group, depth: int) -> Any:
        if group in self._seen:
            return None
        self._seen.add(group)
        members = _members(group)
        if "MATLAB_sparse" in group.attrs:
            own = {name: node for name, node in members.items() if _is_stored_in_file(node)}
            return _Sparse(own, int(group.attrs["MATLAB_sparse"]))
        if "OCTAVE_NEW_FORMAT" in group.attrs and "value" in members:
            return self._value(members["value"], depth + 1)
        return {name: self._value(node, depth + 1) for name, node in members.items()}


def _members(group: h5py.Group) -> dict[str, Any]:
    """Links would read other files than the one that was named, and ``#refs#`` is MATLAB's own."""
    return {
        name: group[name]
        for name in group
        if isinstance(group.get(name, getlink=True), h5py.HardLink) and not name.startswith("#")
    }


def _is_stored_in_file(node: Any) -> bool:
    is_data = isinstance(node, h5py.Dataset) and node.shape is not None
    return is_data and not (node.external or node.is_virtual)


def _is_numeric(node: Any) -> bool:
    return (
        _is_stored_in_file(node) and not node.dtype.hasobject and "MATLAB_empty" not in node.attrs
    )


class _Dense:
    def __init__(self, data: h5py.Dataset, reversed_axes: bool) -> None:
        self._data, self._reversed, self.unpacked = data, reversed_axes, int(data.nbytes)
        self.shape = data.shape[::-1] if reversed_axes else data.shape

    def __getitem__(self, index: tuple[slice, ...]) -> NDArray[Any]:
        if not self._reversed:
            return np.asarray(self._data[index])
        whole = (*index, *[ALL] * (len(self.shape) - len(index)))
        return np.asarray(self._data[whole[::-1]]).T


@dataclass(frozen=True)
class _Sparse:
    """Compressed columns: ``jc`` says where each starts in ``data`` and in the rows ``ir``."""

    parts: dict[str, h5py.Dataset]
    rows: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.parts["jc"].size - 1

    @property
    def unpacked(self) -> int:
        return sum(int(part.nbytes) for part in self.parts.values())

    def __getitem__(self, index: tuple[slice, ...]) -> NDArray[Any]:
        if "data" not in self.parts:
            return np.zeros(self.shape)[index]
        values, rows, starts = (np.ravel(self.parts[name][()]) for name in ("data", "ir", "jc"))
        columns = np.searchsorted(starts, np.arange(min(len(values), starts[-1])), "right") - 1
        dense = np.zeros(self.shape, values.dtype)
        dense[rows[: len(columns)], columns] = values[: len(columns)]
        return dense[index]
