"""Finds codebooks that AMP would fail on, and turns them into ones that it can decode."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from tumatorch._tensors import probes, squared_norm
from tumatorch.errors import DataError
from tumatorch.nn.base import Stage, replaces
from tumatorch.nn.findings import Finding
from tumatorch.nn.layer import wants_whitening
from tumatorch.nn.measurement import Measurement
from tumatorch.system.codebooks import Codebook, MatrixCodebook
from tumatorch.system.tiles import TiledCodebook, Tiling

_POWER_STEPS = 6
_RANK_TOLERANCE = 1e-10
# A codeword this far below the mean energy is as good as absent.
_LEAST_ENERGY = 1e-8
_NAME = "awkward_codebook"


@dataclass(frozen=True)
class Treatment:
    """One trial's equivalent problem: ``whitener @ Y = codebook @ (sqrt(energies) * X) + noise``.

    It is differentiable in the codebook that it was made from.

    Attributes:
        codebook: With unit-norm codewords, and white if the original was not.
        whitener: ``(rank, N)``, or nothing if the spectrum needed no mending.
        energies: ``(U * M,)``.
        notice: What was found and done, or nothing if the codebook is as it was.
    """

    codebook: Codebook
    whitener: Tensor | None
    energies: Tensor
    notice: str = ""


class Whitening(Stage):
    r"""Makes a codebook look Gaussian where AMP needs that, and reports ``awkward_codebook``.

    Unequal codewords get unit norm. If they are correlated, ``Y`` and ``C`` are multiplied by a
    root of :math:`(C C^H + \rho)^{-1}`, which takes the codebook's matrix.

    Args:
        scenario: Gives the noise, from which the ridge :math:`\rho` follows.

    Examples:
        >>> scenario = tt.Scenario(rows=1, cols=1, blocklength=16, messages=32, snr_db=0)
        >>> blocks = tt.simulate(scenario, codebook=torch.rand(16, 32) > 0.5)  # On or off.
        >>> mended = tt.nn.Whitening(scenario)(tt.nn.Measurement(blocks.received, blocks.codebook))
        >>> torch.allclose(mended.codebook.energies(), torch.ones(1, 32))
        True
    """

    reads_codewords = True

    def forward(self, measurement: Measurement) -> Measurement:
        """``measurement`` as an equivalent one that suits its layers."""
        received, codebook, assumed = (
            measurement.received,
            measurement.codebook,
            measurement.assumed,
        )
        unwilling = [layer for layer in assumed.layers if not wants_whitening(layer)]
        is_wanted = assumed.conditioning and all(x.needs_gaussian_codebook for x in unwilling)
        found: list[Treatment] = []
        if is_wanted and not (codebook.well_behaved or received.is_meta):
            power = assumed.signal_power or float(received.detach().abs().square().mean()) or 1.0
            ridge = self.scenario.noise_variance * codebook.shape[2] / (power * codebook.shape[1])
            found = _treatments(codebook, ridge, assumed.tiling)
        flagged = torch.tensor([bool(one.notice) for one in found] or [False], device="cpu")
        message = max((one.notice for one in found), key=len, default="")
        if unwilling:
            message = (
                f"The codewords are correlated or unequal, and {type(unwilling[0]).__name__} gets "
                "them as they are. In its class, set needs_gaussian_codebook = False if that is "
                "right, or True to have them whitened and normalised."
            )
        elif found:
            measurement = _treated(measurement, found)
            message += " Set decoder.conditioning=off to decode it as it is."
            for layer in [one for one in assumed.layers if _may_not_be_amp(one)][:1]:
                message += (
                    f" {type(layer).__name__} has its own forward, so say in its class whether it "
                    "wants this, by needs_gaussian_codebook = True or False."
                )
        return measurement.with_findings(Finding(_NAME, flagged.expand(len(received)), message))


def _may_not_be_amp(layer: object) -> bool:
    return replaces(layer, "forward") and not replaces(layer, "needs_gaussian_codebook")


def _treated(measurement: Measurement, found: list[Treatment]) -> Measurement:
    """``found`` has a treatment for each trial, or one for all."""
    received, noise, tiling = measurement.received, measurement.noise, measurement.assumed.tiling
    codebook, ranks = found[0].codebook, [one.codebook.shape[1] for one in found]
    if len(found) > 1:
        codebook = MatrixCodebook(pad_sequence([one.codebook.matrix[0] for one in found], True))
    if any(one.whitener is not None for one in found):
        unit = torch.eye(received.shape[1], dtype=received.dtype, device=received.device)
        each = [unit if one.whitener is None else one.whitener for one in found]
        whiteners = pad_sequence(each, batch_first=True)
        # The layers will take a slot's mean delay out, and whitening must see it as they do.
        received = whiteners @ (tiling.aligned(received) if tiling else received)
        received = tiling.aligned(received, undo=True) if tiling else received
        gains = torch.stack([squared_norm(one.detach()).mean() for one in each])
        noise = noise if noise is None else noise * gains[:, None]
    return measurement.replace(
        received=received,
        codebook=codebook,
        noise=noise,
        energies=torch.stack([one.energies for one in found]),
        ranks=ranks if len(set(ranks)) > 1 else None,
    )


_known: WeakKeyDictionary[Codebook, tuple[Any, Tensor, list[Treatment]]] = WeakKeyDictionary()


def _treatments(codebook: Codebook, ridge: float, tiling: Tiling | None) -> list[Treatment]:
    """How to mend each trial's codebook, or nothing if all behave like Gaussian ones.

    Args:
        codebook: If all trials share it, the answer is remembered while it lives unchanged.
        ridge: The noise variance over the mean power of one entry of ``X``. Directions of the
            codebook that are weaker than this hold mostly noise, and are not lifted fully.
        tiling: Each of these tiles is whitened alone, since their channels differ.
    """
    fingerprint = codebook.correlate(probes(codebook.shape[:2], 4, codebook.example()))
    if codebook.shape[0] > 1 or fingerprint.requires_grad or not isinstance(codebook, Hashable):
        return _examined(codebook, ridge, tiling)
    known = _known.get(codebook)
    if known is None or known[0] != (ridge, tiling) or not torch.equal(known[1], fingerprint):
        with torch.inference_mode(False), torch.no_grad():
            known = (ridge, tiling), fingerprint, _examined(codebook, ridge, tiling)
        # An operator's treatment refers to the operator, which would then never be freed.
        if not known[2] or isinstance(known[2][0].codebook, MatrixCodebook):
            _known[codebook] = known
    return known[2]


def _examined(codebook: Codebook, ridge: float, tiling: Tiling | None) -> list[Treatment]:
    """All trials are tested together, so that the host waits for the device once."""
    energies = codebook.energies()
    energies = energies.clamp(min=_LEAST_ENERGY * energies.detach().mean(-1, keepdim=True))
    with torch.no_grad():
        tests = [
            is_zero := energies.sum(-1) == 0,
            _is_coloured(codebook, energies),
            _is_unequal(energies, codebook.shape[1]),
            _is_uneven(codebook, energies, tiling) if tiling else torch.zeros_like(is_zero),
        ]
    zero, coloured, unequal, uneven = torch.stack(tests).tolist()
    if any(zero):
        raise DataError("codebook is all zero. Give the codebook that the users sent from.")
    if not any(coloured + unequal + uneven):
        return []
    return [
        _treat(codebook.select([t]), own, ridge, tiling, coloured=coloured[t], uneven=uneven[t])
        if coloured[t] or unequal[t] or uneven[t]
        else Treatment(codebook.select([t]), None, torch.ones_like(own))
        for t, own in enumerate(energies)
    ]


def _treat(
    codebook: Codebook,
    energies: Tensor,
    ridge: float,
    tiling: Tiling | None,
    *,
    coloured: bool,
    uneven: bool,
) -> Treatment:
    codebook, whitener = codebook.scaled(energies.rsqrt()[None]), None
    notice = "The codewords do not all have unit norm, so each is decoded at its own energy."
    if coloured:
        unit, noise = codebook.matrix[0], ridge / energies.mean()
        whitener = _tile_whitener(unit, tiling) if tiling else _whitener(unit, noise)
        unit = whitener @ unit
        kept = squared_norm(unit.mT).clamp(min=_LEAST_ENERGY)
        codebook, energies = MatrixCodebook(unit).scaled(kept.rsqrt()[None]), energies * kept
        notice = (
            "The codewords are correlated, which makes AMP diverge, so the signal and the codebook "
            f"were whitened (rank {int(whitener.any(1).sum())} of N = {whitener.shape[1]})."
        )
    if uneven:
        notice += (
            " Some codewords have far less energy in one tile than in another, on which AMP can "
            "fail unflagged. Set a larger decoder.tile, or use denser codewords."
        )
    return Treatment(codebook, whitener, energies, notice)


def _is_unequal(energies: Tensor, blocklength: int) -> Tensor:
    """A Gaussian codeword's log-energy has deviation 1 / sqrt(N), or sqrt(2 / N) if it is real."""
    mean = energies.mean(-1)
    spread = (energies / mean[:, None]).log().abs().amax(-1) > 7 / math.sqrt(blocklength)
    return spread | (mean.log().abs() > 0.02 + 6 / math.sqrt(blocklength * energies.shape[-1]))


