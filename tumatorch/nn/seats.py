"""The state of a Gibbs sampler that seats each row's users on cells, and its one move."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from tumatorch._tensors import IMPOSSIBLE, take_rows
from tumatorch.nn.atoms import Cells
from tumatorch.nn.likelihoods import Observation
from tumatorch.system.tiles import Tiling

# Each row keeps so many cells, drawn by how well they could be among its users'.
KEPT_CELLS = 192
# Other users are expected to drown a cell's gain at many access points. For the shortlist, that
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
        lots: ``(n,)``, a uniform draw for each cell, which decides whether a row keeps it.
    """

    def __init__(
        self,
        seen: Observation,
        cells: Cells,
        tiling: Tiling | None,
        antennas: int,
        count: int,
        lots: Tensor,
    ) -> None:
        self.cells, self.tiling, self.antennas = cells, tiling, antennas
        noise = seen.row_noise[..., None, :]
        self.levels = (seen.energies[..., None, :] / (antennas * noise)).clamp(min=1e-6)
        self.silence = Power(torch.ones_like(self.levels))
        self.kept, self.log_weights, best = self._shortlist(noise, lots)
        gains = take_rows(cells.gains, self.kept.flatten(-2)).unflatten(-2, self.kept.shape[-2:])
        self.gains = gains / noise
        # A seat holds its place among the kept cells, or -1.
        self.places = [torch.full_like(best, -1)] * (count - 1) + [best]
        ways = [math.log(math.comb(count, k)) for k in range(count + 1)]
        self.log_ways = torch.tensor(ways, device="cpu").to(noise, non_blocking=True)

    def redraw(self, seat: int, log_prior: Tensor, power: float, uniform: Tensor) -> Tensor:
        """Draw one seat given the others, and return the log-law ``(..., K + 1)`` of the count.

        Args:
            seat: Which one.
            log_prior: ``(..., K + 1)``, over the count, up to a constant.
            power: That of the likelihood.
            uniform: ``(...)``, from 0 to 1.
        """
        others, count = self.silence, torch.zeros_like(self.places[seat])
        for place in self.places[:seat] + self.places[seat + 1 :]:
            gains = take_rows(self.gains, place.clamp(min=0)) * (place >= 0)[..., None]
            others, count = others.plus(gains, self.cells.log_variance), count + (place >= 0)
        parts = self._parts(self.gains, self.levels.numel())
        fits = [self._fit(self.levels, others.plus(g, self.cells.log_variance)) for g in parts]
        on_cells = power * torch.cat(fits, -1) + self.log_weights
        # The seat is empty, or it is taken.
        both = torch.cat([power * self._fit(self.levels, others), on_cells.logsumexp(-1, True)], -1)
        counts = torch.cat([count, count + 1], -1)
        both = (both + (log_prior - self.log_ways).gather(-1, counts)).log_softmax(-1)
        empty, taken = both.exp().split(1, -1)
        below = torch.cat([empty, taken * on_cells.softmax(-1)], -1).cumsum(-1)
        self.places[seat] = (below < uniform[..., None] * below[..., -1:]).sum(-1, keepdim=True) - 1
        return torch.full_like(log_prior, IMPOSSIBLE).scatter(-1, counts, both)

    def points(self) -> Tensor:
        """``(trials, U, R, K, 2)``: where the seats are, the empty ones last and as NaN."""
        places = torch.cat(self.places, -1).sort(descending=True).values
        cells = self.kept.gather(-1, places.clamp(min=0))
        points = take_rows(self.cells.points, cells.flatten(-2)).unflatten(-2, cells.shape[-2:])
        return points.where(places[..., None] >= 0, math.nan)

    def _shortlist(self, noise: Tensor, lots: Tensor) -> tuple[Tensor, ...]:
        """Each row's kept cells, and log-weights for unbiased sums over them, and the best one.

        Other users can only add power, so a cell is ruled out where it alone is louder than the
        row. Cells are kept with chances in step with how well they fit, by priority sampling.
        """
        cells, fits = self.cells, []
        for gains in self._parts(cells.gains[:, None], self.levels.numel()):
            alone = self.silence.plus(gains / noise, cells.log_variance)
            fits.append(
                self._fit(
                    self.levels, alone._replace(median=alone.median.maximum(self.levels / _DROWNED))
                )
            )
        log_weights = cells.log_weights[:, None].expand(*self.levels.shape[:-2], -1)
        sizes = log_weights + torch.cat(fits, -1)
        if len(lots) <= KEPT_CELLS:
            every = torch.arange(len(lots), device=lots.device).expand_as(sizes)
            return every, log_weights, sizes.argmax(-1, keepdim=True)
        priorities, kept = (sizes - lots.log()).topk(KEPT_CELLS + 1)
        kept = kept[..., :-1].sort().values
        sizes = sizes.gather(-1, kept)
        log_chances = (sizes - priorities[..., -1:]).clamp(max=0)
        return kept, log_weights.gather(-1, kept) - log_chances, sizes.argmax(-1, keepdim=True)

    def _fit(self, levels: Tensor, power: Power) -> Tensor:
        """The log-density ``(..., n)`` of the log of the ``levels``, up to a constant."""
        ratios = levels / power.median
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

    @staticmethod
    def _parts(gains: Tensor, each: int) -> tuple[Tensor, ...]:
        return gains.split(max(_AT_ONCE[gains.is_cpu] // each, 1), -2)
