"""Codebooks as linear operators, and the random ensembles."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

ENSEMBLES = ("gaussian", "unit_norm", "binary", "dft")


class Codebook(ABC):
    """``C``, of shape ``(trials, N, U * M)``. With one trial, it is shared by all.

    Attributes:
        well_behaved: Known to suit AMP as it is, so a decoder need not examine it.
    """

    well_behaved: bool

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int, int]: ...

    @property
    @abstractmethod
    def matrix(self) -> Tensor:
        """The dense matrix, ``(trials, N, U * M)``."""

    @abstractmethod
    def correlate(self, signal: Tensor) -> Tensor:
        """:math:`C^H Z`, from ``(trials, N, F)`` to ``(trials, U * M, F)``."""

    @abstractmethod
    def superpose(self, channels: Tensor) -> Tensor:
        """:math:`C X`, from ``(trials, U * M, F)`` to ``(trials, N, F)``."""

    @abstractmethod
    def columns(self, index: Tensor) -> Tensor:
        """The codewords ``index`` ``(trials, n)``, as ``(trials, N, n)``."""

    @abstractmethod
    def select(self, trials: slice) -> "Codebook":
        """The codebook of some of the trials."""

    @abstractmethod
    def to(self, device: torch.device | str) -> "Codebook":
        """A copy on ``device``."""


class MatrixCodebook(Codebook):
    """A codebook stored as a complex ``(N, U * M)`` or ``(trials, N, U * M)`` matrix."""

    def __init__(self, matrix: Tensor, *, well_behaved: bool = False) -> None:
        self._matrix = matrix[None] if matrix.ndim == 2 else matrix
        self.well_behaved = well_behaved

    @property
    def shape(self) -> tuple[int, int, int]:
        trials, blocklength, size = self._matrix.shape
        return trials, blocklength, size

    @property
    def matrix(self) -> Tensor:
        return self._matrix

    def correlate(self, signal: Tensor) -> Tensor:
        # Conjugating the thin factors spares the codebook a copy or a lazy conjugate.
        return _product(self._matrix.mT, signal.conj_physical()).conj_physical()

    def superpose(self, channels: Tensor) -> Tensor:
        return _product(self._matrix, channels)

    def columns(self, index: Tensor) -> Tensor:
        trial = torch.arange(len(self._matrix), device=index.device)[:, None]
        return self._matrix.mT[trial, index].mT

    def select(self, trials: slice) -> "MatrixCodebook":
        if len(self._matrix) == 1:
            return self
        return MatrixCodebook(self._matrix[trials], well_behaved=self.well_behaved)

    def to(self, device: torch.device | str) -> "MatrixCodebook":
        return MatrixCodebook(self._matrix.to(device), well_behaved=self.well_behaved)


def _product(matrix: Tensor, operand: Tensor) -> Tensor:
    if len(matrix) == len(operand):
        # On a CPU, a batch of single columns is up to ten times slower than one of single rows.
        return (operand.mT @ matrix.mT).mT if operand.shape[-1] == 1 else matrix @ operand
    # Broadcasting would copy a shared codebook for each trial, so the trials become columns.
    wide = matrix[0] @ operand.transpose(0, 1).flatten(1)
    return wide.unflatten(1, (len(operand), -1)).transpose(0, 1)


class FourierCodebook(Codebook):
    """Some rows of a DFT matrix, with unit-norm columns, applied by FFT.

    Args:
        frequencies: ``(trials, N)`` distinct rows of the DFT of length ``max(N, size)``.
        size: ``U * M``.
        dtype: The complex type of :attr:`matrix`.
    """

    well_behaved = True

    def __init__(self, frequencies: Tensor, size: int, dtype: torch.dtype) -> None:
        self.frequencies, self._size, self._dtype = frequencies, size, dtype
        self._length = max(frequencies.shape[-1], size)
        self._scale = frequencies.shape[-1] ** -0.5

    @property
    def shape(self) -> tuple[int, int, int]:
        trials, blocklength = self.frequencies.shape
        return trials, blocklength, self._size

    @property
    def matrix(self) -> Tensor:
        return self.columns(torch.arange(self._size, device=self.frequencies.device)[None])

    def correlate(self, signal: Tensor) -> Tensor:
        spectrum = signal.new_zeros(len(signal), self._length, signal.shape[-1])
        spectrum = spectrum.scatter(1, self.frequencies[..., None].expand_as(signal), signal)
        return self._scale * torch.fft.ifft(spectrum, dim=1, norm="forward")[:, : self._size]

    def superpose(self, channels: Tensor) -> Tensor:
        spectrum = torch.fft.fft(channels, n=self._length, dim=1)
        index = self.frequencies[..., None].expand(len(channels), -1, channels.shape[-1])
        return self._scale * spectrum.gather(1, index)

    def columns(self, index: Tensor) -> Tensor:
        steps = self.frequencies[..., None] * index[:, None] % self._length
        angle = steps.to(self._dtype.to_real()) * (-2 * math.pi / self._length)
        return self._scale * torch.complex(angle.cos(), angle.sin())

    def select(self, trials: slice) -> "FourierCodebook":
        if len(self.frequencies) == 1:
            return self
        return FourierCodebook(self.frequencies[trials], self._size, self._dtype)

    def to(self, device: torch.device | str) -> "FourierCodebook":
        return FourierCodebook(self.frequencies.to(device), self._size, self._dtype)


def draw_codebooks(
    ensemble: str,
    blocklength: int,
    size: int,
    generators: Sequence[torch.Generator],
    device: torch.device,
    dtype: torch.dtype,
) -> Codebook:
    """A fresh codebook from each generator, with codewords of unit mean energy."""
    if ensemble == "dft":
        length = max(blocklength, size)
        rows = [torch.randperm(length, generator=g, device=device) for g in generators]
        return FourierCodebook(torch.stack(rows)[:, :blocklength], size, dtype)
    # Codewords are contiguous in memory, since the fast kernels pick out a few at a time.
    parts = torch.empty(len(generators), size, blocklength, 2, device=device, dtype=torch.float32)
    for trial, generator in zip(parts, generators, strict=True):
        trial.normal_(std=(2 * blocklength) ** -0.5, generator=generator)
    parts = parts.to(dtype.to_real())
    if ensemble == "unit_norm":
        parts /= torch.linalg.vector_norm(parts, dim=(-2, -1), keepdim=True)
    elif ensemble == "binary":
        parts[..., 0].ge_(0).mul_(2).sub_(1).mul_(blocklength**-0.5)
        parts[..., 1].zero_()
    return MatrixCodebook(torch.view_as_complex(parts).mT, well_behaved=True)