def _is_uneven(codebook: Codebook, energies: Tensor, tiling: Tiling) -> Tensor:
    """Whether a codeword's energy differs from tile to tile. One that is all zero is left out."""
    by_tile = tiling.by_trial(TiledCodebook(codebook, tiling, len(energies)).energies())
    shares = (by_tile / energies[:, None]).where(by_tile.any(1, keepdim=True), math.nan).flatten(1)
    relative = (shares / shares.nanmean(1, keepdim=True)).nan_to_num(1)
    return _is_unequal(relative, tiling.rows.shape[1] // 2)


def _is_coloured(codebook: Codebook, energies: Tensor) -> Tensor:
    """Whether, with unit codewords, the top eigenvalue lies past the Marchenko-Pastur edge."""
    trials, blocklength, size = codebook.shape
    vectors = probes((trials, blocklength), 4, codebook.example())
    for _ in range(_POWER_STEPS):
        vectors = vectors / torch.linalg.vector_norm(vectors, dim=1, keepdim=True).clamp(min=1e-30)
        vectors = codebook.superpose(codebook.correlate(vectors) / energies[..., None])
    edge = (1 + math.sqrt(size / blocklength)) ** 2
    slack = 1.02 + 2 * min(blocklength, size) ** (-2 / 3)
    top: Tensor = torch.linalg.vector_norm(vectors, dim=1).amax(-1)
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
