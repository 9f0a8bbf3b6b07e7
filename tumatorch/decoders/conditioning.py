"""Finds codebooks that AMP would fail on, and turns them into ones that it can decode."""

import functools
import math
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from tumatorch._tensors import scale, squared_norm
from tumatorch.errors import DataError
from tumatorch.system.codebooks import Codebook, MatrixCodebook
from tumatorch.system.tiles import Tiling

_POWER_STEPS = 6
_RANK_TOLERANCE = 1e-10
# A codeword this far below the mean energy is as good as absent.
_LEAST_ENERGY = 1e-8
# Codewords whose log-energies lie within this step are scored as equals.
_ENERGY_STEP = 0.05


@dataclass(frozen=True)
class Treatment:
    r"""An equivalent problem: ``transform(Y) = codebook @ (sqrt(codeword_energies) * X) + noise``.

    It is differentiable in the codebook that it was made from.

    Attributes:
        codebook: With unit-norm codewords, and white if the original was not.
        whitener: ``(rank, N)``, or nothing if the spectrum needed no mending.
        amplitude: The mean codeword norm, which the signal is divided by.
        codeword_energies: ``(U * M,)``, with mean 1.
        notice: What was found and done.
    """

    codebook: Codebook
    whitener: Tensor | None
    amplitude: Tensor
    codeword_energies: Tensor
    notice: str

    def transform(self, received: Tensor) -> Tensor:
        return (received if self.whitener is None else self.whitener @ received) / self.amplitude

    @functools.cached_property
    def noise_gain(self) -> float:
        """The factor by which :meth:`transform` changes the mean power of white noise."""
        rows = 1 if self.whitener is None else squared_norm(self.whitener.detach()).mean()
        return float(rows / self.amplitude.detach() ** 2)

    @property
    def energy_levels(self) -> Tensor:
        """The energies in a few steps, so that a likelihood can score many rows together."""
        return ((self.codeword_energies.detach().log() / _ENERGY_STEP).round() * _ENERGY_STEP).exp()


_known: WeakKeyDictionary[Codebook, tuple[Any, Tensor, Treatment | None]] = WeakKeyDictionary()


def treatment_for(
    codebook: Codebook, ridge: float, tiling: Tiling | None = None
) -> Treatment | None:
    """How to mend one trial's codebook, or nothing if it behaves like a Gaussian one.

    Args:
        codebook: Of one trial. The answer is remembered while this object lives unchanged.
        ridge: The noise variance over the mean power of one entry of ``X``. Directions of the
            codebook that are weaker than this hold mostly noise, and are not lifted fully.
        tiling: Each of these tiles is whitened alone, since their channels differ.
    """
    matrix = codebook.matrix[0]
    if matrix.requires_grad and torch.is_grad_enabled():
        return _treat(matrix, ridge, tiling)
    with torch.inference_mode(False), torch.no_grad():
        fingerprint = _probes(matrix).mT @ matrix
        known = _known.get(codebook)
        if known is None or known[0] != (ridge, tiling) or not torch.equal(known[1], fingerprint):
            known = _known[codebook] = (ridge, tiling), fingerprint, _treat(matrix, ridge, tiling)
    return known[2]


def _treat(matrix: Tensor, ridge: float, tiling: Tiling | None) -> Treatment | None:
    energies = squared_norm(matrix.mT)
    mean = energies.mean()
    if mean == 0:
        raise DataError("codebook is all zero. Give the codebook that the users sent from.")
    energies = energies.clamp(min=_LEAST_ENERGY * mean)
    coloured = _is_coloured(matrix.detach(), energies.detach())
    uneven = tiling is not None and _is_uneven(matrix.detach(), energies.detach(), tiling)
    if not coloured and not uneven and not _is_unequal(energies.detach(), len(matrix)):
        return None

    unit, whitener = scale(matrix, energies.rsqrt()), None
    notice = "The codewords do not all have unit norm, so each is decoded at its own energy."
    if coloured:
        whitener = _tile_whitener(unit, tiling) if tiling else _whitener(unit, ridge / mean)
        unit = whitener @ unit
        kept = squared_norm(unit.mT).clamp(min=_LEAST_ENERGY)
        unit, energies = scale(unit, kept.rsqrt()), energies * kept
        notice = (
            "The codewords are correlated, which makes AMP diverge, so the signal and the "
            f"codebook were whitened (rank {int(whitener.any(1).sum())} of N = {len(matrix)})."
        )
    if uneven:
        notice += (
            " Some codewords have far less energy in one tile than in another, on which AMP can "
            "fail unflagged. Set a larger decoder.tile, or use denser codewords."
        )
    return Treatment(
        MatrixCodebook(unit.mT.contiguous().mT, well_behaved=True),
        whitener,
        energies.mean().sqrt(),
        energies / energies.mean(),
        f"{notice} Set decoder.conditioning=off to decode it as it is.",
    )


