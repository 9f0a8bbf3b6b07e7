"""Cuts an OFDM slot into tiles, over each of which a decoder takes a channel to be constant."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.constants import speed_of_light
from torch import Tensor

from tumatorch.errors import ConfigError
from tumatorch.system import ofdm
from tumatorch.system.codebooks import Codebook, FourierCodebook, MatrixCodebook
from tumatorch.system.scenario import Scenario

# These were tuned on `nr_slot`. The share of a channel's power that a tile misses weighs so much
# beside its load, and half of that at this SNR, below which the noise hides it.
_MISSED_WEIGHT, _HIDDEN_BELOW_DB = 2.1, -20.0


@dataclass(frozen=True)
class Tiling:
    """``L`` tiles of ``n`` rows each. Each has its own channels, and all share the gains.

    The slot is cut into bands of symbols. A path runs along the subcarriers of each band, there
    and back in turn, and is cut into equal lengths. So all tiles are alike, whatever the grid, and
    fewer than ``L`` rows are left over.

    Attributes:
        grid: The slot's subcarriers and symbols.
        tile: The most subcarriers and symbols that a tile should span.
        spacing_khz: Of the subcarriers.
        delay_spread_ns: Of the multipath.
        mean_delay_ns: Of a strong link, by travel and multipath.
        missed_share: The share of a channel's power that varies within a tile.
    """

    grid: tuple[int, int]
    tile: tuple[int, int]
    spacing_khz: float
    delay_spread_ns: float
    mean_delay_ns: float
    missed_share: float = 0.0

    @classmethod
    def of(cls, scenario: Scenario, tile: Any) -> "Tiling | None":
        """What ``decoder.tile`` asks for, or nothing if that is the whole block."""
        if tile == "none" or (tile == "auto" and scenario.subcarriers is None):
            return None
        if scenario.subcarriers is None:
            raise ConfigError(
                f"decoder.tile={list(tile)} needs a grid to cut. Set scenario.subcarriers."
            )
        grid = (scenario.subcarriers, scenario.blocklength // scenario.subcarriers)
        width, length = default_tile(scenario, grid) if tile == "auto" else tile
        statistics = (scenario.subcarrier_spacing_khz, scenario.delay_spread_ns)
        mean_delay = scenario.delay_spread_ns + _travel_ns(scenario)
        missed = missed_shares(scenario, grid)[:width, :length][-1, -1]
        tiling = cls(grid, (width, length), *statistics, mean_delay, float(missed))
        return tiling if tiling.count > 1 else None

    @property
    def count(self) -> int:
        """``L``."""
        return math.prod(map(math.ceil, np.divide(self.grid, self.tile)))

    @cached_property
    def rows(self) -> NDArray[Any]:
        """``(L, n)``, each tile's rows of the block, in rising order."""
        subcarriers, symbols = self.grid
        block = np.arange(subcarriers * symbols).reshape(symbols, subcarriers)
        bands = np.array_split(block, math.ceil(symbols / self.tile[1]))
        path = np.concatenate([band.T[:: (-1) ** i].ravel() for i, band in enumerate(bands)])
        return np.sort(path[: len(path) - len(path) % self.count].reshape(self.count, -1))

    def aligned(self, received: Tensor, *, undo: bool = False) -> Tensor:
        """With the mean delay taken out about each tile's middle, so its channels vary less."""
        subcarriers, offsets = self.rows % self.grid[0], np.zeros(math.prod(self.grid))
        offsets[self.rows] = (subcarriers - subcarriers.mean(1, keepdims=True)) * (-1) ** undo
        turns = torch.from_numpy(2e-6j * np.pi * self.spacing_khz * self.mean_delay_ns * offsets)
        return received * turns.exp().to(received.dtype).to(received.device)[:, None]

    def cut(self, signal: Tensor) -> Tensor:
        """``(trials, N, c)`` as ``(trials, L, n, c)``, scaled so that a tile is a whole block."""
        if signal.shape[1] != math.prod(self.grid):
            raise ConfigError(
                f"The tiles are for a grid of {self.grid[0]} x {self.grid[1]}, and these blocks "
                f"have {signal.shape[1]} rows. Build the decoder for their scenario."
            )
        tiles = signal.index_select(1, self._index(signal)).mul_(math.sqrt(self.shortening))
        return tiles.unflatten(1, self.rows.shape)

    def joined(self, tiles: Tensor) -> Tensor:
        """The inverse of :meth:`cut`. Rows that lie in no tile are zero."""
        block = tiles.new_zeros(len(tiles), math.prod(self.grid), tiles.shape[-1])
        rows = tiles.flatten(1, 2) / math.sqrt(self.shortening)
        return block.index_copy(1, self._index(tiles), rows)

    def _index(self, like: Tensor) -> Tensor:
        return torch.from_numpy(self.rows.ravel()).to(like.device, non_blocking=True)

    @property
    def shortening(self) -> float:
        """``N / n``, by which :meth:`cut` raises every power."""
        return math.prod(self.grid) / int(self.rows.shape[1])

    def by_trial(self, values: Tensor) -> Tensor:
        """What a layer holds, ``(trials * L, ...)``, as ``(trials, L, ...)``."""
        return values.unflatten(0, (-1, self.count))

    def looks(self, shares: Tensor, antennas: int) -> Tensor:
        r"""The shape of the gamma law that has the mean and the variance of an energy.

        Noise is independent between tiles, but a channel fades much alike in all of them. So a
        row whose noise has the share ``d`` of its power is worth between ``A`` and ``A L`` looks.
        """
        return antennas / (1 / self.count + self._likeness * (1 - shares).square())

    def faded(self, flat: Tensor, shares: Tensor, antennas: int) -> Tensor:
        """Gamma draws of shape ``A``, moved to the law of :meth:`looks` at the same mean.

        A gamma variable's cube root is nearly Gaussian, as Wilson and Hilferty found.
        """
        looks = self.looks(shares, antennas)
        deviation = (flat / antennas) ** (1 / 3) - 1 + 1 / (9 * antennas)
        return antennas * (1 - 1 / (9 * looks) + deviation * (antennas / looks).sqrt()) ** 3

    @cached_property
    def _likeness(self) -> float:
        """The squared correlations of the multipath between different tiles, over ``L²``."""
        centres = torch.from_numpy((self.rows % self.grid[0]).mean(1))
        lags = centres[:, None] - centres
        correlation = ofdm.multipath_correlation(lags, self.spacing_khz, self.delay_spread_ns)
        return float(correlation.abs().square().mean()) - 1 / self.count


