"""How far a user's gains stray from those of the nearest place on a map."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.spatial import KDTree
from torch import Tensor

from tumatorch.system.scenario import Scenario

# These give a deviation to about 2 %, and a larger survey costs only time.
_MOST_PAIRS = 2000


@dataclass(frozen=True)
class MapError:
    """Standard deviations in dB: of a part common to all access points, and of each one's own."""

    common_db: float = 0.0
    own_db: float = 0.0

    def __bool__(self) -> bool:
        return bool(self.common_db or self.own_db)

    def scattered(self, gains: Tensor, rng: Generator) -> Tensor:
        """Single users' gains ``(..., B)``, each with an error drawn."""
        if not self:
            return gains
        draws = rng.standard_normal((*gains.shape[:-1], gains.shape[-1] + 1), np.float32)
        decibels = self.common_db * draws[..., :1] + self.own_db * draws[..., 1:]
        return gains * torch.from_numpy(10 ** (decibels / 10)).to(gains)


def map_error_of(known: Scenario, setting: float | str) -> MapError:
    """What ``decoder.map_error_db`` says: a total deviation, or ``auto`` to ask the survey."""
    if setting != "auto":
        return MapError(own_db=float(setting))
    if (survey := known.gain_map) is None or _is_grid(survey.positions):
        return MapError()
    # Sorted, so that the order of a file's rows plays no part.
    rows = np.lexsort(survey.positions.T)
    rows = rows[survey.covered[rows]]
    gains = survey.gains[rows]
    pairs = _pairs_a_gap_apart(survey.positions[rows])
    # An access point's least gain is zero or a floor, and differences below the noise go unseen.
    heard = (gains > gains.min(0))[pairs].all(0)
    levels = 10 * np.log10(gains[pairs] + known.noise_variance / known.codeword_energy)
    errors, links = (levels[0] - levels[1]) * heard, heard.sum(-1)
    # Only the common part correlates the errors at two access points.
    squares = np.square(errors).sum()
    total = squares / max(links.sum(), 1)
    products = (np.square(errors.sum(-1)).sum() - squares) / max((links * (links - 1)).sum(), 1)
    common = np.clip(products, 0, total)
    return MapError(math.sqrt(common), math.sqrt(total - common))


def _is_grid(positions: NDArray[Any]) -> bool:
    """A cell has four neighbours about equally near. On a walk the fourth is twice as far."""
    distances = KDTree(positions).query(positions, 5)[0]
    return bool(np.median(distances[:, 4] / distances[:, 1]) < 1.5)


def _pairs_a_gap_apart(positions: NDArray[Any]) -> NDArray[Any]:
    """``(2, n)`` indices: readings, and the nearest to each that is a typical gap away.

    A user stands in the gaps between walks, further from the survey than one reading from the
    next. The gap is the median distance to the survey from halfway between two of its places.
    """
    rng = np.random.default_rng(0)
    halfway = rng.choice(positions, (2, _MOST_PAIRS)).mean(0)
    gap = np.median(KDTree(positions).query(halfway)[0])
    readings = rng.permutation(len(positions))[:_MOST_PAIRS]
    distances = (np.hypot(*(positions - positions[one]).T) for one in readings)
    return np.stack([readings, [np.where(d > gap, d, np.inf).argmin() for d in distances]])