def _is_unequal(energies: Tensor, blocklength: int) -> bool:
    """A Gaussian codeword's log-energy has deviation 1 / sqrt(N), or sqrt(2 / N) if it is real."""
    mean = float(energies.mean())
    spread = float((energies / mean).log().abs().max()) > 7 / math.sqrt(blocklength)
    return spread or abs(math.log(mean)) > 0.02 + 6 / math.sqrt(blocklength * len(energies))


def _is_uneven(matrix: Tensor, energies: Tensor, tiling: Tiling) -> bool:
    shares = squared_norm(tiling.cut(matrix[None]).mT) / energies
    shares = shares[:, shares.any(0)]
    return _is_unequal(shares.flatten() / shares.mean(), tiling.rows.shape[1] // 2)


def _probes(matrix: Tensor) -> Tensor:
    """``(N, 4)``, random but always the same."""
    generator = torch.Generator().manual_seed(0)
    probes = torch.randn(len(matrix), 4, dtype=matrix.dtype, generator=generator, device="cpu")
    return probes.to(matrix.device)


def _is_coloured(matrix: Tensor, energies: Tensor) -> bool:
    """Whether, with unit codewords, the top eigenvalue lies past the Marchenko-Pastur edge."""
    blocklength, size = matrix.shape
    probes, operator = _probes(matrix)[None], MatrixCodebook(matrix)
    for _ in range(_POWER_STEPS):
        probes = probes / torch.linalg.vector_norm(probes, dim=1, keepdim=True).clamp(min=1e-30)
        probes = operator.superpose(operator.correlate(probes) / energies[:, None])
    edge = (1 + math.sqrt(size / blocklength)) ** 2
    slack = 1.02 + 2 * min(blocklength, size) ** (-2 / 3)
    return float(torch.linalg.vector_norm(probes, dim=1).max()) > slack * edge


def _whitener(unit: Tensor, ridge: Tensor) -> Tensor:
    r"""A root of :math:`(C C^H + \rho)^{-1}` on the range of ``C``, keeping the mean norm.

    It is Cholesky's, since eigenvectors have no gradient where eigenvalues meet.
    """
    wide = unit.cpu().to(torch.complex128)  # Not every accelerator has this precision.
    directions = _range_basis(wide.detach())
    basis = torch.linalg.qr(wide @ (wide.mH @ directions).detach()).Q
    reduced = basis.mH @ wide
    gram = reduced @ reduced.mH
    ridge = torch.minimum(ridge.cpu().double(), gram.diagonal().real.mean() / 4)
    root = torch.linalg.cholesky(gram + ridge * torch.eye(len(gram), device="cpu"))
    whitener: Tensor = torch.linalg.solve_triangular(root, basis.mH, upper=False)
    whitener = whitener * (wide.shape[1] / squared_norm(whitener @ wide).sum()).sqrt()
    return whitener.to(unit.dtype).to(unit.device)


def _tile_whitener(unit: Tensor, tiling: Tiling) -> Tensor:
    """``(N, N)``. It mixes no rows of different tiles.

    What varies inside a tile is noise at any SNR, so the ridge is the largest that is allowed.
    """
    whitener, ridge = unit.new_zeros(len(unit), len(unit)), torch.tensor(math.inf)
    for rows in torch.from_numpy(tiling.rows).to(unit.device):
        own = _whitener(unit[rows], ridge) / math.sqrt(tiling.shortening)
        whitener[rows[: len(own), None], rows] = own
    return whitener


def _range_basis(matrix: Tensor) -> Tensor:
    if len(matrix) <= matrix.shape[1]:
        powers, directions = torch.linalg.eigh(matrix @ matrix.mH)
    else:
        directions, singular, _ = torch.linalg.svd(matrix, full_matrices=False)
        powers = singular.square()
    basis: Tensor = directions[:, powers > _RANK_TOLERANCE * powers.max()]
    return basis
