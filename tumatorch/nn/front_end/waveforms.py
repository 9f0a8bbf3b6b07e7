"""Finds a signal's strongest waveforms, judges them by the codebook, and projects them out."""

import math

import torch
from scipy.special import ndtri
from torch import Tensor

from tumatorch.nn.measurement import Measurement
from tumatorch.system.codebooks import Codebook, MatrixCodebook
from tumatorch.system.scenario import Scenario

# The chance that one test fails on a clean block. A run makes some millions of them.
FALSE_ALARM = 1e-7


def has_sites(received: Tensor, scenario: Scenario) -> bool:
    """Whether it holds values from several access points, which AMP-DA's uplink does not."""
    is_whole = received.shape[-1] == scenario.site_count * scenario.antennas
    return is_whole and scenario.site_count > 1 and not received.is_meta


def principal(signal: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The strongest unit waveforms ``(..., N, count)`` of ``(..., N, F)``, and their energies."""
    energies, directions = torch.linalg.eigh((signal.mH @ signal).nan_to_num(0, 0, 0))
    energies = energies[..., -count:].clamp(min=torch.finfo(energies.dtype).tiny)
    return signal @ (directions[..., -count:] * energies.rsqrt()[..., None, :]), energies


def by_site(received: Tensor, antennas: int) -> tuple[Tensor, Tensor]:
    """Each AP's strongest waveform ``(trials, N, B)``, and all its energies, in rising order."""
    found, energies = principal(received.unflatten(-1, (-1, antennas)).transpose(1, 2), antennas)
    return found[..., -1].mT.contiguous(), energies


def noise_edge(rows: int, columns: int) -> float:
    """The most energy that unit noise gives one waveform, by Gaussian concentration."""
    return (math.sqrt(rows) + math.sqrt(columns) + math.sqrt(-math.log(FALSE_ALARM))) ** 2


def codeword_shares(waveforms: Tensor, codebook: Codebook) -> Tensor:
    """``(trials, n, U * M)``, the share of each unit waveform that lies along each codeword."""
    matched = codebook.correlate(waveforms)
    shares = (matched.real.square() + matched.imag.square()).mT.contiguous()
    if codebook.well_behaved:  # Its codewords have about unit energy.
        return shares
    return shares / codebook.energies().clamp(min=torch.finfo(shares.dtype).tiny)[:, None]


def nearest_codewords(shares: Tensor, codebook: Codebook, count: int) -> Tensor:
    """``(trials, N, count)``, those that hold most of all the waveforms together."""
    return codebook.columns(shares.sum(1).topk(min(count, shares.shape[-1])).indices)


def is_sent(shares: Tensor, rows: int, chance: float = FALSE_ALARM**0.5) -> Tensor:
    """Whether a waveform is nearer to some codeword than chance allows, by the beta law."""
    return shares.amax(-1) > 1 - (chance / shares.shape[-1]) ** (1 / (rows - 1))


def is_foreign(shares: Tensor, above_noise: Tensor, rows: int, scenario: Scenario) -> Tensor:
    """Whether the nearest codewords hold less of a waveform than they would, had users sent it.

    They hold least if all ``K`` active codewords have equal gains. Their energies are then
    exponential, and by Renyi's representation the largest ``k`` hold ``min(1, k / i)`` averaged
    with flat Dirichlet weights. The threshold is a quantile of the log-normal law that fits this.

    Args:
        shares: From :func:`codeword_shares`.
        above_noise: The share of each waveform's energy that is not noise.
        rows: ``N``.
        scenario: Gives ``K``.
    """
    active = max(sum(scenario.active_by_zone), 2)
    nearest = min(math.ceil(active / 4), shares.shape[-1])
    weights = [min(1, nearest / i) for i in range(1, active + 1)]
    mean, square = sum(weights) / active, sum(w * w for w in weights) / active
    deviation = math.sqrt((square / mean**2 - 1) / (active + 1) + 1 / rows)
    least = mean * math.exp(ndtri(FALSE_ALARM) * deviation) * (above_noise + active / rows)
    return (
        (shares.topk(nearest, sorted=False).values.sum(-1) < least)
        & (above_noise > 0)
        & ~is_sent(shares, rows)
    )


def projected(measurement: Measurement, basis: Tensor) -> Measurement:
    """Without ``basis`` ``(trials, N, n)``, orthonormal or zero, in the signal or the codebook."""
    codebook: Codebook = _Projected(measurement.codebook, basis)
    if isinstance(whole := measurement.codebook, MatrixCodebook):
        # The fast kernels want each codeword contiguous in memory.
        codewords = _without(basis, whole.matrix).mT.contiguous()
        codebook = MatrixCodebook(codewords.mT, whole.well_behaved)
    return measurement.replace(received=_without(basis, measurement.received), codebook=codebook)


class _Projected(Codebook):
    def __init__(self, whole: Codebook, basis: Tensor) -> None:
        self.whole, self.basis = whole, basis
        self.shape, self.well_behaved = (len(basis), *whole.shape[1:]), whole.well_behaved

    def correlate(self, signal: Tensor) -> Tensor:
        return self.whole.correlate(_without(self.basis, signal))

    def superpose(self, channels: Tensor) -> Tensor:
        return _without(self.basis, self.whole.superpose(channels))

    def select(self, trials: slice | list[int]) -> Codebook:
        return _Projected(self.whole.select(trials), self.basis[trials])


def _without(basis: Tensor, signal: Tensor) -> Tensor:
    return signal - basis @ (basis.mH @ signal)
