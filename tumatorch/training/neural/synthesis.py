"""Rows as the layers would leave them, made without running the layers.

Every random number comes from a NumPy generator on the host, so all devices see the same rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import embedding_bag

from tumatorch.nn.multiplicity import Counts, poisson_law
from tumatorch.nn.neural import NOISE_DEVIATIONS, REACH
from tumatorch.system.known_channel import told_gains, torch_generator, uniform_positions
from tumatorch.system.reach import Reach
from tumatorch.system.scenario import Scenario
from tumatorch.system.tiles import Tiling
from tumatorch.system.traffic import OwnTraffic

_CPU = torch.device("cpu")
_TRIALS_AT_ONCE = 50
# A zone that the traffic seldom visits is filled up to this share of the groups asked for.
_LEAST_FILLED = 1 / 16
_SILENT_SHARE = 0.15
# The law of k is flattened by this power and floored, so that rare multiplicities are seen too.
_TEMPERING, _LEAST_SHARE = 0.6, 2e-3
# This share of the rows is swamped at random, which is enough to learn that any site may be.
_SWAMPED_SHARE = 0.1
# This leaves room above the 59 dB that were seen on a real campus.
_MOST_SWAMPING_DB = 70


class IndependentUsers:
    """Any ``k`` of a zone's ``table`` ``(U, S, B)``. ``law`` is roughly that of ``k = 1..K``.

    Attributes:
        gains: ``(n, B)``, of single users of all zones.
        shares: ``(U, K + 1)``, the law of the multiplicities that :meth:`pick` draws.
    """

    def __init__(self, table: Tensor, law: NDArray[Any]) -> None:
        self.gains, (zones, self.size) = table.flatten(0, 1), table.shape[:2]
        self.shares = _with_silence(np.tile(law**_TEMPERING + _LEAST_SHARE, (zones, 1)))

    def pick(self, rng: Generator, rows: int) -> tuple[NDArray[Any], NDArray[Any]]:
        """Multiplicities ``(U, rows)``, and the indices of all their users in that order."""
        zones, classes = self.shares.shape
        k = rng.choice(classes, (zones, rows), p=self.shares[0])
        firsts = np.repeat(self.size * np.arange(zones), k.sum(1))
        return k, firsts + rng.integers(self.size, size=len(firsts))


class GroupedUsers:
    """Users who sent one message together, and so may stand together.

    Args:
        gains: ``(n, B)``, zone by zone, and within a zone group by group.
        sizes: For each zone, those of its groups.
        largest: ``K``. A larger group leaves its last users out.
    """

    def __init__(self, gains: Tensor, sizes: Sequence[NDArray[Any]], largest: int) -> None:
        self.gains, whole = gains, np.concatenate(sizes)
        self.starts, self.sizes = whole.cumsum() - whole, whole.clip(max=largest)
        self.groups = np.array([[len(own)] for own in sizes])
        seen = [np.bincount(own.clip(max=largest), minlength=largest + 1)[1:] for own in sizes]
        self.shares = _with_silence(np.stack(seen))

    def pick(self, rng: Generator, rows: int) -> tuple[NDArray[Any], NDArray[Any]]:
        shape = (len(self.groups), rows)
        groups = self.groups.cumsum(0) - self.groups + rng.integers(self.groups, size=shape)
        k = self.sizes[groups] * (rng.random(shape) > _SILENT_SHARE)
        shifts = self.starts[groups].ravel() - (k.cumsum() - k.ravel())
        return k, np.repeat(shifts, k.ravel()) + np.arange(k.sum())


# Who may share a codeword. Both have `gains`, `shares` and `pick`.
Senders = IndependentUsers | GroupedUsers


def typical_law(known: Scenario, largest: int) -> NDArray[Any]:
    """Of an active message's users, ``k = 1..largest``, with room for a heavier load."""
    load = max(sum(known.users_by_zone) / sum(known.active_by_zone), 1.5)
    counts = torch.tensor([[load], [1.0]], dtype=torch.float64, device=_CPU)
    return poisson_law(Counts(*counts), largest)[0].exp().numpy()


