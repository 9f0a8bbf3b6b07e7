"""Codebooks as linear operators, and the random ensembles."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from tumatorch._records import Record


class Codebook(Record, ABC):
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


@dataclass(frozen=True, eq=False)
class MatrixCodebook(Codebook):
    """A codebook stored as a complex ``(N, U * M)`` or ``(trials, N, U * M)`` matrix."""

    entries: Tensor
    well_behaved: bool = False

    @property
    def shape(self) -> tuple[int, int, int]:
        trials, blocklength, size = self.matrix.shape
        return trials, blocklength, size

    @property
    def matrix(self) -> Tensor:
        return self.entries[None] if self.entries.ndim == 2 else self.entries

    def correlate(self, signal: Tensor) -> Tensor:
        # Conjugating the thin factors spares the codebook a copy or a lazy conjugate.
        return _product(self.matrix.mT, signal.conj().resolve_conj()).conj().resolve_conj()

    def superpose(self, channels: Tensor) -> Tensor:
        return _product(self.matrix, channels)

    def columns(self, index: Tensor) -> Tensor:
        trial = torch.arange(len(self.matrix), device=index.device)[:, None]
        return self.matrix.mT[trial, index].mT

    def select(self, trials: slice) -> "MatrixCodebook":
        if len(self.matrix) == 1:
            return self
        return MatrixCodebook(self.matrix[trials], well_behaved=self.well_behaved)


def _product(matrix: Tensor, operand: Tensor) -> Tensor:
    if len(matrix) == len(operand):
        # On a CPU, a batch of single columns is up to ten times slower than one of single rows.
        return (operand.mT @ matrix.mT).mT if operand.shape[-1] == 1 else matrix @ operand
    # Broadcasting would copy a shared codebook for each trial, so the trials become columns.
    wide = matrix[0] @ operand.transpose(0, 1).flatten(1)
    return wide.unflatten(1, (len(operand), -1)).transpose(0, 1)


@dataclass(frozen=True, eq=False)
class FourierCodebook(Codebook):
    """Some rows of a DFT matrix, with unit-norm columns, applied by FFT.

    Attributes:
        frequencies: ``(trials, N)`` distinct rows of the DFT of length ``max(N, size)``.
        size: ``U * M``.
        amplitude: ``1 / sqrt(N)``, a scalar whose precision is that of :attr:`matrix`.
    """

    frequencies: Tensor
    size: int
    amplitude: Tensor

    well_behaved = True

    @property
    def _length(self) -> int:
        return max(self.shape[1:])

    @property
    def shape(self) -> tuple[int, int, int]:
        trials, blocklength = self.frequencies.shape
        return trials, blocklength, self.size

    @property
    def matrix(self) -> Tensor:
        return self.columns(torch.arange(self.size, device=self.frequencies.device)[None])

    def correlate(self, signal: Tensor) -> Tensor:
        spectrum = signal.new_zeros(len(signal), self._length, signal.shape[-1])
        spectrum = spectrum.scatter(1, self.frequencies[..., None].expand_as(signal), signal)
        return self.amplitude * torch.fft.ifft(spectrum, dim=1, norm="forward")[:, : self.size]

    def superpose(self, channels: Tensor) -> Tensor:
        spectrum = torch.fft.fft(channels, n=self._length, dim=1)
        index = self.frequencies[..., None].expand(len(channels), -1, channels.shape[-1])
        return self.amplitude * spectrum.gather(1, index)

    def columns(self, index: Tensor) -> Tensor:
        steps = self.frequencies[..., None] * index[:, None] % self._length
        angle = steps.to(self.amplitude.dtype) * (-2 * math.pi / self._length)
        return self.amplitude * torch.complex(angle.cos(), angle.sin())

    def select(self, trials: slice) -> "FourierCodebook":
        if len(self.frequencies) == 1:
            return self
        return FourierCodebook(self.frequencies[trials], self.size, self.amplitude)


def draw_codebooks(
    ensemble: str,
    blocklength: int,
    size: int,
    generators: Sequence[torch.Generator | None],
    device: torch.device,
    dtype: torch.dtype,
) -> Codebook:
    """A fresh codebook from each generator, with codewords of unit mean energy."""
    if ensemble == "dft":
        length = max(blocklength, size)
        rows = [torch.randperm(length, generator=g, device=device) for g in generators]
        amplitude = torch.full((), blocklength**-0.5, device=device, dtype=dtype.to_real())
        return FourierCodebook(torch.stack(rows)[:, :blocklength], size, amplitude)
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
