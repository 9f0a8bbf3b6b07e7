"""The settings of a decoder, and the named decoders as presets of them."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias, TypeGuard, Union

from tumatorch._checks import require_choice, require_integer, require_known_keys, require_number
from tumatorch._names import LAYER_SCALARS, MAX_SITES, MAX_USERS, ONSAGER_MODES, PARTS
from tumatorch.conf import read_presets
from tumatorch.errors import ConfigError

if TYPE_CHECKING:  # The command line reads this file before it loads torch.
    from torch import nn

    from tumatorch.system.scenario import Scenario

TRAINABLE = (*PARTS, *LAYER_SCALARS)
MODULE_KEYS = (*PARTS, "denoiser", "layer", "module", "classifier")
# These also take a list, with one entry for each layer.
_PER_LAYER_KEYS = ("denoiser", "layer")
ModuleSource: TypeAlias = Union["nn.Module", Callable[["Scenario"], "nn.Module"], None]
LayerSource: TypeAlias = Callable[..., "nn.Module"] | None

PRESETS = read_presets(
    "decoder",
    "centralized",
    "distributed",
    "amp_da",
    "learned",
    "joint",
    "distributed_joint",
    "neural",
)

_CHOICES = {
    "name": (*PRESETS, "own"),
    "onsager": ONSAGER_MODES,
    "kernels": ("fast", "static", "plain"),
    "conditioning": ("auto", "off"),
    "counts": ("known", "estimated"),
    "fronthaul": ("likelihoods", "energies"),
    "decision": ("map", "joint"),
    "rounding": ("round", "truncate"),
    "use_margin": (True, False),
    "use_map": (None, True, False),
    "share_layers": (True, False),
}
_INTEGER_RANGES = {"iterations": (1, 10_000), "samples": (1, 2**24), "seed": (0, 2**63)}
_OPTIONAL_INTEGER_RANGES = {
    "max_multiplicity": (1, MAX_USERS),
    "group_size": (1, MAX_SITES),
    "bits": (1, 16),
    "fine_samples": (1, 2**24),
    "fit_steps": (0, 10**7),
    "initial_users": (1, 100 * MAX_USERS),
    "initial_active_messages": (1, 100 * MAX_USERS),
}


@dataclass(frozen=True, kw_only=True)
class DecoderConfig:
    """The defaults are the paper's centralized decoder. The manual explains each field."""

    name: str = "centralized"
    iterations: int = 20
    samples: int = 500
    max_multiplicity: int | None = None
    onsager: str = "full"
    tolerance: float | None = None
    kernels: str = "fast"
    conditioning: str = "auto"
    seed: int = 0

    counts: str = "known"
    initial_users: int | None = None
    initial_active_messages: int | None = None

    group_size: int | None = None
    fronthaul: str = "likelihoods"
    bits: int | None = None
    decision: str = "map"
    use_margin: bool = False
    use_map: bool | None = None
    fine_samples: int | None = None
    rounding: str = "round"

    trainable: Sequence[str] = ()
    share_layers: bool = False
    popularity: ModuleSource = None
    multiplicity: ModuleSource = None
    density: ModuleSource = None
    denoiser: ModuleSource | Sequence[ModuleSource] = None
    layer: LayerSource | Sequence[LayerSource] = None
    module: ModuleSource = None

    fit_steps: int | None = None
    classifier: LayerSource = None

    def __post_init__(self) -> None:
        if self.module is not None:
            object.__setattr__(self, "name", "own")
        for key, choices in _CHOICES.items():
            require_choice(f"decoder.{key}", getattr(self, key), choices)
        for key, limits in (_INTEGER_RANGES | _OPTIONAL_INTEGER_RANGES).items():
            if key in _INTEGER_RANGES or getattr(self, key) is not None:
                require_integer(f"decoder.{key}", getattr(self, key), *limits)
                object.__setattr__(self, key, int(getattr(self, key)))
        if self.tolerance is not None:
            require_number("decoder.tolerance", self.tolerance, 0, 1)
        names = [self.trainable] if isinstance(self.trainable, str) else list(self.trainable or ())
        for name in names:
            require_choice("decoder.trainable", name, TRAINABLE)
        object.__setattr__(self, "trainable", tuple(names))
        self._check_modules()
        self._check_combinations()

    @classmethod
    def named(cls, preset: str, /, **changes: Any) -> "DecoderConfig":
        if preset == "own":  # As results label a decoder that a user wrote.
            return cls.from_dict({"name": preset, **changes})
        require_choice("decoder", preset, PRESETS)
        lists = [v for key in _PER_LAYER_KEYS if _is_list(v := changes.get(key))]
        changes = {"iterations": len(lists[0]), **changes} if lists and len(lists[0]) else changes
        return cls.from_dict({**PRESETS[preset], **changes})

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "DecoderConfig":
        require_known_keys("decoder", values, [field.name for field in dataclasses.fields(cls)])
        return cls(**values)

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain values. A user's module leaves only its name."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        names = {key: _name_of(values[key]) for key in MODULE_KEYS}
        return values | names | {"trainable": list(self.trainable)}

    def suited_to(self, scenario: "Scenario") -> "DecoderConfig":
        """These settings, with the counts estimated if the scenario leaves them open."""
        varying = scenario.traffic is not None and self.name != "amp_da"
        varying |= scenario.count_spread > 0 and self.name == "neural"
        return dataclasses.replace(self, counts="estimated") if varying else self

    @property
    def uplink(self) -> str:
        """The uplink that this decoder's blocks must come from."""
        return "inverted" if self.name == "amp_da" else "fading"

    def grouping(self, sites: int) -> tuple[int, int]:
        """The size and the number of the groups that ``sites`` access points form."""
        size = min(self.group_size or sites, sites)
        return size, -(-sites // size)

    def _check_modules(self) -> None:
        from torch import nn

        for key in MODULE_KEYS:
            sources = [getattr(self, key)]
            if key in _PER_LAYER_KEYS and _is_list(sources[0]):
                object.__setattr__(self, key, sources := tuple(sources[0]))  # type: ignore[assignment]
                if len(sources) != self.iterations:
                    raise ConfigError(
                        f"decoder.{key} lists {len(sources)} modules for decoder.iterations="
                        f"{self.iterations}. Give one for each layer, or a single one for all."
                    )
            if not all(source is None or callable(source) for source in sources):
                raise ConfigError(f"decoder.{key} must be a module, or in YAML have a _target_.")
            if key == "layer" and any(isinstance(source, nn.Module) for source in sources):
                raise ConfigError("decoder.layer takes a subclass of AMPLayer, not an instance.")

    def _check_combinations(self) -> None:
        for key in ("bits", "fine_samples"):
            if getattr(self, key) is not None and self.fronthaul != "energies":
                raise ConfigError(
                    f"decoder.{key} applies to energies, and this decoder's access points send "
                    "likelihoods. Set decoder.fronthaul=energies, or choose a joint decoder."
                )
        for key in ("initial_users", "initial_active_messages"):
            if getattr(self, key) is not None and self.counts != "estimated":
                raise ConfigError(f"decoder.{key} is a guess. Set decoder.counts=estimated too.")
        if self.rounding != "round" and self.name != "amp_da":
            raise ConfigError("decoder.rounding applies only to decoder=amp_da. Remove it.")
        self._check_neural()

    def _check_neural(self) -> None:
        if self.name != "neural":
            if self.classifier is not None:
                raise ConfigError("decoder.classifier applies only to decoder=neural. Remove it.")
            return
        unsuited = {
            "decoder.fronthaul=likelihoods": self.fronthaul != "energies",
            "decoder.fine_samples": self.fine_samples is not None,
            "the density": self.density is not None or "density" in self.trainable,
        }
        for what in (what for what, given in unsuited.items() if given):
            raise ConfigError(
                "decoder=neural scores energies by a classifier, which training fits to wherever "
                f"users stand. Leave out {what}."
            )


def _is_list(value: Any) -> TypeGuard[Sequence[Any]]:
    from torch import nn

    return isinstance(value, list | tuple | nn.ModuleList)


def _name_of(source: Any) -> Any:
    if isinstance(source, tuple):
        return [_name_of(one) for one in source]
    source = getattr(source, "func", source)
    return None if source is None else getattr(source, "__name__", type(source).__name__)
