"""How far a user's gains stray from those of the nearest place on a map."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from tumatorch.system.scenario import Scenario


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
    """What ``decoder.map_error_db`` says."""
    return MapError(own_db=float(setting))
