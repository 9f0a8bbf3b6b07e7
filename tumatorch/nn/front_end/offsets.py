r"""Finds a receiver's DC offset, and takes it out.

An offset adds :math:`d\,o^T` to a block: one number :math:`o_f` an antenna, on the rows that ``d``
marks. Those are all rows or, after an OFDM receiver's FFT, the rows of one subcarrier. Each block
is judged alone first, so an offset may drift. One block cannot tell an offset from a constant
codeword, such as a DFT's first, so what all blocks of a batch share is then judged too.
"""

import functools
import math
from dataclasses import dataclass

import torch
from scipy.special import gammainccinv
from torch import Tensor

from tumatorch._tensors import column_powers, squared_norm
from tumatorch.nn.base import Stage
from tumatorch.nn.findings import Finding
from tumatorch.nn.front_end import waveforms
from tumatorch.nn.measurement import Measurement
from tumatorch.system.codebooks import Codebook
from tumatorch.system.scenario import Scenario

# The chance that noise passes for an offset, even were its mean `_MARGIN` times as strong.
_FALSE_ALARM, _MARGIN = 1e-9, 1.5
# What lies below this share of a power may be rounding.
_ROUNDING = 1e-6
# Fewer rows tell too little, and so does the median of fewer blocks.
_FEWEST_ROWS, _FEWEST_BLOCKS = 8, 3


@dataclass(frozen=True)
class Offset:
    """One block's offset.

    Attributes:
        values: ``(F,)``, on the host.
        evidence: Above 1, the offset is taken to be there.
        subcarrier: Where it sits, if not on all rows.
    """

    values: Tensor
    evidence: float
    subcarrier: int | None = None


class DCRemoval(Stage):
    """Takes out a DC offset that the codewords cannot account for, and reports ``dc_offset``.

    Args:
        scenario: Gives the subcarriers, and how many codewords to allow for.

    Examples:
        >>> scenario = tt.Scenario(rows=1, cols=1, blocklength=64, messages=32, snr_db=0)
        >>> blocks = tt.simulate(scenario)
        >>> spoilt = tt.nn.Measurement(blocks.received + 1, blocks.codebook)
        >>> mended = tt.nn.DCRemoval(scenario)(spoilt)
        >>> bool((mended.received - blocks.received).abs().max() < 0.1)
        True
    """

    def forward(self, measurement: Measurement) -> Measurement:
        """``measurement`` without its offsets."""
        received = measurement.received
        found = _offsets(received.detach(), measurement.codebook, self.scenario)
        received = received.clone() if found else received
        for trial, offset in found.items():
            received[trial, _rows(offset.subcarrier, self.scenario)] -= offset.values.to(received)
        places = sorted({str(one.subcarrier) for one in found.values()} - {"None"})
        place = f" on subcarrier {' and '.join(places)}, counted from 0" if places else ""
        flagged = torch.tensor([trial in found for trial in range(len(received))], device="cpu")
        message = (
            f"received has a DC offset{place}: a constant at each antenna that no user accounts "
            "for. It was taken out of each block in which it was found."
        )
        finding = Finding("dc_offset", flagged, message)
        measurement = measurement.replace(received=received).with_findings(finding)
        return (
            _without_constant(measurement)
            if found and not self.scenario.subcarriers
            else measurement
        )


def _without_constant(measurement: Measurement) -> Measurement:
    """Project the constant out of the flagged blocks, since a fitted offset is never exact.

    A codebook whose codewords have means of their own would lose them, and keeps the fit alone.
    """
    trials, rows, _ = measurement.received.shape
    constant = measurement.received.new_full((trials, rows, 1), rows**-0.5)
    has_means = waveforms.is_sent(waveforms.codeword_shares(constant, measurement.codebook), rows)
    chosen = measurement.findings["dc_offset"].flagged[:, None] & ~has_means
    return (
        waveforms.projected(measurement, constant * chosen[..., None])
        if chosen.any()
        else measurement
    )


@torch.no_grad()
def dc_statistic(received: Tensor, subcarriers: int | None) -> Tensor:
    """``(trials, 2 + S)``, on the host: all that clean blocks cost.

    It is the evidence of a mean that all blocks share, of each block's own mean, and of its mean
    on each subcarrier.
    """
    rows = received.shape[1]
    means = received.mean(1, keepdim=True) * math.sqrt(rows)
    steady = _steadiness(means[:, 0]).expand(len(received), 1)
    if subcarriers:
        by_subcarrier = received.unflatten(1, (-1, subcarriers)).mean(1)
        means = torch.cat([means, by_subcarrier * math.sqrt(rows / subcarriers)], 1)
    along, whole = squared_norm(means[..., None]), rows * column_powers(received)[:, None]
    own = _evidence(along, whole - along + _ROUNDING * whole, rows - 1)
    return torch.cat([steady, own], 1).cpu()


