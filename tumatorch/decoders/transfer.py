"""Whether a stored classifier suits another scenario. The signal is checked elsewhere."""

from collections.abc import Mapping
from typing import Any

import torch

from tumatorch.errors import warn
from tumatorch.nn import Prior
from tumatorch.nn.multiplicity import Counts, poisson_law
from tumatorch.system.ofdm import IMPAIRMENTS
from tumatorch.system.scenario import Scenario

_FADING_KEYS = {
    "rician": ("rician_factor_db", "rician_spread_db"),
    "local_scattering": ("angular_spread_deg",),
}
_PATH_LOSS_KEYS = {
    "power_law": ("path_loss_exponent", "cutoff_distance"),
    "urban_micro": ("carrier_ghz",),
}
# The share of active messages that may have more users than the classifier can count.
_MOST_UNCOUNTED = 3e-3


def warn_of_differences(
    name: str, stored: Mapping[str, Any], scenario: Scenario, use_map: bool | None, learned: bool
) -> None:
    """Compare ``scenario`` with the one ``stored`` beside fitted or ``learned`` weights."""
    scenarios = (stored, scenario.to_dict())
    # Blocks tell of the true gains, as a map does. But the scenario that went with a real capture
    # is a guess, which cannot be held against a map of the same ground.
    old, new = (_channel(scenario, learned or use_map) for scenario in scenarios)
    if learned and bool(old["gain_map"]) != bool(new["gain_map"]):
        old, new = map(_fading, scenarios)
    if changed := [key for key in old if old[key] != new.get(key, old[key])]:
        warn(
            f"{name} was fitted on another channel, so it may be wrong here: "
            f"scenario.{changed[0]} was {stored[changed[0]]}, and is now "
            f"{scenarios[1][changed[0]]}. Set it back, or fit or train decoder=neural here."
        )


def warn_of_load(name: str, prior: Prior) -> None:
    if _uncounted(prior.scenario, prior.max_multiplicity) > _MOST_UNCOUNTED:
        warn(
            f"{name} counts at most {prior.max_multiplicity} users on a codeword, and this load "
            "often puts more. Fit or train decoder=neural at this load."
        )


def _fading(scenario: Mapping[str, Any]) -> dict[str, Any]:
    keys = ("channel", *_FADING_KEYS.get(scenario["channel"], ()), "power_control", "traffic")
    keys += ("subcarriers", *IMPAIRMENTS)
    return {key: scenario[key] for key in keys}


def _channel(scenario: Mapping[str, Any], use_map: bool | None) -> dict[str, Any]:
    """The keys that decide the users' channels, as far as ``use_map`` tells them."""
    if scenario["gain_map"] and use_map is not False:
        scales = {key: scenario[key] for key in ("gain_floor_db", "gain_scale_db")}
        return {"gain_map": scenario["gain_map"].rpartition("#")[2]} | scales | _fading(scenario)
    keys = [
        "path_loss",
        "site_offsets_db",
        *_PATH_LOSS_KEYS.get(scenario["path_loss"], ()),
        "shadowing_db",
    ]
    keys += ["shadowing_distance", "layout_seed"] if use_map and scenario["shadowing_db"] else []
    return {"gain_map": None} | {key: scenario[key] for key in keys} | _fading(scenario)


def _uncounted(scenario: Scenario, largest: int) -> float:
    cap = min(scenario.max_multiplicity or 4 * largest, scenario.most_extra_users + 1)
    if cap <= largest or scenario.traffic is not None:
        return 0.0
    counts = [scenario.users_by_zone, scenario.active_by_zone]
    law = poisson_law(Counts(*torch.tensor(counts, dtype=torch.float64, device="cpu")), cap)
    return float(law[:, largest:].exp().sum(-1).max())
