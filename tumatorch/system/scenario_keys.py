"""A scenario's keys, defaults and presets, which the command line reads before it loads torch."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from tumatorch._names import MAX_USERS
from tumatorch.conf import read_presets

if TYPE_CHECKING:
    from os import PathLike

    import torch

    from tumatorch.system.codebooks import CodebookFile
    from tumatorch.system.fading import Fading
    from tumatorch.system.path_loss import PathLoss

PRESETS = read_presets("scenario", "published", "as_written", "hotspots", "shadowed")
MAX_ZONES = 4096


def _within(least: float, most: float) -> dict[str, tuple[float, float]]:
    return {"limits": (least, most)}


@dataclass(frozen=True, kw_only=True)
class ScenarioKeys:
    """The fields of a :class:`Scenario`, with the limits that it checks them against."""

    rows: int = field(default=3, metadata=_within(1, MAX_ZONES))
    cols: int = field(default=3, metadata=_within(1, MAX_ZONES))
    zone_shape: str = "square"
    zone_size: float = field(default=100.0, metadata=_within(1, 1e5))
    zones: Sequence[Sequence[Sequence[float]]] | None = None
    sites: Sequence[Sequence[float]] | None = None
    antennas: int = field(default=4, metadata=_within(1, 1024))
    path_loss: "str | PathLoss" = "power_law"
    path_loss_exponent: float = field(default=3.67, metadata=_within(0, 10))
    cutoff_distance: float = field(default=13.57, metadata=_within(1e-3, 1e5))
    carrier_ghz: float = field(default=3.5, metadata=_within(0.5, 100))
    shadowing_db: float = field(default=0.0, metadata=_within(0, 30))
    shadowing_distance: float = field(default=13.0, metadata=_within(1e-3, 1e5))
    gain_map: Any = None  # Given as a path or a GainMap, and held as the latter.
    channel: "str | Fading" = "rayleigh"
    rician_factor_db: float = field(default=9.0, metadata=_within(-100, 100))
    rician_spread_db: float = field(default=5.0, metadata=_within(0, 30))
    angular_spread_deg: float = field(default=15.0, metadata=_within(0, 180))
    power_control: float = field(default=0.0, metadata=_within(0, 1))

    subcarriers: int | None = field(default=None, metadata=_within(1, 4096))
    subcarrier_spacing_khz: float = field(default=30.0, metadata=_within(0.1, 1e4))
    delay_spread_ns: float = field(default=0.0, metadata=_within(0, 1e6))
    timing_error_ns: float = field(default=0.0, metadata=_within(0, 1e6))
    carrier_error_hz: float = field(default=0.0, metadata=_within(0, 1e5))

    blocklength: int = field(default=1024, metadata=_within(1, 2**20))
    messages: int = field(default=256, metadata=_within(1, 2**24))
    codebook: "str | PathLike[str] | CodebookFile" = "gaussian"
    codeword_energy: float = field(default=1.0, metadata=_within(1e-20, 1e20))
    snr_db: float = field(default=-30.0, metadata=_within(-100, 100))
    phase_max: float = field(default=0.0, metadata=_within(0, 2 * math.pi))
    phase_error: str = "one_sided"

    users: int | Sequence[int] = 20
    active_messages: int | Sequence[int] = 13
    max_multiplicity: int | None = field(default=3, metadata=_within(1, MAX_USERS))
    count_spread: float = field(default=0.0, metadata=_within(0, 1))
    margin: float = field(default=10.0, metadata=_within(0, 1e5))
    spots: int = field(default=0, metadata=_within(0, 1024))
    spot_spread: float = field(default=6.0, metadata=_within(0, 1e5))
    zipf: float = field(default=0.0, metadata=_within(0, 10))
    layout_seed: int = field(default=0, metadata=_within(0, math.inf))
    traffic: "Callable[[torch.Generator], tuple[Any, Any]] | None" = None
