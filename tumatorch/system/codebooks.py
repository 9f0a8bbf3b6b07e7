"""Codebooks as linear operators, and the random ensembles."""

import functools
import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from tumatorch._records import Record
from tumatorch._tensors import scale, squared_norm
from tumatorch.errors import DataError

# An operator's rows are found so many at a time, which is about the width of a signal.
_ROWS_AT_ONCE = 16


class Codebook(Record, ABC):
    """``C``, of shape ``(trials, N, U * M)``. With one trial, it is shared by all.

    A subclass needs only ``shape``, :meth:`correlate` and :meth:`superpose`. All else follows from
    those, and no matrix is built unless a layer asks for one. Tensors among its attributes follow
    ``to``, and set its device and precision.

    Attributes:
        shape: ``(trials, N, U * M)``.
        well_behaved: Known to suit AMP as it is, so a decoder need not examine it.

    Examples:
        >>> class Unitary(tt.nn.Codebook):
        ...     shape = (1, 32, 32)
        ...     def correlate(self, signal):
        ...         return torch.fft.ifft(signal, dim=1, norm="ortho")
        ...     def superpose(self, channels):
        ...         return torch.fft.fft(channels, dim=1, norm="ortho")
        >>> scenario = tt.Scenario(rows=1, cols=1, blocklength=32, messages=32, snr_db=0)
        >>> tt.evaluate(tt.build_decoder(scenario), trials=2, codebook=Unitary()).tv_mean < 0.25
        True
    """

    shape: tuple[int, int, int]
    well_behaved = False
    _copies_by_init = False

    @abstractmethod
    def correlate(self, signal: Tensor) -> Tensor:
        """:math:`C^H Z`, from ``(trials, N, F)`` to ``(trials, U * M, F)``."""

    @abstractmethod
    def superpose(self, channels: Tensor) -> Tensor:
        """:math:`C X`, from ``(trials, U * M, F)`` to ``(trials, N, F)``."""

    @property
    def matrix(self) -> Tensor:
        """The dense matrix, ``(trials, N, U * M)``."""
        if (held := vars(self).get("matrix")) is not None:
            return held.expand(self.shape)
        return torch.cat(list(self._conjugate_rows()), -1).mH.resolve_conj()

    @matrix.setter
    def matrix(self, held: Tensor) -> None:
        vars(self)["matrix"] = held

    def energies(self) -> Tensor:
        r""":math:`\lVert c_j \rVert^2`, ``(trials, U * M)``."""
        return functools.reduce(torch.add, map(squared_norm, self._conjugate_rows()))

    def columns(self, index: Tensor) -> Tensor:
        """The codewords ``index`` ``(trials, n)``, as ``(trials, N, n)``."""
        chosen = torch.arange(self.shape[2], device=index.device)[:, None] == index[:, None]
        return self.superpose(chosen.to(self.example().dtype))

    def select(self, trials: slice | list[int]) -> "Codebook":
        """The codebook of some of the trials."""
        if self.shape[0] == 1:
            return self
        return _Selected(self, torch.arange(self.shape[0], device=self.example().device)[trials])

    def scaled(self, factors: Tensor) -> "Codebook":
        """With each codeword times its real factor, ``(trials, U * M)``."""
        return _Scaled(self, factors)

    def example(self) -> Tensor:
        """An empty tensor with the device and the complex type of its entries."""
        held = self.tensors()
        real = next((x for x in held if x.is_floating_point() or x.is_complex()), None)
        dtype = torch.complex64 if real is None else real.dtype.to_complex()
        return torch.empty(0, dtype=dtype, device=held[0].device if held else "cpu")

    def to(self, *arguments: Any, **options: Any) -> Self:
        """As ``Tensor.to``, which also returns the same object if there is nothing to move."""
        moved = super().to(*arguments, **options)
        return self if all(map(operator.is_, moved.tensors(), self.tensors())) else moved

    def _conjugate_rows(self) -> Iterator[Tensor]:
        """:math:`C^H`, a few of its columns at a time."""
        (trials, rows, _), like = self.shape, self.example()
        index = torch.arange(rows, device=like.device)
        for some in index.split(_ROWS_AT_ONCE):
            yield self.correlate((index[:, None] == some).to(like.dtype).expand(trials, -1, -1))

    def covariance(self, powers: Tensor) -> Tensor:
        r""":math:`\sum_j v_j c_j c_j^H` ``(trials, B, N, N)``, of ``v`` ``(trials, U * M, B)``."""
        matrix = self.matrix
        matrix = matrix.to(torch.promote_types(matrix.dtype, powers.dtype))
        return torch.stack([(matrix * v[:, None]) @ matrix.mH for v in powers.unbind(-1)], 1)

    def quadratic(self, matrices: Tensor) -> Tensor:
        """:math:`c_j^H W c_j` ``(trials, U * M, B)``, of Hermitian ``W`` ``(trials, B, N, N)``."""
        matrix = self.matrix.to(matrices.dtype)
        forms = [torch.linalg.vecdot(matrix, w @ matrix, dim=-2) for w in matrices.unbind(1)]
        return torch.stack(forms, -1).real