def _offsets(blocks: Tensor, codebook: Codebook, scenario: Scenario) -> dict[int, Offset]:
    """By trial, for those that have one."""
    if blocks.shape[1] < _FEWEST_ROWS or blocks.is_meta:
        return {}
    statistic = dc_statistic(blocks, scenario.subcarriers)

    @functools.cache
    def fit(trial: int, subcarrier: int | None) -> Offset:
        return _fit(blocks[trial], codebook.select(slice(trial, trial + 1)), scenario, subcarrier)

    found: dict[int, Offset] = {}
    for trial, (_, overall, *on_each) in enumerate(statistic.tolist()):
        fits = [fit(trial, None)] if overall > 1 else []
        if max(on_each, default=0) > 1:
            fits.append(fit(trial, on_each.index(max(on_each))))
        if fits and (best := max(fits, key=lambda one: one.evidence)).evidence > 1:
            found[trial] = best
    if statistic[0, 0] > 1 and all(one.subcarrier is None for one in found.values()):
        waiting = [trial for trial in range(len(blocks)) if trial not in found]
        if waiting and _are_independent(blocks):
            shared = _shared([fit(trial, None) for trial in range(len(blocks))])
            found |= dict.fromkeys(waiting, shared) if shared.evidence > 1 else {}
    return found


def _rows(subcarrier: int | None, scenario: Scenario) -> slice:
    return slice(None) if subcarrier is None else slice(subcarrier, None, scenario.subcarriers)


def _steadiness(values: Tensor) -> Tensor:
    """The evidence that ``(trials, F)`` have a mean, which fading from block to block has not."""
    # One antenna is AMP-DA's uplink, which does not fade.
    if len(values) < _FEWEST_BLOCKS or values.shape[1] == 1:
        return values.real.new_zeros(())
    mean = values.mean(0, keepdim=True)
    along, rest = column_powers(mean), column_powers(values - mean)
    return _evidence(along, rest + _ROUNDING * along, len(values) - 1)


def _are_independent(blocks: Tensor) -> bool:
    """Repeats of one transmission share their means with no offset."""
    centred = (blocks - blocks.mean(1, keepdim=True)).flatten(1)
    return bool(squared_norm(centred.diff(dim=0)).mean() > squared_norm(centred).mean())


def _shared(offsets: list[Offset]) -> Offset:
    """Their median, which leaves a constant codeword in the few blocks that it was sent in."""
    values = torch.stack([offset.values for offset in offsets])
    median = torch.view_as_complex(torch.view_as_real(values).quantile(0.5, 0))
    return Offset(median, float(_steadiness(values)))


def _evidence(along: Tensor, rest: Tensor, dimensions: int) -> Tensor:
    """From each antenna's energy ``along`` one direction, and the ``rest`` in other dimensions.

    For white noise each antenna's term is exponential, so their sum has a gamma distribution.
    """
    ratios = along / (_MARGIN * rest).clamp(min=torch.finfo(rest.dtype).tiny)
    return dimensions * ratios.log1p().sum(-1) / float(gammainccinv(along.shape[-1], _FALSE_ALARM))


@torch.no_grad()
def _fit(block: Tensor, codebook: Codebook, scenario: Scenario, subcarrier: int | None) -> Offset:
    """Least squares on the offset and the likeliest codewords, which may have means themselves."""
    rows = len(block)
    marked = block.new_zeros(rows)
    marked[_rows(subcarrier, scenario)] = 1
    marked /= torch.linalg.vector_norm(marked)
    centred = block - torch.outer(marked, marked @ block)
    tiny = torch.finfo(block.dtype).tiny
    levelled = centred / column_powers(centred).sqrt().clamp(min=tiny)
    energies = codebook.energies()[0].clamp(min=tiny)
    scores = squared_norm(codebook.correlate(levelled[None])[0]) / energies
    count = min(2 * sum(scenario.active_by_zone), rows // 2, len(scores))
    chosen = scores.topk(count).indices

    # Not every accelerator has this precision.
    words = codebook.columns(chosen[None])[0]
    likeliest = (words * energies[chosen].rsqrt()).cpu().to(torch.complex128)
    targets = torch.cat([marked[:, None], block], 1).cpu().to(torch.complex128)
    gram = likeliest.mH @ likeliest + _ROUNDING * torch.eye(count, device="cpu")
    left = targets - likeliest @ torch.linalg.solve(gram, likeliest.mH @ targets)
    length = torch.linalg.vector_norm(left[:, 0])
    probe, left = left[:, 0] / length, left[:, 1:]
    along = probe.conj() @ left
    rest = squared_norm((left - torch.outer(probe, along)).mT)
    rest += _ROUNDING * squared_norm(targets[:, 1:].mT)

    # A codeword that was left out may lie along the probe far more than noise does. On one
    # subcarrier even a fitted codeword may, since its channel differs there.
    directions = torch.stack([marked, probe.to(block)], -1)[None]
    shares, leaks = (codebook.correlate(directions)[0].abs().square().mT / energies).cpu()
    leaks = leaks if subcarrier is None else torch.maximum(leaks, shares)
    worst = float((rows * leaks / (1 - shares).clamp(min=_ROUNDING**2)).max().clamp(min=1))
    return Offset(
        along / length * targets[:, 0].real.max(),
        float(_evidence(along.abs().square() / worst, rest, rows - count - 1)),
        subcarrier,
    )
