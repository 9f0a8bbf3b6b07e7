"""The state of a Gibbs sampler that seats each row's users on cells, and its one move."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from tumatorch._tensors import IMPOSSIBLE, take_rows
from tumatorch.nn.atoms import Cells
from tumatorch.nn.likelihoods import Observation
from tumatorch.system.tiles import Tiling

# A draw weighs so many of the cells that suit a row best, and so many drawn from the rest.
BEST_CELLS, OTHER_CELLS = 96, 64
# Other users are expected to drown a cell's gain at many access points. For the ranking, that
# costs no more than falling short of the row's power by this factor does.
_DROWNED = 1.7
# So many numbers are scored at once: what a CPU's cache holds, or what fills an accelerator.
_AT_ONCE = {True: 2**19, False: 2**25}


class Power(NamedTuple):
    """A row's power at each access point in units of τ: its median, and its log's variance."""

    median: Tensor
    log_variance: Tensor | float = 0.0

    def plus(self, gains: Tensor, log_variance: float) -> "Power":
        """With one more user. A sum of log-normal terms is taken to be log-normal."""
        if not log_variance:
            return Power(self.median + gains)
        # The mean of a softplus under Gaussian noise is nearly a wider softplus.
        variance = self.log_variance + log_variance
        width = (1 + math.pi / 8 * variance) ** 0.5
        lead = (gains / self.median).log() / width
        share = lead.sigmoid()
        spread = share.square() * log_variance + (1 - share).square() * self.log_variance
        spread += (share * (1 - share) * variance / width).square() / 2
        return Power(self.median * (width * softplus(lead)).exp(), spread)


class Seats:
    """``K`` seats for each of some rows ``(trials, U, R)``, of which at first one is taken.

    Args:
        seen: The rows.
        cells: The places of their users.
        tiling: The tiles over which the energies are means.
        antennas: ``A``.
        count: ``K``.
    """

    def __init__(
        self, seen: Observation, cells: Cells, tiling: Tiling | None, antennas: int, count: int
    ) -> None:
        self.cells, self.tiling, self.antennas = cells, tiling, antennas
        self.noise = seen.row_noise[..., None, :]
        self.levels = (seen.energies[..., None, :] / (antennas * self.noise)).clamp(min=1e-6)
        self.silence = Power(torch.ones_like(self.levels))
        self.ranking = self._ranking()
        self.best = torch.arange(min(BEST_CELLS, self.ranking.shape[-1]), device=self.noise.device)
        self.best = self.best.expand(*self.ranking.shape[:-1], -1)
        self.best_gains = self._gains(self.best)
        # A seat holds the rank of its cell, or -1.
        self.ranks = [self.best[..., :1] - 1] * (count - 1) + [self.best[..., :1]]
        # So many sets of seats, up to a constant factor, give each count.
        log_factorials = torch.arange(1.0, count + 2, device=self.noise.device).lgamma()
        self.log_ways = -log_factorials - log_factorials.flip(0)

    def redraw(
        self, seat: int, log_prior: Tensor, power: float, uniform: Tensor, lots: Tensor
    ) -> Tensor:
        """Draw one seat given the others, and return the log-law ``(..., K + 1)`` of the count.

        Args:
            seat: Which one.
            log_prior: ``(..., K + 1)``, over the count, up to a constant.
            power: That of the likelihood.
            uniform: ``(...)``, from 0 to 1, which makes the draw.
            lots: ``(OTHER_CELLS,)``, likewise, which choose the cells beyond the best.
        """
        others, count, variance = self.silence, 0 * self.ranks[seat], self.cells.log_variance
        for rank in self.ranks[:seat] + self.ranks[seat + 1 :]:
            gains = self._gains(rank.clamp(min=0)) * (rank >= 0)[..., None]
            others, count = others.plus(gains, variance), count + (rank >= 0)
        ranks, log_weights = self._offered(self.ranks[seat], lots)
        drawn = self._gains(ranks[..., self.best.shape[-1] :])
        parts = (*self._parts(self.best_gains), *self._parts(drawn))
        fits = torch.cat([self._fit(others.plus(gains, variance)) for gains in parts], -1)
        on_cells = power * fits + log_weights
        # The seat is empty, or it is taken.
        both = torch.cat([power * self._fit(others), on_cells.logsumexp(-1, True)], -1)
        counts = torch.cat([count, count + 1], -1)
        both = (both + (log_prior - self.log_ways).gather(-1, counts)).log_softmax(-1)
        empty, taken = both.exp().split(1, -1)
        below = torch.cat([empty, taken * on_cells.softmax(-1)], -1).cumsum(-1)
        chosen = (below < uniform[..., None] * below[..., -1:]).sum(-1, keepdim=True)
        self.ranks[seat] = pad(ranks, (1, 0), value=-1).gather(-1, chosen)
        return torch.full_like(log_prior, IMPOSSIBLE).scatter(-1, counts, both)

    def points(self) -> Tensor:
        """``(trials, U, R, K, 2)``: where the seats are, the empty ones last and as NaN."""
        ranks = torch.cat(self.ranks, -1).sort(descending=True).values
        points = self._of_ranks(self.cells.points, ranks.clamp(min=0))
        return points.where(ranks[..., None] >= 0, math.nan)

    def _ranking(self) -> Tensor:
        """Each row's cells, best first. Other users only add power, so one too loud ranks last."""
        cells, fits = self.cells, []
        for gains in self._parts(cells.gains[:, None]):
            alone = self.silence.plus(gains / self.noise, cells.log_variance)
            fits.append(
                self._fit(alone._replace(median=alone.median.maximum(self.levels / _DROWNED)))
            )
        return (cells.log_weights[:, None] + torch.cat(fits, -1)).argsort(
            descending=True, stable=True
        )

    def _offered(self, held: Tensor, lots: Tensor) -> tuple[Tensor, Tensor]:
        """The ranks that a seat may move to, and their log-weights.

        Beyond the best cells, ranks are drawn evenly in their logarithm and weighted to make up for
        that. The one that the seat holds is among them, so the chain's law stays exact.
        """
        ranks, (best, total) = self.best, (self.best.shape[-1], self.ranking.shape[-1])
        log_chances = torch.zeros_like(ranks, dtype=lots.dtype)
        if total > best:
            drawn = (best * (total / best) ** lots).long().clamp(best, total - 1)
            drawn = drawn.expand(*held.shape[:-1], -1)
            drawn = torch.cat([held.where(held >= best, drawn[..., :1]), drawn[..., 1:]], -1)
            chances = len(lots) * (1 / drawn.to(lots.dtype)).log1p() / math.log(total / best)
            ranks, log_chances = torch.cat([ranks, drawn], -1), pad(chances.log(), (best, 0))
        return ranks, self._of_ranks(self.cells.log_weights[..., None], ranks)[..., 0] - log_chances

    def _gains(self, ranks: Tensor) -> Tensor:
        return self._of_ranks(self.cells.gains, ranks) / self.noise

    def _of_ranks(self, table: Tensor, ranks: Tensor) -> Tensor:
        """From each zone's ``table`` ``(U, n, c)``, the entries ``(trials, U, R, ranks, c)``."""
        cells = self.ranking.gather(-1, ranks).transpose(0, 1)
        return take_rows(table, cells.flatten(1)).unflatten(1, cells.shape[1:]).transpose(0, 1)

    def _fit(self, power: Power) -> Tensor:
        """The log-density ``(..., n)`` of the log of the row's levels, up to a constant."""
        ratios = self.levels / power.median
        if not (self.tiling or self.cells.log_variance):
            return self.antennas * (ratios.log() - ratios).sum(-1)
        looks = self.tiling.looks(1 / power.median, self.antennas) if self.tiling else self.antennas
        # A level is a gamma variable over another, and each takes half of the map's error. The
        # shape of one whose log has the variance v is about 1 / v + 1 / 2.
        half = torch.zeros_like(ratios) + power.log_variance / 2
        above, below = 1 / (1 / (looks - 0.5) + half) + 0.5, 1 / (half + 1e-6) + 0.5
        offsets = ratios.log() + (1 / looks - 1 / above + 1 / below) / 2
        shapes = above + below
        # The density at the mode, by Stirling's series.
        peak = (above * below / shapes).log() / 2 - (1 / above + 1 / below - 1 / shapes) / 12
        return (peak + above * offsets - shapes * (above / shapes * offsets.expm1()).log1p()).sum(
            -1
        )

    def _parts(self, gains: Tensor) -> tuple[Tensor, ...]:
        return gains.split(max(_AT_ONCE[gains.is_cpu] // self.levels.numel(), 1), -2)