def grouped_users(
    known: Scenario, largest: int, groups: int, rng: Generator, reach: Reach | None = None
) -> GroupedUsers:
    """About so many active codewords a zone, from trials of ``scenario.traffic``."""
    trials = min(groups * known.zone_count // sum(known.active_by_zone), groups // 4)
    traffic, keys, places = OwnTraffic(known, _CPU), [], []
    for first in range(0, trials, _TRIALS_AT_ONCE):
        users = traffic.draw([torch_generator(rng)] * _TRIALS_AT_ONCE)
        trial, zone, _ = users.present.nonzero().T
        keys.append(torch.stack([zone, (first + trial) * known.messages]))
        keys[-1][1] += users.messages[users.present]
        places.append(users.positions.detach()[users.present])
    (zones, codewords), positions = torch.cat(keys, 1), torch.cat(places)

    gains, sizes = [], []
    least = max(int(_LEAST_FILLED * groups), 2 * largest)
    for zone, anywhere in enumerate(uniform_positions(known, 0, least, rng)):
        own, order = codewords[zones == zone].sort(stable=True)
        seen = own.unique_consecutive(return_counts=True)[1].numpy()
        # Strangers in groups of every size, so that no multiplicity goes unseen.
        added = 1 + np.arange(max(least - len(seen), 2 * largest)) % largest
        strangers = anywhere[rng.integers(least, size=added.sum())]
        everyone = torch.cat([positions[zones == zone][order], strangers])
        gains.append(told_gains(known, everyone, rng, reach, zone))
        sizes.append(np.concatenate([seen, added]))
    return GroupedUsers(torch.cat(gains), sizes, largest)


def _with_silence(weights: NDArray[Any]) -> NDArray[Any]:
    totals = weights.sum(-1, keepdims=True, dtype=float)
    active = (1 - _SILENT_SHARE) * weights.astype(float) / totals
    return np.pad(active, ((0, 0), (1, 0)), constant_values=_SILENT_SHARE)


def swamping(noise: Tensor) -> Tensor:
    """The factor by which each τ ``(blocks, B)`` is swamped, which is 1 for most.

    A user far stronger than every atom stays in the residual, and raises all rows' energy at its
    access point. A classifier that has never seen that finds a user in every row.
    """
    rises = noise / noise.nanquantile(0.5, 0, interpolation="lower")
    alone = rises / rises.nanquantile(0.5, 1, keepdim=True, interpolation="lower")
    return rises.where(alone.minimum(rises).log() > REACH * NOISE_DEVIATIONS[0], 1)


@dataclass(frozen=True)
class DecoupledUplink:
    r"""Makes :math:`r = \sum_j \sqrt{g_j}\, h_j + \mathcal{CN}(0, \tau)` at a log-normal τ.

    Attributes:
        noise: ``(B,)``, the median τ.
        deviations: ``(2,)``, of ``log τ``: at all access points together, and at each alone.
        antennas: ``A``.
        fading: ``(U, n, B, 2A)``, the real and imaginary parts of some ``h``, unless Rayleigh.
        tiling: Each energy is then a mean over these tiles, which fades less.
        swamped: ``(n, B)``, the :func:`swamping` of some blocks, which the rows then have too.
    """

    noise: Tensor
    deviations: Tensor
    antennas: int
    fading: Tensor | None = None
    tiling: Tiling | None = None
    swamped: Tensor | None = None

    def __call__(self, senders: Senders, rng: Generator, rows: int) -> tuple[Tensor, ...]:
        """Energies ``(U, rows, B)``, their τ ``(rows, B)`` and multiplicities ``(U, rows)``.

        Zones learn apart, so they can share the draws of the noise.
        """
        k, users = senders.pick(rng, rows)
        shape = (rows, len(self.noise))
        offsets = self._tensor(rng.standard_normal((rows, 1 + shape[1]), np.float32))
        common, own = self.deviations
        noise = self.noise * (common * offsets[:, :1] + own * offsets[:, 1:]).exp()
        if self.swamped is not None:
            rises = rng.uniform(0, _MOST_SWAMPING_DB, shape).astype(np.float32)
            rises *= rng.random(shape) < _SWAMPED_SHARE / len(self.noise)
            seen = self.swamped[self._tensor(rng.integers(len(self.swamped), size=rows))]
            noise = noise * seen.maximum(self._tensor(10 ** (rises / 10)))
        starts = self._tensor(k.cumsum() - k.ravel())
        gains = embedding_bag(self._tensor(users), senders.gains, starts, mode="sum")
        # A learned table has negative entries, whose errors cancel in the sum.
        powers = gains.clamp(min=0).unflatten(0, k.shape) + noise
        if self.fading is None:
            energies = powers * self._tensor(rng.standard_gamma(self.antennas, shape, np.float32))
        else:
            draws = self._tensor(rng.standard_normal((*shape, 2 * self.antennas), np.float32))
            draws = draws * (noise / 2).sqrt()[..., None]
            gains_by_zone = senders.gains[self._tensor(users)].split(k.sum(1).tolist())
            by_zone = zip(gains_by_zone, k, self.fading, strict=True)
            energies = torch.stack([self._faded(*zone, draws, rng) for zone in by_zone])
        if self.tiling:
            energies = powers * self.tiling.faded(energies / powers, noise / powers, self.antennas)
        return energies, noise, self._tensor(k)

    def _faded(
        self, gains: Tensor, k: NDArray[Any], fading: Tensor, noise: Tensor, rng: Generator
    ) -> Tensor:
        channels = fading.index_select(0, self._tensor(rng.integers(len(fading), size=len(gains))))
        channels *= gains.clamp(min=0).sqrt()[..., None]
        everyone, starts = self._tensor(np.arange(k.sum())), self._tensor(k.cumsum() - k)
        summed = embedding_bag(everyone, channels.flatten(1), starts, mode="sum").view_as(noise)
        return (summed + noise).square() @ noise.new_ones(noise.shape[-1])

    def _tensor(self, array: NDArray[Any]) -> Tensor:
        return torch.from_numpy(array).to(self.noise.device)
