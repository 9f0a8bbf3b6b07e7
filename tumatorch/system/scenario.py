"""The scenario: everything about a system that is not drawn at random in a trial."""

import dataclasses
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from tumatorch._checks import require_choice, require_known_keys
from tumatorch._tensors import as_tensor
from tumatorch.errors import ConfigError, DataError
from tumatorch.io.codebook_files import CodebookFile
from tumatorch.io.references import names_file
from tumatorch.system import scenario_checks, topology
from tumatorch.system.layout import Layout
from tumatorch.system.path_loss import gains_to_sites
from tumatorch.system.placement import central_cells
from tumatorch.system.scenario_checks import CODE_KEYS, CUSTOM, MAP_KEYS, SIZE_KEYS
from tumatorch.system.scenario_keys import NO_FAULTS, PRESETS, ScenarioKeys
from tumatorch.system.shadowing import ShadowField, shadow_field
from tumatorch.system.survey import fit_law
from tumatorch.system.traffic import Census, take_census, typical_positions

# Gains from zones to sites are worked out this many at a time.
GAINS_AT_ONCE = 2**20


class _UnstatedSize(int):
    """A size that the caller left out, which a codebook's file may therefore set."""


class _UnstatedSNR(float):
    """An SNR that the caller left out, which ``noise_power`` may therefore set."""