class _Selected(Codebook):
    """Some trials of an operator, which is given zeros for the others."""

    def __init__(self, whole: Codebook, trials: Tensor) -> None:
        self.whole, self.trials = whole, trials
        self.shape, self.well_behaved = (len(trials), *whole.shape[1:]), whole.well_behaved

    def correlate(self, signal: Tensor) -> Tensor:
        return self.whole.correlate(self._among_zeros(signal))[self.trials]

    def superpose(self, channels: Tensor) -> Tensor:
        return self.whole.superpose(self._among_zeros(channels))[self.trials]

    def _among_zeros(self, operand: Tensor) -> Tensor:
        zeros = operand.new_zeros(self.whole.shape[0], *operand.shape[1:])
        return zeros.index_copy(0, self.trials, operand)


class _Scaled(Codebook):
    def __init__(self, plain: Codebook, factors: Tensor) -> None:
        self.plain, self.factors, self.shape = plain, factors[..., None], plain.shape

    def correlate(self, signal: Tensor) -> Tensor:
        return scale(self.plain.correlate(signal), self.factors)

    def superpose(self, channels: Tensor) -> Tensor:
        return self.plain.superpose(scale(channels, self.factors))


def checked_operator(codebook: Codebook) -> Codebook:
    """Refuse a user's codebook whose ``shape`` is not ``(trials, N, U * M)``."""
    if len(shape := tuple(getattr(codebook, "shape", ()))) != 3:
        raise DataError(
            f"{type(codebook).__name__}.shape is {shape or 'missing'}. It must be (trials, N, "
            "U·M), where trials is 1 for a codebook that all trials share."
        )
    return codebook


@dataclass(frozen=True, eq=False)
class MatrixCodebook(Codebook):
    """A codebook stored as a complex ``(N, U * M)`` or ``(trials, N, U * M)`` matrix."""

    entries: Tensor
    well_behaved: bool = False
    _copies_by_init = True

    @property
    def shape(self) -> tuple[int, int, int]:  # type: ignore[override]
        trials, blocklength, size = self.matrix.shape
        return trials, blocklength, size

    @property  # type: ignore[misc]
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

    def energies(self) -> Tensor:
        return squared_norm(self.matrix.mT)

    def scaled(self, factors: Tensor) -> "MatrixCodebook":
        return MatrixCodebook(scale(self.matrix.mT.contiguous(), factors[..., None]).mT)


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

    well_behaved = _copies_by_init = True

    @property
    def _length(self) -> int:
        return max(self.shape[1:])

    @property
    def shape(self) -> tuple[int, int, int]:  # type: ignore[override]
        trials, blocklength = self.frequencies.shape
        return trials, blocklength, self.size

    @property  # type: ignore[misc]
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
    if first.shape[0] == 1 and all(
        other is first or Record.__eq__(first, other) for other in codebooks
    ):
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
