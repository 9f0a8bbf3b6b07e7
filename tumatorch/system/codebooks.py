"""Codebooks as linear operators, and the random ensembles."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from tumatorch._records import Record


class Codebook(Record, ABC):
    """``C``, of shape ``(trials, N, U * M)``. With one trial, it is shared by all.

    Attributes:
        well_behaved: Known to suit AMP as it is, so a decoder need not examine it.

    Examples:
        >>> scenario = tt.Scenario(rows=1, cols=1, blocklength=64, messages=32, snr_db=0)
        >>> blocks = tt.simulate(scenario)
        >>> matched = blocks.codebook.correlate(blocks.received)
        >>> torch.allclose(matched, blocks.codebook.matrix.mH @ blocks.received, atol=1e-5)
        True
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
    def select(self, trials: slice | list[int]) -> "Codebook":
        """The codebook of some of the trials."""

    def tiled(self, cut: Callable[[Tensor], Tensor], trials: int) -> "Codebook":
        """With each tile of each trial as a trial. ``cut`` makes the tiles of a matrix."""
        tiles = cut(self.matrix)
        return MatrixCodebook(tiles.repeat(trials, 1, 1) if self.shape[0] < trials else tiles)

    def covariance(self, powers: Tensor) -> Tensor:
        r""":math:`\sum_j v_j c_j c_j^H` ``(trials, B, N, N)``, of ``v`` ``(trials, U * M, B)``."""
        matrix = self.matrix.to(powers.dtype.to_complex())
        return torch.stack([(matrix * v[:, None]) @ matrix.mH for v in powers.unbind(-1)], 1)

    def quadratic(self, matrices: Tensor) -> Tensor:
        """:math:`c_j^H W c_j` ``(trials, U * M, B)``, of Hermitian ``W`` ``(trials, B, N, N)``."""
        matrix = self.matrix.to(matrices.dtype)
        forms = [torch.linalg.vecdot(matrix, w @ matrix, dim=-2) for w in matrices.unbind(1)]
        return torch.stack(forms, -1).real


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
        return by_trial(self.matrix.mT, signal.conj().resolve_conj()).conj().resolve_conj()

    def superpose(self, channels: Tensor) -> Tensor:
        return by_trial(self.matrix, channels)

    def columns(self, index: Tensor) -> Tensor:
        trial = torch.arange(len(self.matrix), device=index.device)[:, None]
        return self.matrix.mT[trial, index].mT

    def select(self, trials: slice | list[int]) -> "MatrixCodebook":
        if len(self.matrix) == 1:
            return self
        return MatrixCodebook(self.matrix[trials], well_behaved=self.well_behaved)


def by_trial(matrix: Tensor, operand: Tensor) -> Tensor:
    """``matrix @ operand``, where all trials may share one matrix."""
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

    def select(self, trials: slice | list[int]) -> "FourierCodebook":
        if len(self.frequencies) == 1:
            return self
        return FourierCodebook(self.frequencies[trials], self.size, self.amplitude)


def joined_codebooks(codebooks: Sequence[Codebook], trials: Sequence[int]) -> Codebook:
    """The codebook of batches of so many ``trials`` each. One that all share stays shared."""
    first = codebooks[0]
    if first.shape[0] == 1 and all(other is first or other == first for other in codebooks):
        return first
    parts = list(zip(codebooks, trials, strict=True))
    rows = [c.frequencies.expand(n, -1) for c, n in parts if isinstance(c, FourierCodebook)]
    if len(rows) == len(parts):
        return first.replace(frequencies=torch.cat(rows))
    # Joined by codeword, since the fast kernels want each contiguous in memory.
    codewords = torch.cat([c.matrix.mT.expand(n, -1, -1) for c, n in parts])
    return MatrixCodebook(codewords.mT, all(codebook.well_behaved for codebook in codebooks))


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