@dataclass(frozen=True, kw_only=True)
class Scenario(Layout):
    r"""A deployment, its traffic and its uplink, :math:`Y = \sqrt{E} \sum_u C_u X_u + W`.

    The defaults are the ``published`` scenario. The manual's page on commands and keys explains
    each field. Vary one with :meth:`replace`.

    Examples:
        >>> scenario = tt.Scenario.named("as_written", rows=1, cols=2, snr_db=-20)
        >>> scenario.zone_count, scenario.site_count
        (2, 13)
        >>> scenario.replace(cols=3).zone_count
        3
    """

    blocklength: int = _UnstatedSize(ScenarioKeys.blocklength)
    messages: int = _UnstatedSize(ScenarioKeys.messages)
    snr_db: float = _UnstatedSNR(ScenarioKeys.snr_db)

    def __post_init__(self) -> None:
        stated = [key for key in SIZE_KEYS if not isinstance(getattr(self, key), _UnstatedSize)]
        states_snr = not isinstance(self.snr_db, _UnstatedSNR)
        scenario_checks.normalise_fields(self)
        scenario_checks.check_layout(self, stated)
        # A large layout's gains take seconds, so they wait until its memory has been checked.
        if self.zone_count * self.site_count <= GAINS_AT_ONCE:
            _ = self.noise_variance
        if self.noise_power is not None:
            self._imply_snr(self.noise_power, states_snr)
        scenario_checks.check_counts(self)

    def _imply_snr(self, noise_power: float, stated: bool) -> None:
        """Set ``snr_db`` from the noise. A stored scenario has both, and they must agree."""
        signal = self.codeword_energy / self.blocklength * self.reference_gain
        implied = 10 * math.log10(signal / noise_power)
        gives = f"scenario.noise_power={noise_power:g} gives an SNR of {implied:.6g} dB"
        if stated and not math.isclose(implied, self.snr_db, abs_tol=1e-6):
            raise ConfigError(f"{gives}, but scenario.snr_db is {self.snr_db:g}. Give only one.")
        if abs(implied) > 100:
            raise ConfigError(f"{gives}. Give a linear power, on the scale of the gains.")
        object.__setattr__(self, "snr_db", self.snr_db if stated else implied)

    @classmethod
    def named(cls, name: str, /, **changes: Any) -> "Scenario":
        """A preset, such as ``published``, ``shadowed`` or ``nr_slot``, with any fields changed."""
        require_choice("scenario", name, PRESETS)
        preset = dict(PRESETS[name])
        if changes.get("noise_power") is not None:
            preset.pop("snr_db", None)
        return cls.from_dict(preset | changes)

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "Scenario":
        """The inverse of :meth:`to_dict`."""
        require_known_keys("scenario", values, [field.name for field in dataclasses.fields(cls)])
        return cls(**values)

    def replace(self, **changes: Any) -> "Scenario":
        """A copy with some fields changed. A codebook's file brings its own ``N`` and ``M``.

        Either of ``snr_db`` and ``noise_power`` takes the place of the other.
        """
        fields = self._fields()
        if "snr_db" in changes:
            fields["noise_power"] = None
        elif (fields | changes)["noise_power"] is not None:
            del fields["snr_db"]
        if names_file(changes.get("codebook")):
            fields = {key: value for key, value in fields.items() if key not in SIZE_KEYS}
        changed = self.from_dict(fields | changes)
        if changes.keys() <= {"snr_db"}:  # Training may change it in every step.
            slow = ("census", "mean_power")
            vars(changed).update({key: vars(self)[key] for key in slow if key in vars(self)})
        return changed

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain values. A callable leaves its name; a file, its path and digest."""
        keys = [field.name for field in dataclasses.fields(Scenario)]
        values = {key: _as_lists(getattr(self, key)) for key in keys}
        for key in CODE_KEYS:
            if callable(values[key]):
                code = getattr(values[key], "func", values[key])
                values[key] = CUSTOM + getattr(code, "__name__", type(code).__name__)
        if isinstance(self.codebook, CodebookFile):
            values["codebook"] = self.codebook.stored()
        return values | {"gain_map": self.gain_map and self.gain_map.stored()}

    @property
    def ensemble(self) -> str:
        """What a fresh codebook is drawn from. Where a file gives the codebook, the default."""
        return self.codebook if isinstance(self.codebook, str) else "gaussian"

    @property
    def fixed_codebook(self) -> Tensor | None:
        """``(N, U * M)``, if ``codebook`` names a file."""
        return self.codebook.matrix if isinstance(self.codebook, CodebookFile) else None

    def as_known(self, use_map: bool | None = None) -> "Scenario":
        """The scenario as an operator knows it: all that a decoder may be built from.

        It has the same noise variance and rule of power control, and no spots or popularity. Of
        its receivers' impairments, it has only ``adc_bits``.

        Args:
            use_map: Whether it has the true gains; by default, only those of a ``gain_map``.
                Otherwise it has the path loss, and the shadowing's two statistics.
        """
        has_map = self.gain_map is not None if use_map is None else use_map
        fields = self._fields()
        fields.update(NO_FAULTS, spots=0, zipf=0.0, layout_seed=0)
        fields.update({} if has_map else dict.fromkeys(MAP_KEYS))
        fields.update(codebook=self.ensemble)  # A decoder gets the codebook with each block.
        if not (self.shadowing_db or self.gain_map or self.power_control or self.traffic):
            return Scenario(**fields)
        return KnownScenario(
            **fields,
            known_reference_gain=self.reference_gain,
            known_mean_power=self.mean_power,
            known_shadow_field=self.shadow_field if has_map else None,
            known_census=self.census,
        )

    @property
    def users_by_zone(self) -> tuple[int, ...]:
        """``K_u`` for each zone; under ``traffic``, its typical value."""
        return self.census.users if self.census else self.by_zone("users")

    @property
    def active_by_zone(self) -> tuple[int, ...]:
        """``M_a`` for each zone; under ``traffic``, ``stay`` or ``step``, its typical value."""
        if self.tag_bits:  # Each user then has a word of its own.
            return self.users_by_zone
        if self.has_persistence:
            unused = ((1 - 1 / self.messages) ** users for users in self.users_by_zone)
            return tuple(round(self.messages * (1 - share)) for share in unused)
        return self.census.active if self.census else self.by_zone("active_messages")

    @cached_property
    def census(self) -> Census | None:
        """What an operator learns by running ``traffic`` on a stream of its own."""
        return None if self.traffic is None else take_census(self)

    @property
    def most_extra_users(self) -> int:
        """The largest ``K_u - M_a``."""
        return max(k - m for k, m in zip(self.users_by_zone, self.active_by_zone, strict=True))

    @property
    def noise_variance(self) -> float:
        r""":math:`\sigma^2 = P \bar\gamma / \mathrm{SNR_{rx}}`, or ``noise_power``."""
        if self.noise_power is not None:
            return self.noise_power
        power = self.codeword_energy / self.blocklength
        return float(power * self.reference_gain / 10 ** (self.snr_db / 10))

    @cached_property
    def reference_gain(self) -> float:
        r""":math:`\bar\gamma`, the geometric mean over zones of a centroid's strongest gain.

        Shadowing is left out. On a map, the nearest covered cell stands for the centroid.
        """
        centres = central_cells(self) if self.gain_map else topology.centroids(self.zone_outlines)
        parts = centres.split(GAINS_AT_ONCE // self.site_count)
        strongest = torch.cat([self._unshadowed(some).amax(-1) for some in parts])
        if not 0 < (gain := float(strongest.log().mean().exp())) < math.inf:
            raise ConfigError(
                "scenario.path_loss gives no positive, finite gain at some zone's centre. "
                "It must return a linear power gain, not decibels."
            )
        return gain

    @property
    def shadow_field(self) -> ShadowField | None:
        """The hidden shadowing. A map has its own, so none is laid on top of it."""
        if not self.shadowing_db or self.gain_map is not None:
            return None
        layout = (self.zone_outlines, self.site_count)
        return shadow_field(*layout, self.shadowing_distance, self.layout_seed)

    @cached_property
    def mean_power(self) -> float:
        """The users' mean of ``sum(gains) ** -power_control``, which divides their powers."""
        if not self.power_control:
            return 1.0
        positions, shares = typical_positions(self, self.census)
        parts = positions.split(GAINS_AT_ONCE // self.site_count)
        summed = torch.cat([self.gains(some).sum(-1) for some in parts])
        return float(shares @ summed.where(summed > 0, 1) ** -self.power_control)

    def gains(self, positions: Tensor, sites: Tensor | None = None) -> Tensor:
        """Large-scale gains ``(..., B)`` at ``(..., 2)`` positions, with the map or the shadowing.

        ``sites`` is :attr:`site_positions` already on the positions' device, to save the copy.
        """
        positions = as_tensor("positions", positions, torch.device("cpu"), torch.float64)
        if positions.shape[-1:] != (2,) or positions.is_complex():
            raise DataError(
                f"positions has shape {tuple(positions.shape)}. Give (..., 2): x and y in metres."
            )
        positions = positions if positions.is_floating_point() else positions.float()
        gains, field = self._unshadowed(positions, sites), self.shadow_field
        return gains if field is None else gains * 10 ** (self.shadowing_db / 10 * field(positions))

    def power_controlled(self, gains: Tensor) -> Tensor:
        """Users' ``(..., B)`` gains times their powers, which have a mean of 1."""
        if not self.power_control:
            return gains
        summed = gains.sum(-1, keepdim=True)
        return gains * (summed.where(summed > 0, 1) ** -self.power_control / self.mean_power)

    def with_fitted_law(self) -> "Scenario":
        """With the path loss, offsets and shadowing that fit the map in its place, at its noise."""
        if self.gain_map is None:
            raise ConfigError("There is no survey to fit. Set scenario.gain_map.")
        keys = fit_law(self).keys | dict.fromkeys(MAP_KEYS)
        return self.replace(**keys, noise_power=self.noise_variance)

    def _unshadowed(self, positions: Tensor, sites: Tensor | None = None) -> Tensor:
        if self.gain_map is not None:
            return self.gain_map(positions)
        sites = self.site_positions.to(positions) if sites is None else sites
        return gains_to_sites(self, positions, sites)

    def _fields(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}


@dataclass(frozen=True, kw_only=True)
class KnownScenario(Scenario):
    """What :meth:`Scenario.as_known` gives where the keys alone would say too much or too little.

    Its shadowing keys are statistics: it has a field only if it was given one.

    Attributes:
        known_reference_gain: That of the true scenario, so that the noise variance is the same.
        known_mean_power: The constant of the true scenario's power control.
        known_shadow_field: The true scenario's shadowing, under ``use_map``.
        known_census: The typical counts of ``scenario.traffic``.
    """

    known_reference_gain: float
    known_mean_power: float
    known_shadow_field: ShadowField | None = dataclasses.field(repr=False)
    known_census: Census | None = dataclasses.field(repr=False)

    def as_known(self, use_map: bool | None = None) -> Scenario:
        return self

    @property
    def reference_gain(self) -> float:
        return self.known_reference_gain

    @property
    def mean_power(self) -> float:
        return self.known_mean_power

    @property
    def shadow_field(self) -> ShadowField | None:
        return self.known_shadow_field

    @property
    def census(self) -> Census | None:
        return self.known_census


def stored_layout(values: Mapping[str, Any], keep: Collection[str] = ()) -> Scenario:
    """A stored scenario for its zones, sites and counts.

    Its code and its map, which may be gone, are left out unless ``keep`` names their keys.
    """
    left_out = {"name", "noise_power", *CODE_KEYS} - {*keep}
    left_out.update(() if "gain_map" in keep else MAP_KEYS)
    return Scenario.from_dict({k: v for k, v in values.items() if k not in left_out})


def _as_lists(value: Any) -> Any:
    return [_as_lists(item) for item in value] if isinstance(value, tuple) else value
