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


Treatments = list[Treatment | None]
_known: WeakKeyDictionary[Codebook, tuple[Any, Tensor, Treatments]] = WeakKeyDictionary()


def treatments_for(codebook: Codebook, ridge: float, tiling: Tiling | None = None) -> Treatments:
    """How to mend each trial's codebook, or nothing where it behaves like a Gaussian one.

    Args:
        codebook: If all trials share it, the answer is remembered while it lives unchanged.
        ridge: The noise variance over the mean power of one entry of ``X``. Directions of the
            codebook that are weaker than this hold mostly noise, and are not lifted fully.
        tiling: Each of these tiles is whitened alone, since their channels differ.
    """
    matrices = codebook.matrix
    if len(matrices) > 1 or (matrices.requires_grad and torch.is_grad_enabled()):
        return _examined(matrices, ridge, tiling)
    with torch.inference_mode(False), torch.no_grad():
        fingerprint, asked = _probes(matrices).mT @ matrices[0], (ridge, tiling)
        known = _known.get(codebook)
        if known is None or known[0] != asked or not torch.equal(known[1], fingerprint):
            known = _known[codebook] = asked, fingerprint, _examined(matrices, ridge, tiling)
    return known[2]


def _examined(matrices: Tensor, ridge: float, tiling: Tiling | None) -> Treatments:
    """All trials are tested together, so that the host waits for the device once."""
    values = matrices.detach()
    energies = _energies(values)
    tests = [
        is_zero := energies.sum(-1) == 0,
        _is_coloured(values, energies),
        _is_unequal(energies, values.shape[1]),
        _is_uneven(values, energies, tiling) if tiling else torch.zeros_like(is_zero),
    ]
    zero, coloured, unequal, uneven = torch.stack(tests).tolist()
    if any(zero):
        raise DataError("codebook is all zero. Give the codebook that the users sent from.")
    return [
        _treat(matrix, ridge, tiling, coloured=coloured[t], uneven=uneven[t])
        if coloured[t] or unequal[t] or uneven[t]
        else None
        for t, matrix in enumerate(matrices)
    ]


def _energies(matrices: Tensor) -> Tensor:
    energies = squared_norm(matrices.mT)
    return energies.clamp(min=_LEAST_ENERGY * energies.mean(-1, keepdim=True))


def _treat(
    matrix: Tensor, ridge: float, tiling: Tiling | None, *, coloured: bool, uneven: bool
) -> Treatment:
    energies = _energies(matrix)
    unit, whitener = scale(matrix, energies.rsqrt()), None
    notice = "The codewords do not all have unit norm, so each is decoded at its own energy."
    if coloured:
        noise = ridge / energies.mean()
        whitener = _tile_whitener(unit, tiling) if tiling else _whitener(unit, noise)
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


def _is_unequal(energies: Tensor, blocklength: int) -> Tensor:
    """A Gaussian codeword's log-energy has deviation 1 / sqrt(N), or sqrt(2 / N) if it is real."""
    mean = energies.mean(-1)
    spread = (energies / mean[:, None]).log().abs().amax(-1) > 7 / math.sqrt(blocklength)
    return spread | (mean.log().abs() > 0.02 + 6 / math.sqrt(blocklength * energies.shape[-1]))


def _is_uneven(matrices: Tensor, energies: Tensor, tiling: Tiling) -> Tensor:
    """Whether a codeword's energy differs from tile to tile. One that is all zero is left out."""
    by_tile = squared_norm(tiling.cut(matrices).mT).unflatten(0, (len(matrices), -1))
    shares = (by_tile / energies[:, None]).where(by_tile.any(1, keepdim=True), math.nan).flatten(1)
    relative = (shares / shares.nanmean(1, keepdim=True)).nan_to_num(1)
    return _is_unequal(relative, tiling.rows.shape[1] // 2)


def _probes(matrices: Tensor) -> Tensor:
    """``(N, 4)``, random but always the same."""
    generator, rows = torch.Generator().manual_seed(0), matrices.shape[1]
    probes = torch.randn(rows, 4, dtype=matrices.dtype, generator=generator, device="cpu")
    return probes.to(matrices.device)


def _is_coloured(matrices: Tensor, energies: Tensor) -> Tensor:
    """Whether, with unit codewords, the top eigenvalue lies past the Marchenko-Pastur edge."""
    trials, blocklength, size = matrices.shape
    probes, operator = _probes(matrices).expand(trials, -1, -1), MatrixCodebook(matrices)
    for _ in range(_POWER_STEPS):
        probes = probes / torch.linalg.vector_norm(probes, dim=1, keepdim=True).clamp(min=1e-30)
        probes = operator.superpose(operator.correlate(probes) / energies[..., None])
    edge = (1 + math.sqrt(size / blocklength)) ** 2
    slack = 1.02 + 2 * min(blocklength, size) ** (-2 / 3)
    top: Tensor = torch.linalg.vector_norm(probes, dim=1).amax(-1)
    return top > slack * edge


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
