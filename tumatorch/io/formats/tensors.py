"""PyTorch's tensors, from ``torch.save`` or safetensors."""

import pickle
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from tumatorch.errors import DataError
from tumatorch.io.formats.base import ArrayFile

_WIDER = {torch.bfloat16: torch.float32, torch.complex32: torch.complex64}


class TorchFile(ArrayFile):
    """A tensor, or dicts and lists of them. An archive is mapped, not loaded."""

    def __init__(self, path: Path, unpacked: int, *, archive: bool) -> None:
        super().__init__(path)
        self._require_size("the content", unpacked)
        try:
            with torch.sparse.check_sparse_tensor_invariants():
                content = torch.load(path, map_location="cpu", weights_only=True, mmap=archive)
        except pickle.UnpicklingError:
            raise DataError(
                f"{path} holds pickled objects, which are never loaded. Save a dict of tensors; "
                "torch.from_numpy makes one of a NumPy array."
            ) from None
        self._add("" if isinstance(content, dict) else "array", content)

    def _part(self, value: Any, index: tuple[slice, ...]) -> NDArray[Any]:
        if not isinstance(value, torch.Tensor):
            return super()._part(value, index)
        return _as_array(value.detach().to_dense()[index])


class SafetensorsFile(ArrayFile):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with self._open() as file:
            self.shapes = {name: tuple(file.get_slice(name).get_shape()) for name in file.keys()}  # noqa: SIM118

    def is_complex(self, name: str) -> bool:
        with self._open() as file:
            return bool(file.get_slice(name).get_dtype().startswith("C"))

    def _open(self) -> Any:
        from safetensors import safe_open

        return safe_open(self.path, framework="pt")

    def _read(self, name: str, index: tuple[slice, ...]) -> NDArray[Any]:
        # Opened for each read, so that the pages of earlier trials do not stay mapped.
        with self._open() as file:
            return _as_array(file.get_slice(name)[index] if index else file.get_tensor(name))


def _as_array(values: torch.Tensor) -> NDArray[Any]:
    return np.array(values.to(_WIDER.get(values.dtype, values.dtype)).numpy(force=True))
