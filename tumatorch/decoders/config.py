"""The settings of a decoder, and the named decoders as presets of them."""

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias, TypeGuard, Union

from tumatorch._checks import (
    check_fields,
    checked,
    checked_tile,
    require_choice,
    require_integer,
    require_known_keys,
    require_number,
)
from tumatorch._names import LAYER_SCALARS, MAX_SITES, MAX_USERS, ONSAGER_MODES, PARTS
from tumatorch.conf import read_presets
from tumatorch.errors import ConfigError

if TYPE_CHECKING:  # The command line reads this file before it loads torch.
    from torch import nn

    from tumatorch.system.scenario import Scenario

TRAINABLE = (*PARTS, *LAYER_SCALARS)
# These also take a list, with one entry for each layer.
_LAYER_KEYS = ("denoiser", "layer")
# These take a list of any length, in which `auto` stands for the library's own, or `none`.
STAGE_KEYS = ("front_end", "checks")
MODULE_KEYS = (
    *(*PARTS, *_LAYER_KEYS, *STAGE_KEYS),
    *("likelihood", "classifier", "fusion", "decision", "recurrent", "output", "module"),
)
# A module key names a class of the library by this prefix, as in `nn.NeuralLikelihood`.
BUILT_IN = "nn."
KERNELS, CONDITIONING = ("fast", "static", "plain"), ("auto", "off")
ModuleSource: TypeAlias = Union["nn.Module", Callable[..., "nn.Module"], str, None]

# The paper's decoders come first, in tables too.
PRESETS = read_presets(
    "decoder", "centralized", "distributed", "amp_da", "learned", "joint", "distributed_joint"
)


@dataclass(frozen=True)
class Family:
    """A kind of decoder, which has one builder.

    Attributes:
        uplink: The one that its blocks must come from.
        keys: Those that it reads.
    """

    uplink: str
    keys: Collection[str]


def _require_map_error(key: str, value: Any) -> None:
    if value != "auto":
        require_number(f"{key}, unless it is auto,", value, 0, 30)


