"""Path-loss models: ``model(ground_distance, height)`` is a linear power gain."""

import math
from collections.abc import Callable

import torch
from scipy.constants import speed_of_light
from torch import Tensor

from tumatorch.system.scenario_keys import ScenarioKeys

PathLoss = Callable[[Tensor, Tensor], Tensor]

_USER_HEIGHT = 1.5
_MAST_HEIGHT = 10.0
_NEAREST_VALID = 10.0


def power_law(ground: Tensor, height: Tensor, exponent: float, cutoff: float) -> Tensor:
    r"""The paper's model, :math:`\gamma = 1 / (1 + (d / d_0)^\alpha)`."""
    return 1 / (1 + (torch.hypot(ground, height) / cutoff) ** exponent)


def urban_micro(ground: Tensor, height: Tensor, carrier_ghz: float) -> Tensor:
    """3GPP TR 38.901 UMi street canyon without line of sight or shadowing.

    Users stand at 1.5 m, and a site with no height gets the standard's 10 m. The model starts at
    10 m on the ground, so nearer users get the gain of that distance.
    """
    mast = torch.where(height > 0, height, _MAST_HEIGHT)
    ground, rise = ground.clamp(min=_NEAREST_VALID), mast - _USER_HEIGHT
    log_distance, log_carrier = torch.hypot(ground, rise).log10(), math.log10(carrier_ghz)
    knee = 4 * (mast - 1).clamp(min=0.1) * (_USER_HEIGHT - 1) * carrier_ghz * 1e9 / speed_of_light
    beyond_knee = 40 * log_distance - 9.5 * (knee**2 + rise**2).log10()
    clear = 32.4 + 20 * log_carrier + torch.where(ground <= knee, 21 * log_distance, beyond_knee)
    blocked = 22.4 + 21.3 * log_carrier + 35.3 * log_distance
    return 10 ** (-torch.maximum(clear, blocked) / 10)


def gains_to_sites(scenario: ScenarioKeys, positions: Tensor, sites: Tensor) -> Tensor:
    """``(..., B)`` gains from ``(..., 2)`` positions to ``(B, 3)`` sites."""
    ground = torch.hypot(positions[..., :1] - sites[:, 0], positions[..., 1:] - sites[:, 1])
    height = sites[:, 2]
    if callable(scenario.path_loss):
        gains = scenario.path_loss(ground, height)
    elif scenario.path_loss == "none":
        gains = torch.ones_like(ground)
    elif scenario.path_loss == "urban_micro":
        gains = urban_micro(ground, height, scenario.carrier_ghz)
    else:
        gains = power_law(ground, height, scenario.path_loss_exponent, scenario.cutoff_distance)
    if scenario.site_offsets_db is None:
        return gains
    return gains * 10 ** (gains.new_tensor(scenario.site_offsets_db) / 10)
