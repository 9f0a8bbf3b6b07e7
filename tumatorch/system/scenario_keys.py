"""A scenario's keys, defaults and presets, which the command line reads before it loads torch."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from tumatorch._checks import checked, require_choice, require_integer, require_number
from tumatorch._names import MAX_SITES, MAX_USERS
from tumatorch.conf import read_presets

if TYPE_CHECKING:
    from os import PathLike

    import torch

    from tumatorch.io.codebook_files import CodebookFile
    from tumatorch.system.fading import Fading
    from tumatorch.system.path_loss import PathLoss

PRESETS = read_presets("scenario", "published", "as_written", "hotspots", "shadowed")
MAX_ZONES = 4096
# The keys of real receivers that no decoder is told, with the values of ideal receivers.
SITE_FAULTS = {"interferer_db": None, "noise_figure_db": 0.0, "gain_error_db": 0.0, "dead_sites": 0}
NO_FAULTS = SITE_FAULTS | {"interferer_taps": None, "impairment": None}


@dataclass(frozen=True, kw_only=True)
class ScenarioKeys:
    """The fields of a :class:`Scenario`, with the limits that it checks them against."""

    rows: int = checked(3, require_integer, 1, MAX_ZONES)
    cols: int = checked(3, require_integer, 1, MAX_ZONES)
    zone_shape: str = checked("square", require_choice, ("square", "hexagon"))
    zone_size: float = checked(100.0, require_number, 1, 1e5)
    zones: Sequence[Sequence[Sequence[float]]] | None = None
    sites: Sequence[Sequence[float]] | None = None
    antennas: int = checked(4, require_integer, 1, 1024)
    path_loss: "str | PathLoss" = "power_law"
    path_loss_exponent: float = checked(3.67, require_number, 0, 10)
    cutoff_distance: float = checked(13.57, require_number, 1e-3, 1e5)
    site_offsets_db: float | Sequence[float] | str | None = None
    carrier_ghz: float = checked(3.5, require_number, 0.5, 100)
    shadowing_db: float = checked(0.0, require_number, 0, 30)
    shadowing_distance: float = checked(13.0, require_number, 1e-3, 1e5)
    gain_map: Any = None  # Given as a path or a GainMap, and held as the latter.
    gain_floor_db: float | Sequence[float] | str | None = None
    gain_scale_db: float | Sequence[float] | str | None = None
    channel: "str | Fading" = "rayleigh"
    rician_factor_db: float = checked(9.0, require_number, -100, 100)
    rician_spread_db: float = checked(5.0, require_number, 0, 30)
    angular_spread_deg: float = checked(15.0, require_number, 0, 180)
    power_control: float = checked(0.0, require_number, 0, 1)

    subcarriers: int | None = checked(None, require_integer, 1, 4096)
    subcarrier_spacing_khz: float = checked(30.0, require_number, 0.1, 1e4)
    delay_spread_ns: float = checked(0.0, require_number, 0, 1e6)
    timing_error_ns: float = checked(0.0, require_number, 0, 1e6)
    carrier_error_hz: float = checked(0.0, require_number, 0, 1e5)

    blocklength: int = checked(1024, require_integer, 1, 2**20)
    messages: int = checked(256, require_integer, 1, 2**24)
    codebook: "str | PathLike[str] | CodebookFile" = "gaussian"
    codeword_energy: float = checked(1.0, require_number, 1e-20, 1e20)
    snr_db: float = checked(-30.0, require_number, -100, 100)
    noise_power: float | None = checked(None, require_number, 1e-30, 1e30)
    phase_max: float = checked(0.0, require_number, 0, 2 * math.pi)
    phase_error: str = checked("one_sided", require_choice, ("one_sided", "two_sided"))

    adc_bits: int | None = checked(None, require_integer, 1, 16)
    interferer_db: float | None = checked(None, require_number, -100, 100)
    interferer_taps: int | None = checked(None, require_integer, 0, 1024)
    noise_figure_db: float = checked(0.0, require_number, 0, 100)
    gain_error_db: float = checked(0.0, require_number, 0, 100)
    dead_sites: int = checked(0, require_integer, 0, MAX_SITES)
    impairment: "Callable[[torch.Tensor, torch.Generator | None], torch.Tensor] | None" = None

    payload_bits: int | None = checked(None, require_integer, 24, 256)
    pilot_symbols: int | None = checked(None, require_integer, 1, 2**20)
    code_length: int | None = checked(None, require_integer, 32, 1024)
    tag_bits: int = checked(0, require_integer, 0, 32)

    users: int | Sequence[int] = 20
    active_messages: int | Sequence[int] = 13
    max_multiplicity: int | None = checked(3, require_integer, 1, MAX_USERS)
    count_spread: float = checked(0.0, require_number, 0, 1)
    margin: float = checked(10.0, require_number, 0, 1e5)
    spots: int = checked(0, require_integer, 0, 1024)
    spot_spread: float = checked(6.0, require_number, 0, 1e5)
    zipf: float = checked(0.0, require_number, 0, 10)
    layout_seed: int = checked(0, require_integer, 0, math.inf)
    stay: float = checked(0.0, require_number, 0, 1)
    step: float = checked(0.0, require_number, 0, 1)
    run_length: int = checked(512, require_integer, 2, 2**20)
    traffic: "Callable[[torch.Generator], tuple[Any, Any]] | None" = None

    @property
    def has_persistence(self) -> bool:
        """Whether a block's users are those of the block before."""
        return bool(self.stay or self.step)

    @property
    def faults(self) -> list[str]:
        """The keys of real receivers that are set, and that no decoder is told."""
        keys = (*SITE_FAULTS, "impairment")
        return [key for key in keys if getattr(self, key) != NO_FAULTS[key]]