@dataclass(frozen=True, kw_only=True)
class DecoderConfig:
    """The defaults are the paper's centralized decoder. The manual explains each field."""

    name: str = checked("centralized", require_choice, (*PRESETS, "own"))
    family: str = checked(
        "multisource", require_choice, ("multisource", "aggregation", "own", "payload")
    )
    iterations: int = checked(20, require_integer, 1, 10_000)
    samples: int = checked(500, require_integer, 1, 2**24)
    max_multiplicity: int | None = checked(None, require_integer, 1, MAX_USERS)
    onsager: str = checked("full", require_choice, ONSAGER_MODES)
    tolerance: float | None = checked(None, require_number, 0, 1)
    kernels: str = checked("fast", require_choice, KERNELS)
    conditioning: str = checked("auto", require_choice, CONDITIONING)
    seed: int = checked(0, require_integer, 0, 2**63)
    tile: str | Sequence[int] | None = "auto"

    counts: str = checked("known", require_choice, ("known", "estimated"))
    initial_users: int | None = checked(None, require_integer, 1, 100 * MAX_USERS)
    initial_active_messages: int | None = checked(None, require_integer, 1, 100 * MAX_USERS)

    group_size: int | None = checked(None, require_integer, 1, MAX_SITES)
    reach: int | None = checked(None, require_integer, 1, MAX_SITES)
    fronthaul: str = checked("likelihoods", require_choice, ("likelihoods", "energies"))
    bits: int | None = checked(None, require_integer, 1, 16)
    decision: ModuleSource = "map"
    use_margin: bool = checked(False, require_choice, (True, False))
    use_map: bool | None = checked(None, require_choice, (None, True, False))
    fine_samples: int | None = checked(None, require_integer, 1, 2**24)
    map_error_db: float | str = checked(0.0, _require_map_error)
    cells: int | None = checked(None, require_integer, 1, 2**24)
    sweeps: int | None = checked(None, require_integer, 3, 10_000)
    rounding: str = checked("round", require_choice, ("round", "truncate"))

    trainable: Sequence[str] = ()
    share_layers: bool = checked(False, require_choice, (True, False))
    popularity: ModuleSource = None
    multiplicity: ModuleSource = None
    density: ModuleSource = None
    denoiser: ModuleSource | Sequence[ModuleSource] = None
    layer: ModuleSource | Sequence[ModuleSource] = None
    output: ModuleSource = None
    likelihood: ModuleSource = None
    fusion: ModuleSource = None
    recurrent: ModuleSource = None
    module: ModuleSource = None
    front_end: ModuleSource | Sequence[ModuleSource] = None
    checks: ModuleSource | Sequence[ModuleSource] = None

    fit_steps: int | None = checked(None, require_integer, 0, 10**7)
    classifier: ModuleSource = None

    def __post_init__(self) -> None:
        if self.module is not None:
            vars(self).update(name="own", family="own")
        check_fields("decoder", self)
        names = [self.trainable] if isinstance(self.trainable, str) else list(self.trainable or ())
        for name in names:
            require_choice("decoder.trainable", name, TRAINABLE)
        vars(self).update(trainable=tuple(names), tile=checked_tile(self.tile))
        self._check_modules()

    @classmethod
    def named(cls, preset: str, /, **changes: Any) -> "DecoderConfig":
        """A preset with some keys changed. Results call a decoder that a user made ``own``."""
        require_choice("decoder", preset, [*PRESETS, "own"] if preset == "own" else PRESETS)
        lists = [v for key in _LAYER_KEYS if _is_list(v := changes.get(key))]
        changes = {"iterations": len(lists[0]), **changes} if lists and len(lists[0]) else changes
        config = cls.from_dict({"name": preset, **PRESETS.get(preset, {}), **changes})
        config.check_keys(changes)
        return config

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "DecoderConfig":
        require_known_keys("decoder", values, _KEYS)
        return cls(**values)

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain values. A user's module leaves only its name."""
        names = {key: _name_of(getattr(self, key)) for key in MODULE_KEYS}
        tile = list(self.tile) if isinstance(self.tile, tuple) else self.tile
        return vars(self) | names | {"trainable": list(self.trainable), "tile": tile}

    def own_settings(self) -> dict[str, Any]:
        """As :meth:`to_dict`, with only the keys that this decoder has."""
        unused = set() if self.has_classifier else {"fit_steps", "classifier"}
        keys = {"name", *FAMILIES[self.family].keys} - unused
        return {key: value for key, value in self.to_dict().items() if key in keys}

    def beside_parts(self) -> dict[str, Any]:
        """The keyword arguments of a ``MultisourceDecoder``."""
        return {key: getattr(self, key) for key in (*STAGE_KEYS, "kernels", "conditioning")}

    def suited_to(self, scenario: "Scenario") -> "DecoderConfig":
        """These settings, with the counts estimated if the scenario leaves them open."""
        varying = scenario.traffic is not None and self.family != "aggregation"
        varying |= scenario.count_spread > 0 and self.has_classifier
        return dataclasses.replace(self, counts="estimated") if varying else self

    @property
    def uplink(self) -> str:
        """The uplink that this decoder's blocks must come from."""
        return FAMILIES[self.family].uplink

    @property
    def has_classifier(self) -> bool:
        """Whether the likelihood is a ``NeuralLikelihood``, which must be fitted."""
        return self.to_dict()["likelihood"] == f"{BUILT_IN}NeuralLikelihood" and not self.module

    @property
    def has_sampler(self) -> bool:
        """Whether the likelihood is a ``SampledLikelihood``, which needs the map's cells."""
        source = getattr(self.likelihood, "func", self.likelihood)
        is_subclass = hasattr(source, "locate")  # Torch may not be loaded.
        return is_subclass or source == f"{BUILT_IN}SampledLikelihood"

    def check_keys(self, given: Mapping[str, Any]) -> None:
        """Refuse what was ``given`` and would have no effect, or contradicts another key."""
        family, default = FAMILIES[self.family], DecoderConfig()
        # A part of the user's own is never let pass, since they would believe that it had run.
        ignored = [key for key in _PLAIN_KEYS if not callable(getattr(self, key))]
        for key in given.keys() - {"name", "family", *family.keys, *ignored}:
            if getattr(self, key) != getattr(default, key):
                raise ConfigError(
                    f"decoder.{key} does not apply to decoder={self.name}. Remove it."
                )
        for key in ("bits", "fine_samples"):
            if getattr(self, key) is not None and self.fronthaul != "energies" and not self.fusion:
                raise ConfigError(
                    f"decoder.{key} applies to energies, and this decoder's access points send "
                    "likelihoods. Set decoder.fronthaul=energies, or choose a joint decoder."
                )
        if self.has_sampler and self.fronthaul != "energies":
            raise ConfigError(
                "decoder=located searches the map's cells with every access point's energies. "
                "Leave out decoder.fronthaul=likelihoods."
            )
        for key in ("initial_users", "initial_active_messages"):
            if getattr(self, key) is not None and self.counts != "estimated":
                raise ConfigError(f"decoder.{key} is a guess. Set decoder.counts=estimated too.")
        if self.classifier is not None and not self.has_classifier:
            raise ConfigError("decoder.classifier applies only to decoder=neural. Remove it.")
        unsuited = {
            "decoder.fronthaul=likelihoods": self.fronthaul != "energies",
            "decoder.fine_samples": self.fine_samples is not None,
            "the density": self.density is not None or "density" in self.trainable,
        }
        for what in (what for what, asked in unsuited.items() if asked and self.has_classifier):
            raise ConfigError(
                "decoder=neural scores energies by a classifier, which training fits to wherever "
                f"users stand. Leave out {what}."
            )

    def _check_modules(self) -> None:
        for key in MODULE_KEYS:
            sources = [getattr(self, key)]
            if key in STAGE_KEYS:
                listed = tuple(stage_list(key, sources[0]))
                object.__setattr__(self, key, None if listed == ("auto",) else listed or "none")
                continue
            if key in _LAYER_KEYS and _is_list(sources[0]):
                object.__setattr__(self, key, sources := tuple(sources[0]))  # type: ignore[assignment]
                if len(sources) != self.iterations:
                    raise ConfigError(
                        f"decoder.{key} lists {len(sources)} modules for decoder.iterations="
                        f"{self.iterations}. Give one for each layer, or a single one for all."
                    )
            words = ("auto", "none")
            for source in (x for x in sources if x in words or not (callable(x) or is_library(x))):
                if key == "decision":
                    require_choice("decoder.decision", source, DECISIONS)
                raise ConfigError(f"decoder.{key} must be a module, or in YAML have a _target_.")


