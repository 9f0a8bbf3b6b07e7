"""Finds, on a CPU, the few rows that may be active."""

import dataclasses
import math

from torch import Tensor

from tumatorch._tensors import put_rows, true_first
from tumatorch.kernels.denoiser import Moments

# Picking rows pays when it keeps less than this share of them.
_WORTHWHILE = 0.7


def by_scores(scores: Tensor, odds: float) -> Tensor | None:
    """The rows whose likeliest active atom could outweigh silence."""
    return _picked(scores[..., 1:].amax(-1) - scores[..., 0], odds / scores.shape[-1])


def among_silent_rows(some: Moments, index: Tensor | None, messages: int) -> Moments:
    """The moments of all rows, if those off ``index`` are silent."""
    if index is None:
        return some
    return dataclasses.replace(
        some,
        gain=put_rows(some.gain, index, messages),
        doubt=put_rows(some.doubt, index, messages),
        posterior=among_silence(some.posterior, index, messages),
    )


def among_silence(posterior: Tensor, index: Tensor, messages: int) -> Tensor:
    silence = posterior.new_zeros(*index.shape[:-1], messages, posterior.shape[-1])
    silence[..., 0] = 1
    return replaced(silence, index, posterior)


def replaced(table: Tensor, index: Tensor, rows: Tensor) -> Tensor:
    return table.scatter(-2, index[..., None].expand_as(rows), rows)


def _picked(log_odds: Tensor, least: float) -> Tensor | None:
    """Each zone's rows of at least those odds, padded with others, or nothing if they are most."""
    index = true_first(~(log_odds < math.log(least)))
    return index if index.shape[-1] < _WORTHWHILE * log_odds.shape[-1] else None
