"""A table of single users' gains, learned from the rows that held one user."""

import math

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from tumatorch.training.neural.synthesis import DecoupledUplink

# What the decoder was told weighs as much as this many users who were seen.
_TOLD_WEIGHT = 60
_FEWEST_SEEN, _MOST_SEEN = 4, 4096
# Levels below this many τ do not choose neighbours, or patterns of noise would pass for users.
AUDIBLE = 3


def learned_table(
    told: Tensor, seen: list[tuple[Tensor, Tensor]], uplink: DecoupledUplink, rng: Generator
) -> Tensor:
    """The table ``told`` ``(U, S, B)``, with most users redrawn to be like those seen.

    Args:
        told: The gains of single users, by what the decoder was told.
        seen: For each zone, the energies and the τ ``(n, B)`` of rows with one user.
        uplink: Gives the fading that the energies hold.
        rng: For the draws.
    """
    table = told.clone()
    for users, (energies, noise) in zip(table, seen, strict=True):
        if len(energies) >= _FEWEST_SEEN:
            count = len(users) * len(energies) // (len(energies) + _TOLD_WEIGHT)
            some = energies[rng.permutation(len(energies))[:_MOST_SEEN]]
            users[:count] = _users_like(some / noise.mean(0), count, uplink, rng) * noise.mean(0)
    return table


def _users_like(energies: Tensor, count: int, uplink: DecoupledUplink, rng: Generator) -> Tensor:
    """``(count, B)`` gains, from lone users' energies ``(n, B)``. Both are in units of τ.

    Each is drawn from the Gaussian of one row's √n nearest rows in log energy, less the fading,
    whose mean and variance are known there. Gains below zero stay: clipping each would add energy.
    """
    levels = (energies / uplink.antennas).clamp(min=1e-3).log()
    levels = levels - _log_fading(levels, uplink)[0]
    size, heard = math.isqrt(len(levels)), levels.clamp(min=math.log(AUDIBLE))
    near = levels[torch.cdist(heard, heard).topk(size, largest=False).indices]
    variance, mean = torch.var_mean(near, 1)
    kept = (1 - _log_fading(mean, uplink)[1] / variance).clamp(min=0)
    deviations = (near - mean[:, None]) * (kept / size).sqrt()[:, None]
    shape = (len(levels), -(-count // len(levels)), size)
    draws = torch.from_numpy(rng.standard_normal(shape, np.float32))
    drawn = (mean[:, None] + draws @ deviations).flatten(0, 1)
    return drawn[rng.permutation(len(drawn))[:count]].expm1()


def _log_fading(levels: Tensor, uplink: DecoupledUplink) -> tuple[Tensor, Tensor]:
    """The mean and the variance of the log of an energy over its mean, at ``log(1 + g / τ)``."""
    shape = levels.new_tensor(float(uplink.antennas))
    if uplink.tiling:
        shape = uplink.tiling.looks((-levels.clamp(min=0)).exp(), uplink.antennas)
    mean, variance = shape.digamma() - shape.log(), shape.polygamma(1)
    if uplink.fading is None or uplink.tiling:
        return mean, variance
    # Noise fades as Rayleigh does, and the channel's own law takes over with the signal's share.
    logs = (uplink.fading[:, :64].cpu().square().sum(-1) / shape).clamp(min=1e-3).log()
    weight = (-levels.clamp(min=0)).expm1().square()
    return mean.lerp(logs.mean(), weight), variance.lerp(logs.var(), weight)