_KEYS = [field.name for field in dataclasses.fields(DecoderConfig)]
DECISIONS = ("map", "joint")
# A family that does not read these lets them pass, so that a sweep can set them for other decoders.
_PLAIN_KEYS = {*_KEYS} - {*MODULE_KEYS, "trainable", "share_layers", "rounding"} | {"decision"}
FAMILIES = {
    "multisource": Family("fading", {*_KEYS} - {"family", "rounding", "module"}),
    "payload": Family("fading", {*_KEYS} - {"family", "rounding", "module", "recurrent"}),
    "aggregation": Family(
        "inverted", ("iterations", "max_multiplicity", "rounding", "counts", *STAGE_KEYS)
    ),
    "own": Family("fading", ("module", "use_map", "seed", *STAGE_KEYS)),
}


def is_library(stored: Any) -> bool:
    """Whether the value of a module key names only built-in classes."""
    if isinstance(stored, list | tuple):
        return all(map(is_library, stored))
    is_class_name = isinstance(stored, str) and stored.startswith(BUILT_IN)
    return is_class_name or stored in (None, "auto", "none", *DECISIONS)


def stage_list(key: str, sources: Any) -> list[Any]:
    """The entries of ``decoder.front_end`` or ``decoder.checks``, however they were given."""
    is_list = _is_list(sources) or type(sources).__name__ in ("Sequential", "FrontEnd")
    listed = ["auto" if one is None else one for one in (sources if is_list else [sources])]
    for one in listed:
        if not (callable(one) or one in ("auto", "none") or str(one).startswith(BUILT_IN)):
            raise ConfigError(
                f"decoder.{key} holds {one!r}. Give auto, none, a module, or a list of those. In "
                "YAML, a module is a _target_."
            )
    return [one for one in listed if one != "none"]


def require_knowable_counts(scenario: "Scenario", asked_for: str | None) -> None:
    """Refuse an explicit ``counts=known`` under a user's traffic, whose counts vary."""
    if scenario.traffic is not None and asked_for == "known":
        raise ConfigError("scenario.traffic leaves the counts open. Remove decoder.counts=known.")


def _is_list(value: Any) -> TypeGuard[Sequence[Any]]:
    """An ``nn.ModuleList`` counts too. It is known by its name, since torch may not be loaded."""
    return isinstance(value, list | tuple) or type(value).__name__ == "ModuleList"


def _name_of(source: Any) -> Any:
    if isinstance(source, tuple):
        return [_name_of(one) for one in source]
    if source is None or isinstance(source, str):
        return source
    source = source if getattr(source, "keywords", None) else getattr(source, "func", source)
    if isinstance(source, type) and source.__module__.startswith("tumatorch.nn."):
        return BUILT_IN + source.__name__
    source = getattr(source, "func", source)
    return getattr(source, "__name__", type(source).__name__)
