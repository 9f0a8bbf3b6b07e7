"""The scenario: everything about a system that is not drawn at random in a trial."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from tumatorch._checks import require_choice, require_integer, require_known_keys, require_number
from tumatorch.conf import read_presets
from tumatorch.errors import ConfigError
from tumatorch.system import topology
from tumatorch.system.codebooks import ENSEMBLES
from tumatorch.system.path_loss import PathLoss, gains_to_sites, power_law, urban_micro
from tumatorch.system.topology import Points

PRESETS = read_presets("scenario", "published", "as_written", "hotspots")
MAX_ZONES = 4096
MAX_SITES = 16384
MAX_USERS = 4096
MAX_MESSAGES = 2**24
MAX_BLOCKLENGTH = 2**20
CUSTOM_PATH_LOSS = "custom:"
# Gains from zones to sites are worked out this many at a time.
_GAINS_AT_ONCE = 2**20

_INTEGER_RANGES = {
    "rows": (1, MAX_ZONES),
    "cols": (1, MAX_ZONES),
    "antennas": (1, 1024),
    "blocklength": (1, MAX_BLOCKLENGTH),
    "messages": (1, MAX_MESSAGES),
    "spots": (0, 1024),
    "layout_seed": (0, math.inf),
}
_NUMBER_RANGES = {
    "zone_size": (1, 1e5),
    "snr_db": (-100, 100),
    "codeword_energy": (1e-20, 1e20),
    "margin": (0, 1e5),
    "count_spread": (0, 1),
    "spot_spread": (0, 1e5),
    "zipf": (0, 10),
    "phase_max": (0, 2 * math.pi),
    "path_loss_exponent": (0, 10),
    "cutoff_distance": (1e-3, 1e5),
    "carrier_ghz": (0.5, 100),
}


@dataclass(frozen=True, kw_only=True)
class Scenario:
    r"""A deployment, its traffic and its uplink, :math:`Y = \sqrt{E} \sum_u C_u X_u + W`.

    The defaults are the ``published`` scenario. The manual's page on commands and keys explains
    each field. Vary one with :meth:`replace`.
    """

    rows: int = 3
    cols: int = 3
    zone_shape: str = "square"
    zone_size: float = 100.0
    zones: Sequence[Sequence[Sequence[float]]] | None = None
    sites: Sequence[Sequence[float]] | None = None
    antennas: int = 4
    path_loss: str | PathLoss = "power_law"
    path_loss_exponent: float = 3.67
    cutoff_distance: float = 13.57
    carrier_ghz: float = 3.5

    blocklength: int = 1024
    messages: int = 256
    codebook: str = "gaussian"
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

    def __post_init__(self) -> None:
        self._check_and_normalise_fields()
        self._check_layout()
        self._check_counts()

    @classmethod
    def named(cls, name: str, /, **changes: Any) -> "Scenario":
        """``published``, ``as_written`` or ``hotspots``, with any fields changed."""
        require_choice("scenario", name, PRESETS)
        return cls.from_dict({**PRESETS[name], **changes})

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "Scenario":
        """The inverse of :meth:`to_dict`."""
        require_known_keys("scenario", values, [field.name for field in dataclasses.fields(cls)])
        return cls(**values)

    def replace(self, **changes: Any) -> "Scenario":
        """A copy with some fields changed."""
        return self.from_dict({**self._fields(), **changes})

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain lists, numbers and text. A custom path loss leaves only its name."""
        values = {key: _as_lists(value) for key, value in self._fields().items()}
        if callable(self.path_loss):
            model = getattr(self.path_loss, "func", self.path_loss)
            name = getattr(model, "__name__", type(model).__name__)
            values["path_loss"] = CUSTOM_PATH_LOSS + name
        return values

    @cached_property
    def zone_outlines(self) -> tuple[Points, ...]:
        """The corners of each zone, in metres."""
        if self.zones is None:
            return topology.tile(self.zone_shape, self.rows, self.cols, self.zone_size)
        return tuple(topology.as_points("scenario.zones", zone, [2]) for zone in self.zones)

    @cached_property
    def site_positions(self) -> Tensor:
        """``(B, 3)`` float64: x, y and height of each access point, in metres."""
        sites = self.sites or topology.boundary_sites(self.zone_outlines)
        points = torch.tensor(sites, dtype=torch.float64, device="cpu")
        return torch.nn.functional.pad(points, (0, 3 - points.shape[1]))

    @property
    def zone_count(self) -> int:
        """``U``."""
        return len(self.zone_outlines)

    @property
    def site_count(self) -> int:
        """``B``."""
        return len(self.site_positions)

    @property
    def users_by_zone(self) -> tuple[int, ...]:
        """``K_u`` for each zone."""
        return self._by_zone("users")

    @property
    def active_by_zone(self) -> tuple[int, ...]:
        """``M_a`` for each zone."""
        return self._by_zone("active_messages")

    @property
    def most_extra_users(self) -> int:
        """The largest ``K_u - M_a``."""
        return max(k - m for k, m in zip(self.users_by_zone, self.active_by_zone, strict=True))

    @cached_property
    def noise_variance(self) -> float:
        r""":math:`\sigma^2 = P \bar\gamma / \mathrm{SNR_{rx}}`.

        :math:`\bar\gamma` is the geometric mean over zones of the gain from a zone's centroid to
        its strongest access point. On the paper's grid all zones agree, and this is its formula.
        """
        centres = topology.centroids(self.zone_outlines).split(_GAINS_AT_ONCE // self.site_count)
        strongest = torch.cat([self.gains(some).amax(-1) for some in centres])
        power = self.codeword_energy / self.blocklength
        variance = power * float(strongest.log().mean().exp()) / 10 ** (self.snr_db / 10)
        if not 0 < variance < math.inf:
            raise ConfigError(
                "scenario.path_loss gives no positive, finite gain at some zone's centre. "
                "It must return a linear power gain, not decibels."
            )
        return variance

    def gains(self, positions: Tensor, sites: Tensor | None = None) -> Tensor:
        """Large-scale gains ``(..., B)`` at ``(..., 2)`` positions.

        ``sites`` is :attr:`site_positions` already on the positions' device, to save the copy.
        """
        sites = self.site_positions.to(positions) if sites is None else sites
        return gains_to_sites(self._path_loss_model(), positions, sites)

    def _path_loss_model(self) -> PathLoss:
        if callable(self.path_loss):
            return self.path_loss
        if self.path_loss == "urban_micro":
            return functools.partial(urban_micro, carrier_ghz=self.carrier_ghz)
        return functools.partial(
            power_law, exponent=self.path_loss_exponent, cutoff=self.cutoff_distance
        )

    def _fields(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def _by_zone(self, key: str) -> tuple[int, ...]:
        counts = getattr(self, key)
        return counts if isinstance(counts, tuple) else (counts,) * self.zone_count

    def _check_and_normalise_fields(self) -> None:
        """Leave plain, hashable values, whatever mix of lists and NumPy types came in."""
        store = functools.partial(object.__setattr__, self)
        for key, limits in _INTEGER_RANGES.items():
            require_integer(f"scenario.{key}", getattr(self, key), *limits)
            store(key, int(getattr(self, key)))
        for key, bounds in _NUMBER_RANGES.items():
            require_number(f"scenario.{key}", getattr(self, key), *bounds)
            store(key, float(getattr(self, key)))
        for key in ("users", "active_messages"):
            given = getattr(self, key)
            per_zone = isinstance(given, Iterable) and not isinstance(given, str)
            for count in given if per_zone else [given]:
                require_integer(f"scenario.{key}", count, 0, MAX_USERS)
            store(key, tuple(map(int, given)) if per_zone else int(given))
        if self.max_multiplicity is not None:
            require_integer("scenario.max_multiplicity", self.max_multiplicity, 1, MAX_USERS)
            store("max_multiplicity", int(self.max_multiplicity))
        require_choice("scenario.zone_shape", self.zone_shape, ("square", "hexagon"))
        require_choice("scenario.codebook", self.codebook, ENSEMBLES)
        require_choice("scenario.phase_error", self.phase_error, ("one_sided", "two_sided"))
        if not callable(self.path_loss):
            require_choice("scenario.path_loss", self.path_loss, ("power_law", "urban_micro"))
        if self.sites is not None:
            store("sites", topology.as_points("scenario.sites", self.sites, [2, 3]))
        if self.zones is not None:
            store("zones", self.zone_outlines)

    def _check_layout(self) -> None:
        zones = self.rows * self.cols if self.zones is None else len(self.zones)
        if not 1 <= zones <= MAX_ZONES:
            raise ConfigError(
                f"The scenario has {zones} zones. "
                f"Set scenario.rows and scenario.cols, or scenario.zones, to give 1 to {MAX_ZONES}."
            )
        distinct = self.zone_outlines[:1] if self.zones is None else self.zone_outlines
        for index, zone in enumerate(distinct):
            topology.interior(zone, index, self.margin)
        if self.site_count > MAX_SITES:
            raise ConfigError(
                f"scenario.sites has {self.site_count} access points. Keep to {MAX_SITES}."
            )
        # A large layout's gains take seconds, so they wait until its memory has been checked.
        if zones * self.site_count <= _GAINS_AT_ONCE:
            _ = self.noise_variance

    def _check_counts(self) -> None:
        for key in ("users", "active_messages"):
            if len(self._by_zone(key)) != self.zone_count:
                raise ConfigError(
                    f"scenario.{key} lists {len(self._by_zone(key))} counts for "
                    f"{self.zone_count} zones. Give one number, or one for each zone."
                )
        for users, active in zip(self.users_by_zone, self.active_by_zone, strict=True):
            both = f"scenario.users={users} on scenario.active_messages={active}"
            if active > users:
                raise ConfigError(
                    f"{both} leaves an active message with no user. "
                    "Lower scenario.active_messages or raise scenario.users."
                )
            if active > self.messages:
                raise ConfigError(
                    f"scenario.active_messages={active} exceeds scenario.messages="
                    f"{self.messages}. Lower the first or raise the second."
                )
            if users and not active:
                raise ConfigError(f"{both} leaves users with no message. Raise the second.")
            if self.max_multiplicity is not None and users > active * self.max_multiplicity:
                raise ConfigError(
                    f"{both} does not fit under scenario.max_multiplicity="
                    f"{self.max_multiplicity}. Raise the cap or set it to null, or lower "
                    "scenario.users."
                )
        if not any(self.users_by_zone):
            raise ConfigError("scenario.users is 0 in every zone, so there is no type. Raise it.")


def stored_layout(values: Mapping[str, Any]) -> Scenario:
    """A stored scenario for its zones, sites and traffic. Its path loss is left out."""
    return Scenario.from_dict({k: v for k, v in values.items() if k not in ("name", "path_loss")})


def _as_lists(value: Any) -> Any:
    return [_as_lists(item) for item in value] if isinstance(value, tuple) else value