class TiledCodebook(Codebook):
    """The operator that layers are given on a slot. To them, each tile of each trial is a trial.

    Attributes:
        whole: The slot's codebook.
        tiling: How it is cut.
        tiles: Their matrices, unless the slot's codebook is a user's operator.
    """

    def __init__(self, whole: Codebook, tiling: Tiling, trials: int) -> None:
        self.whole, self.tiling, self.tiles = whole, tiling, None
        self.shape = (trials * tiling.count, tiling.rows.shape[1], whole.shape[2])
        if isinstance(whole, MatrixCodebook | FourierCodebook):
            # A route's kind of matrix serves the tiles too.
            kind = type(whole) if isinstance(whole, MatrixCodebook) else MatrixCodebook
            self.tiles = kind(tiling.cut(whole.matrix).expand(trials, -1, -1, -1).flatten(0, 1))

    @property  # type: ignore[misc]
    def matrix(self) -> Tensor:
        return self.tiles.matrix if self.tiles else super().matrix

    def energies(self) -> Tensor:
        return self.tiles.energies() if self.tiles else super().energies()

    def correlate(self, signal: Tensor) -> Tensor:
        if self.tiles:
            return self.tiles.correlate(signal)
        # Each tile gets columns of its own, which are zero on the other tiles' rows.
        apart = self.tiling.by_trial(signal).movedim(1, -1).diag_embed(dim1=1, dim2=3).flatten(3)
        matched = self.whole.correlate(self.tiling.joined(apart) * self.tiling.shortening)
        return matched.unflatten(-1, (self.tiling.count, -1)).transpose(1, 2).flatten(0, 1)

    def superpose(self, channels: Tensor) -> Tensor:
        if self.tiles:
            return self.tiles.superpose(channels)
        sent = self.whole.superpose(self.tiling.by_trial(channels).transpose(1, 2).flatten(2))
        apart = self.tiling.cut(sent).unflatten(-1, (self.tiling.count, -1))
        return apart.diagonal(dim1=1, dim2=3).movedim(-1, 1).flatten(0, 1)

    def covariance(self, powers: Tensor) -> Tensor:
        return self.tiles.covariance(powers) if self.tiles else super().covariance(powers)

    def quadratic(self, matrices: Tensor) -> Tensor:
        return self.tiles.quadratic(matrices) if self.tiles else super().quadratic(matrices)


def default_tile(scenario: Scenario, grid: tuple[int, int]) -> tuple[int, int]:
    """A large tile misses more of a channel, and a small one has fewer rows for each message."""
    sizes = [np.unique(-(-side // np.arange(1, side + 1))) for side in grid]
    missed = missed_shares(scenario, grid)[np.ix_(sizes[0] - 1, sizes[1] - 1)]
    weight = _MISSED_WEIGHT / (1 + 10 ** ((_HIDDEN_BELOW_DB - scenario.snr_db) / 10))
    cost = weight * missed + max(scenario.active_by_zone) / np.outer(*sizes)
    width, length = np.unravel_index(cost.argmin(), cost.shape)
    return int(sizes[0][width]), int(sizes[1][length])


def missed_shares(scenario: Scenario, grid: tuple[int, int]) -> NDArray[Any]:
    """The share of a channel's power that a tile misses, for each width and length from 1 on."""
    spacing, lags = scenario.subcarrier_spacing_khz, np.arange(max(grid), dtype=float)
    across = ofdm.multipath_correlation(torch.from_numpy(lags), spacing, scenario.delay_spread_ns)
    # The mean delay is taken out, and travel spreads about its own mean as widely again.
    across = across.numpy() * np.exp(2e-6j * np.pi * spacing * lags * scenario.delay_spread_ns)
    across = across * np.sinc(2e-6 * spacing * lags * _travel_ns(scenario))
    across = across.real * np.sinc(2e-6 * spacing * lags * scenario.timing_error_ns)
    along = np.sinc(2 * lags * ofdm.symbol_seconds(scenario) * scenario.carrier_error_hz)
    return 1 - np.outer(_mean_correlation(across)[: grid[0]], _mean_correlation(along)[: grid[1]])


def _travel_ns(scenario: Scenario) -> float:
    """Of the strong links, which come from about a quarter of the way across a zone."""
    return 1e9 * ofdm.serving_distance(scenario) / (4 * speed_of_light)


def _mean_correlation(by_lag: NDArray[Any]) -> NDArray[Any]:
    """Between all pairs of points of a window, for each length of window from 1 on."""
    lengths = np.arange(1, len(by_lag) + 1)
    return (2 * by_lag.cumsum().cumsum() - lengths) / lengths**2
