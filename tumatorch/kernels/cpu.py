"""The route of a CPU: it looks at the data, and skips what cannot matter."""

import math

import torch
from torch import Tensor

from tumatorch._tensors import column_powers, take_rows
from tumatorch.kernels import screening
from tumatorch.kernels.covariance import of_rows
from tumatorch.kernels.denoiser import Moments, Rows, Table, Wanted, moments
from tumatorch.kernels.incremental import IncrementalCodebook
from tumatorch.kernels.reuse import FARTHEST, KeptMoments
from tumatorch.kernels.static import StaticRoute, is_light
from tumatorch.nn.atoms import Atoms
from tumatorch.nn.denoiser import Denoised
from tumatorch.system.codebooks import Codebook, MatrixCodebook
from tumatorch.system.reach import Reach
from tumatorch.system.scenario import Scenario

_LIGHT_ALLOWANCE = 1e-5
# In allowances: the errors from covariances that are left out, and from moments that are kept.
_OMITTED_PAIRS, _OMITTED_ROWS, _STALE = 3.0, 0.4, 3.0
# Atoms enter a row's covariance down to this weight, in units of N allowances.
_LIGHTEST = 1e-3
_VARIANCE_ROUNDING = 5e-7
_SAMPLED_ROWS = 256
_LEAST_FOR_INCREMENTAL = 2**18
_ELEMENTS_AT_ONCE = 2**21


def is_incremental(codebook: Codebook | None, trials: int) -> bool:
    """Whether it pays to multiply only what has changed."""
    if not isinstance(codebook, MatrixCodebook):
        return False
    return trials == 1 and math.prod(codebook.shape) >= _LEAST_FOR_INCREMENTAL


class CpuRoute(StaticRoute):
    """Skips silent rows, small covariances, and whatever has stopped changing.

    Attributes:
        kept: The last moments that were computed in full.
    """

    def __init__(
        self, scenario: Scenario, reach: Reach | None = None, *, incremental: bool, quantised: bool
    ) -> None:
        super().__init__(scenario, reach)
        self._light, self._incremental = is_light(scenario, reach), incremental
        if self._light and not quantised:
            self.allowance = _LIGHT_ALLOWANCE
        self.kept: KeptMoments | None = None
        self._codebook: IncrementalCodebook | None = None
        self._last: tuple[Tensor, Tensor, Tensor, Denoised] | None = None

    def adopt(self, codebook: Codebook, atoms: Atoms) -> tuple[Codebook, Atoms]:
        if self._incremental:
            codebook = self._codebook = IncrementalCodebook(codebook.matrix[0], self.allowance)
        return super().adopt(codebook, atoms)

    def posterior_mean(self, atoms: Atoms, rows: Tensor, noise: Tensor, onsager: str) -> Denoised:
        move = self._move(rows, noise, atoms.log_prior)
        if self._last and move <= self.allowance / 2:
            self.layers.append(self.layers[-1])
            return self._last[-1]
        if self.kept and move <= self.kept.reach:
            self.kept.drift += move
        else:
            self.kept = None
        denoised = super().posterior_mean(atoms, rows, noise, onsager)
        self._last = rows, noise, atoms.log_prior, denoised
        if self._codebook:
            self._codebook.jacobian = denoised.jacobian.flatten(1, -3)
        return denoised

    def moments(self, table: Table, rows: Rows, onsager: str) -> Moments:
        if table.noise.shape[-1] == 1:  # One access point can rule nothing out.
            return super().moments(table, rows, onsager)
        if self.kept:
            return self.kept.refreshed(table, rows)
        found = super().moments(table, rows, onsager)
        # Under a heavy load, a slow mode can turn a little staleness into a large error.
        stale = _STALE * self.allowance if self._light else 0
        self.kept = KeptMoments(found, rows, self.scenario.blocklength, stale)
        return found

    def of_slice(self, table: Table, rows: Rows, wanted: Wanted) -> Moments:
        scores = table.scores(rows)
        index = screening.by_scores(scores, self.allowance) if table.sites > 1 else None
        scores = scores if index is None else take_rows(scores, index)
        some = moments(table, rows.take(index), scores, wanted)
        return screening.among_silent_rows(some, index, rows.count)

    def covariances(
        self, table: Table, rows: Rows, weights: Tensor, mean: Tensor, doubt: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Under a light load few pairs matter. Else most do, so rows are taken whole."""
        if self._light:
            return super().covariances(table, rows, weights, mean, doubt)
        unit = self.allowance * self.scenario.blocklength
        doubt = (doubt - _VARIANCE_ROUNDING * rows.ratios * mean.square()).clamp(min=0)
        by_row = doubt.flatten(-3, -2)
        totals, order = by_row.sum(-1).sort()
        omitted = (take_rows(by_row, order) * totals[..., None]).cumsum(-2).amax(-1)
        spared = int(
            (omitted <= self.scenario.antennas * (_OMITTED_ROWS * unit) ** 2).sum(-1).min()
        )
        chosen = order[..., min(spared, order.shape[-1] - 1) :]
        spread, covered = of_rows(
            rows.values, weights, mean, table.gains, table.noise, chosen, _LIGHTEST * unit
        )
        return spread, (doubt - rows.ratios * covered).clamp(min=0)

    def pair_count(self, doubt: Tensor) -> int:
        """All large doubts, and so many small ones that the rest add up to little."""
        threshold = self.allowance * self.scenario.blocklength
        most = self.scenario.antennas * (_OMITTED_PAIRS * threshold) ** 2
        omitted = doubt.clamp(min=0)  # Rounding makes some negative.
        while True:
            large = doubt > threshold
            omitted.masked_fill_(large, 0)
            if not (omitted * omitted.sum(-1, keepdim=True)).sum((-3, -2)).max() > most:
                return max(int(large.sum((-2, -1)).max()), 1)
            threshold /= 2

    def rows_at_once(self, batch: torch.Size, atoms: int, device: torch.device) -> int:
        return max(1, _ELEMENTS_AT_ONCE // (math.prod(batch) * atoms))

    def _move(self, rows: Tensor, noise: Tensor, log_prior: Tensor) -> float:
        """From the last input that was denoised, in standard deviations at the worst AP."""
        if self._last is None:
            return math.inf
        old_rows, old_noise, old_prior, _ = self._last
        moves = [(noise / old_noise).log().abs().max(), (log_prior - old_prior).abs().max()]
        if moves[0] < FARTHEST:
            # All rows hear the same change of the residual, so a sample of them tells its size.
            step = max(1, math.prod(rows.shape[-4:-2]) // _SAMPLED_ROWS)
            change = rows[..., ::step, :, :] - old_rows[..., ::step, :, :]
            powers = column_powers(change.flatten(-2).flatten(-3, -2))
            moves.append((powers.view(*noise.shape, -1).mean(-1) / noise).max().sqrt())
        return float(torch.stack(moves).max())


class CpuTrainingRoute(CpuRoute):
    """It reuses nothing from the layer before, since each layer needs its own gradient."""

    posterior_mean = StaticRoute.posterior_mean
    moments = StaticRoute.moments
