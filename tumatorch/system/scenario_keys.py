"""A scenario's keys, defaults and presets, which the command line reads before it loads torch."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from tumatorch.conf import read_presets

if TYPE_CHECKING:
    from os import PathLike

    import torch

    from tumatorch.system.codebooks import CodebookFile
    from tumatorch.system.fading import Fading
    from tumatorch.system.path_loss import PathLoss

PRESETS = read_presets("scenario", "published", "as_written", "hotspots", "shadowed")


@dataclass(frozen=True, kw_only=True)
class ScenarioKeys:
    """The fields of a :class:`Scenario`, unchecked."""

    rows: int = 3
    cols: int = 3
    zone_shape: str = "square"
    zone_size: float = 100.0
    zones: Sequence[Sequence[Sequence[float]]] | None = None
    sites: Sequence[Sequence[float]] | None = None
    antennas: int = 4
    path_loss: "str | PathLoss" = "power_law"
    path_loss_exponent: float = 3.67
    cutoff_distance: float = 13.57
    carrier_ghz: float = 3.5
    shadowing_db: float = 0.0
    shadowing_distance: float = 13.0
    gain_map: Any = None  # Given as a path or a GainMap, and held as the latter.
    channel: "str | Fading" = "rayleigh"
    rician_factor_db: float = 9.0
    rician_spread_db: float = 5.0
    angular_spread_deg: float = 15.0
    power_control: float = 0.0

    subcarriers: int | None = None
    subcarrier_spacing_khz: float = 30.0
    delay_spread_ns: float = 0.0
    timing_error_ns: float = 0.0
    carrier_error_hz: float = 0.0

    blocklength: int = 1024
    messages: int = 256
    codebook: "str | PathLike[str] | CodebookFile" = "gaussian"
    codeword_energy: float = 1.0
    snr_db: float = -30.0
    phase_max: float = 0.0
    phase_error: str = "one_sided"

    users: int | Sequence[int] = 20
    active_messages: int | Sequence[int] = 13
    max_multiplicity: int | None = 3
    count_spread: float = 0.0
    margin: float = 10.0
    spots: int = 0
    spot_spread: float = 6.0
    zipf: float = 0.0
    layout_seed: int = 0
    traffic: "Callable[[torch.Generator], tuple[Any, Any]] | None" = None
