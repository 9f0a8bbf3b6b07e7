"""One layer's moments, kept for the next layers while the rows move little."""

import dataclasses

import torch
from torch import Tensor
from torch.nn.functional import pad

from tumatorch._tensors import true_first
from tumatorch.kernels.denoiser import Moments, Rows, Table, softmax_
from tumatorch.kernels.screening import replaced

# A row is lively when its gains and doubts add up to more than this.
_LIVELY = 0.1
# A covariance changes by about this multiple of itself for each unit of drift.
_COVARIANCE_SLOPE = 4.0
# Beyond this drift, errors no longer grow in step with it.
FARTHEST = 0.05


class KeptMoments:
    """Only the lively rows get new gains. The covariances and the nearly silent rows stay.

    Args:
        error: The most that this may add to the next observation, in standard deviations of its
            noise, and to the channels, as a share of their norm.

    Attributes:
        drift: How far the rows have moved since, in standard deviations of the noise.
    """

    def __init__(self, moments: Moments, rows: Rows, blocklength: int, error: float) -> None:
        self.moments, self.drift = moments, 0.0
        doubt, effect = moments.doubt, moments.gain + moments.doubt
        total = effect.sum(-1, keepdim=True)
        self._lively = total[..., 0] > _LIVELY
        # The power of the errors that a unit of drift makes, in the channels and in the residual.
        in_channels = 2 * (effect * total.where(total <= _LIVELY, 0)).sum((-3, -2))
        # A row's stale covariance also acts on that row itself, which amplifies it by its doubt.
        doubts = doubt.sum(-1, keepdim=True)
        own = doubts * (1 + doubts.square() / blocklength)
        in_jacobian = _COVARIANCE_SLOPE**2 * (doubt * own).sum((-3, -2))
        self._slope = blocklength * in_channels + in_jacobian
        channels = (moments.gain.square() * rows.ratios).sum((-3, -2, -1))
        steepest = torch.maximum(
            self._slope.max() / (blocklength**2 * rows.values.shape[-1]),
            (in_channels.sum(-1) / channels.clamp(min=1e-30)).max(),
        )
        self._limit = float((error * steepest.clamp(min=1e-30).rsqrt()).clamp(max=FARTHEST))

    @property
    def reach(self) -> float:
        """How much further the rows may drift."""
        return self._limit - self.drift

    def refreshed(self, table: Table, rows: Rows) -> Moments:
        """Its staleness enters the error estimate as if more covariances had been left out."""
        old, index = self.moments, true_first(self._lively)
        posterior, mean, _ = table.means(softmax_(table.scores(rows.take(index))))
        stale: Tensor = pad(self.drift**2 * self._slope[..., None], (mean.shape[-1] + 1, 0))
        return dataclasses.replace(
            old,
            gain=replaced(old.gain, index, 1 - mean),
            posterior=replaced(old.posterior, index, posterior),
            products=old.products + stale,
        )
