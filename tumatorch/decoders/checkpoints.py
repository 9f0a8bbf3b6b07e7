"""Checkpoints: tensors and plain values only, with a format version and their config."""

import io
import os
import zipfile
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from tumatorch._names import LAYER_SCALARS, PARTS
from tumatorch.compat import keys as old_keys
from tumatorch.compat import trees as old_trees
from tumatorch.compat import weights as old_weights
from tumatorch.compat.weights import in_real_parts
from tumatorch.decoders import blueprints, parts, transfer
from tumatorch.decoders.base import Decoder
from tumatorch.decoders.build import assemble
from tumatorch.decoders.config import MODULE_KEYS, STAGE_KEYS, DecoderConfig, is_library, stage_list
from tumatorch.decoders.multisource import MultisourceDecoder
from tumatorch.decoders.payload import PayloadDecoder
from tumatorch.errors import CheckpointError, ConfigError, warn
from tumatorch.io.files import replacing, require_file, require_version
from tumatorch.nn import fingerprint
from tumatorch.nn.base import has_hooks
from tumatorch.system.scenario import Scenario, stored_layout
from tumatorch.system.scenario_checks import CODE_KEYS, CUSTOM

FORMAT_VERSION = 4
KEY = "tumatorch"
# A checkpoint has the layout and the seed themselves, and a key may choose another seed.
_FINGERPRINTS = (fingerprint.KEY, f"prior.{fingerprint.KEY}")


def describe(decoder: Decoder) -> dict[str, Any]:
    """What a checkpoint holds under ``KEY``."""
    keys, as_built = decoder.origin or (DecoderConfig(name="own").to_dict(), None)
    tree, positions, edited = blueprints.describe(decoder), None, False
    if isinstance(decoder, MultisourceDecoder):
        positions = decoder.prior._arguments()["positions"]
        kernels = keys["kernels"] if decoder._compiled else decoder.kernels
        keys = keys | {"kernels": kernels, "conditioning": decoder.conditioning}
        if edited := blueprints.describe_core(decoder) != as_built:
            own = {k: v for k, v in blueprints.own_classes(tree).items() if k in MODULE_KEYS}
            keys |= dict.fromkeys(MODULE_KEYS) | {"decision": "map"} | blueprints.keys(tree) | own
    weights = decoder.state_dict().items()
    return {
        "format_version": FORMAT_VERSION,
        "scenario": decoder.scenario.to_dict(),
        "decoder": keys | dict.fromkeys(STAGE_KEYS),
        "tree": tree,
        "edited": edited,
        "weights": {k: v.detach().cpu().clone() for k, v in weights if k not in _FINGERPRINTS},
        "sample_positions": None if positions is None else torch.as_tensor(positions),
        "codebook": None if decoder.codebook is None else decoder.codebook.clone(),
    }


def save_decoder(decoder: Decoder, path: str | os.PathLike[str]) -> None:
    """Write a checkpoint that :func:`load_decoder` and ``checkpoint=`` read.

    Examples:
        >>> scenario = tt.Scenario(rows=1, cols=1, blocklength=64, messages=32, snr_db=0)
        >>> tt.save_decoder(tt.build_decoder(scenario, iterations=5), "five.ckpt")
        >>> tt.load_decoder("five.ckpt").depth
        5
    """
    if not isinstance(decoder, Decoder):
        raise ConfigError(
            f"A {type(decoder).__name__} has no scenario to be saved with. Save "
            "build_decoder(scenario, module=yours)."
        )
    if any(map(has_hooks, decoder.modules())):
        warn("A checkpoint holds no code, so register this decoder's hooks again after loading.")
    write({KEY: describe(decoder)}, Path(path))


def write(content: Mapping[str, Any], path: Path) -> None:
    # By way of memory, since torch reports a full disk as an obscure RuntimeError.
    torch.save(content, buffer := io.BytesIO())
    with replacing(path) as scratch:
        scratch.write_bytes(buffer.getvalue())


@dataclass(frozen=True)
class Checkpoint:
    """A checkpoint's content, checked.

    Attributes:
        decoder: The keys that built it or, if it was ``edited`` since, that come nearest.
        tree: The modules that it holds.
        history: Only one that can be resumed has any.
    """

    path: Path
    scenario: dict[str, Any]
    decoder: dict[str, Any]
    weights: dict[str, Tensor]
    history: list[dict[str, float]]
    tree: dict[str, Any]
    sample_positions: Tensor | None
    edited: bool
    codebook: Tensor | None

    @classmethod
    def read(cls, path: Path) -> "Checkpoint":
        require_file(path, "checkpoint")
        damaged = CheckpointError(
            f"checkpoint={path} is damaged, or was not written by tumatorch. "
            "Use the best.ckpt or last.ckpt of a training run."
        )
        try:
            with zipfile.ZipFile(path) as archive:  # torch.load checks no size and no checksum.
                unpacked = sum(member.file_size for member in archive.infolist())
                if unpacked > 2 * path.stat().st_size or archive.testzip():
                    raise zipfile.BadZipFile
            content = torch.load(path, map_location="cpu", weights_only=True)[KEY]
            version = int(content["format_version"])
        except Exception as error:  # Damage shows as almost any exception of zip or pickle.
            raise damaged from error
        require_version(path, version, FORMAT_VERSION, CheckpointError)
        try:
            scenario = old_keys.upgrade_group("scenario", content["scenario"])
            decoder = old_keys.upgrade_group("decoder", content["decoder"])
            weights = old_weights.upgrade_checkpoint(content["weights"], version)
            history = list(content.get("history", []))
            tree = old_trees.upgrade_tree(content.get("tree"), decoder, weights)
            later = map(content.get, ("sample_positions", "edited", "codebook"))
            checkpoint = cls(path, scenario, decoder, weights, history, tree, *later)
            stored_layout(scenario)
            DecoderConfig.from_dict(checkpoint.library_keys)
            finite = all(bool(weight.isfinite().all()) for weight in weights.values())
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise damaged from error
        if not finite:
            raise CheckpointError(f"{checkpoint} holds NaN or infinity. Use an earlier one.")
        return checkpoint

    def __str__(self) -> str:
        return f"checkpoint={self.path}"

    @property
    def classifier(self) -> dict[str, Any] | None:
        """The node of its neural likelihood, if it has one."""
        nodes = blueprints.nodes(self.tree)
        return next((node for node in nodes if node["class"] == "NeuralLikelihood"), None)

    @property
    def library_keys(self) -> dict[str, Any]:
        """The stored keys, less those that name a user's code."""
        return {k: v for k, v in self.decoder.items() if k not in MODULE_KEYS or is_library(v)}

    def own_scenario(self) -> Scenario:
        for key in (key for key in CODE_KEYS if str(self.scenario[key]).startswith(CUSTOM)):
            what = f"{key.replace('_', ' ')} of your own"
            raise CheckpointError(f"{self.path} was trained with {what}. Pass its scenario.")
        return Scenario.from_dict(self.scenario)

    def config_for(self, name: str | None, settings: Mapping[str, Any]) -> DecoderConfig:
        """The settings of decoder ``name`` that have a place for these weights."""
        stored, own = self.library_keys, blueprints.own_classes(self.tree)
        is_own = "module" in own
        asked = DecoderConfig.named(name or stored["name"])
        if settings.get("module") is not None and not is_own:
            raise CheckpointError(
                f"{self} holds decoder={stored['name']}, not one of your own. "
                "Remove it, or train yours."
            )
        if name and asked.uplink != DecoderConfig.from_dict(stored).uplink:
            raise ConfigError(f"decoder={name} has no place for these weights. Remove checkpoint.")
        # A preset that only makes parts trainable stands for whatever was trained.
        same = is_own or asked.name == stored["name"] or bool(asked.trainable and not asked.layer)
        self._require_code(own, settings, {*MODULE_KEYS} - {*STAGE_KEYS} if same else PARTS)
        stages = {key: self._stages(key, settings.get(key)) for key in STAGE_KEYS}
        if not same:
            if self.classifier:
                warn(f"decoder={name} leaves out the classifier that {self} holds.")
            if "recurrent" in self.tree:
                warn(f"decoder={name} leaves out the recurrent prior that {self} holds.")
            kept = {"trainable": [part for part in PARTS if part in stored["trainable"]]}
            kept |= {key: stored[key] for key in (*PARTS, "use_map") if stored.get(key) is not None}
            kept |= {"map_error_db": stored["map_error_db"]} if stored["map_error_db"] else {}
            return DecoderConfig.named(asked.name, **kept | dict(settings) | stages)
        if any(settings.get(k, stored[k]) != stored[k] for k in ("iterations", "share_layers")):
            # Layer scalars still at the paper's values would only tie the number of layers down.
            moved = {_key_of(name) for name, weight in self.weights.items() if weight.any()}
            stored["trainable"] = [n for n in stored["trainable"] if n in (*PARTS, *moved)]
        if self.classifier:  # Its classes are fixed, whatever the load.
            prior = self.tree.get("prior", self.classifier)["arguments"]
            stored["max_multiplicity"] = (prior | self.classifier["arguments"])["max_multiplicity"]
        config = DecoderConfig.from_dict(stored | dict(settings) | stages)
        if not self.edited:
            config.check_keys(settings)
        return config

    def build(
        self,
        scenario: Scenario,
        config: DecoderConfig,
        dtype: torch.dtype = torch.float32,
        positions: Tensor | None = None,
        whole_parts: Mapping[str, Any] | None = None,
    ) -> Decoder:
        """The decoder of :meth:`config_for`'s ``config``, with these weights."""
        self._require_layout(scenario)
        given = {key for key in MODULE_KEYS if not is_library(config.to_dict()[key])}
        lacks_a_source = self.decoder.keys() - self.library_keys.keys() - given
        whole, wholes = config.name == self.decoder["name"], whole_parts or {}
        decoder: Decoder
        if "prior" in self.tree and whole and (self.edited or lacks_a_source):
            with torch.device("cpu"), torch.inference_mode(False):
                built = blueprints.rebuild(
                    self.tree, scenario, self._sources(scenario, config, wholes), dtype
                )
                kind = PayloadDecoder if config.family == "payload" else MultisourceDecoder
                decoder = kind(scenario, **built, **config.beside_parts())
            decoder.origin = config.to_dict(), None
        else:
            keys = ("samples", "fine_samples", "use_margin", "seed")
            if positions is None and all(getattr(config, key) == self.decoder[key] for key in keys):
                positions = self.sample_positions
            decoder = assemble(scenario, config, dtype, positions)
        if whole and "decoder" in self.tree:
            self._require_code(blueprints.own_classes(self.tree), wholes, ["decoder"])
        elif "decoder" in self.tree and "decoder" not in wholes:
            warn(f"decoder={config.name} leaves out {self.tree['decoder']['own']}, of {self}.")
        if "decoder" in wholes:
            decoder = _as_subclass(decoder, wholes["decoder"])
        self.restore(decoder, whole=whole)
        return decoder

    def restore(self, decoder: Decoder, *, whole: bool = True) -> None:
        """Load the weights. Unless ``whole``, only those of the prior, front end and checks."""
        self._require_layout(decoder.scenario)
        state, mend = decoder.state_dict(), "Use the modules and settings that it was trained with."
        shared = ("prior.parts.", *STAGE_KEYS)
        stored = {k: v for k, v in self.weights.items() if whole or k.startswith(shared)}
        stored = _renumbered(stored, state)
        droppable = (*LAYER_SCALARS, *self.decoder["trainable"])
        for name in (n for n in stored if n not in state and _key_of(n) not in droppable):
            raise CheckpointError(
                f"{self} holds {name}, for which this decoder has no place. {mend}"
            )
        for name, place in state.items():
            if name in stored and _form(held := in_real_parts(stored[name], place)) == _form(place):
                state[name] = held
            elif name in stored and ".scalars." in name:
                raise CheckpointError(
                    f"{self} has layers trained for decoder.iterations={self.decoder['iterations']}"
                    f" and decoder.share_layers={self.decoder['share_layers']}. Keep those, or "
                    "choose decoder=centralized to use its prior alone."
                )
            elif name in stored or self._should_hold(name, whole):
                raise CheckpointError(f"{self} has no {name} of shape {tuple(place.shape)}. {mend}")
        decoder.load_state_dict(state)
        if whole:
            decoder.remember_codebook(self.codebook)
        if whole and isinstance(decoder, MultisourceDecoder) and decoder.classifier is not None:
            use_map, learned = self.decoder["use_map"], bool(decoder.classifier.learned_blocks)
            transfer.warn_of_differences(
                str(self), self.scenario, decoder.scenario, use_map, learned
            )
            transfer.warn_of_load(str(self), decoder.prior)

    def _stages(self, key: str, given: Any) -> list[Any]:
        """The stored front end or checks, with a user's ``given`` again; or else a new list."""
        stored, listed = self.tree[key], [] if given is None else stage_list(key, given)
        own = [node for node in stored if isinstance(node, dict)]
        if given is None:
            self._require_code(blueprints.own_classes({key: stored}), {}, [key])
        elif not own or len(listed) != len(own) or any(map(is_library, listed)):
            return listed
        return [listed.pop(0) if isinstance(entry, dict) else entry for entry in stored]

    def _sources(
        self, scenario: Scenario, config: DecoderConfig, wholes: Mapping
    ) -> dict[str, Any]:
        """What builds the tree again: a user's modules, and the arguments that keys change."""
        tree = {key: node for key, node in self.tree.items() if key not in (*STAGE_KEYS, "decoder")}
        own = blueprints.own_classes(tree)
        sources = {key: getattr(config, key) for key in own.keys() & MODULE_KEYS} | dict(wholes)
        self._require_code(own, sources, own)
        before = DecoderConfig.from_dict(self.library_keys)
        free = {*own, *config.beside_parts()}
        free |= {"max_multiplicity"} if self.classifier else set()
        held = {name for node in blueprints.nodes(tree) for name in node["arguments"]}
        for key, value in vars(config).items():
            if key in free or value in (vars(before)[key], vars(before.suited_to(scenario))[key]):
                continue
            if key not in held.intersection(blueprints.ARGUMENT_KEYS):
                raise CheckpointError(
                    f"{self} holds modules that were put together by hand. decoder.{key} does not "
                    "apply to them: remove it, and change what is loaded."
                )
            sources[key] = value
        return sources

    def _require_code(self, classes: Mapping, settings: Mapping, keys: Collection[str]) -> None:
        """Refuse ``settings`` that leave out any of a user's ``classes`` under these ``keys``."""
        for key in (key for key in classes if key in keys and is_library(settings.get(key))):
            place, mend = f"decoder.{key}", "set that key again"
            if key == "decoder":
                place, mend = "its class", "give that to load_decoder as decoder="
            raise CheckpointError(
                f"{self} was trained with {classes[key]} as {place}. A checkpoint holds no code, "
                f"so {mend}."
            )

    def _should_hold(self, name: str, whole: bool) -> bool:
        """Whether the part that weight ``name`` belongs to was in the decoder that was saved."""
        key = _key_of(name)
        held = {*self.decoder["trainable"], *blueprints.own_classes(self.tree)}
        saved = key in held or (key == "likelihood" and self.classifier is not None)
        return saved and (whole or key in PARTS)

    def _require_layout(self, scenario: Scenario) -> None:
        trained = stored_layout(self.scenario)
        ours, theirs = fingerprint.layout(scenario), fingerprint.layout(trained)
        if differing := [key for key in ours if ours[key] != theirs[key]]:
            raise CheckpointError(
                f"{self} was made for another layout: the {', '.join(differing)} "
                f"differ. It has {trained.zone_count} zones, {trained.site_count} access points "
                f"with {trained.antennas} antennas, and {trained.messages} messages. Set the "
                "scenario to match, or train again."
            )


def _as_subclass(decoder: Decoder, source: Any) -> Decoder:
    """A user's subclass of decoder, or its instance, with the parts of ``decoder``."""
    own, held = source, dict(decoder.named_children())
    if not isinstance(source, nn.Module):
        offered = parts.facts(decoder.scenario) | {"scenario": decoder.scenario}
        offered |= {name: part for name, part in held.items() if name not in STAGE_KEYS}
        own = parts.construct(source, offered | {"dtype": decoder.anchor.dtype}, key="decoder=")
    if not isinstance(own, Decoder):
        raise ConfigError(f"decoder= gave a {type(own).__name__}. Subclass tt.MultisourceDecoder.")
    settings = {
        key: vars(decoder)[key] for key in ("kernels", "conditioning") if key in vars(decoder)
    }
    if own is not source:
        for name, value in (held | settings | {"origin": decoder.origin}).items():
            setattr(own, name, value)
    return own


def _renumbered(stored: dict[str, Tensor], state: Mapping[str, Any]) -> dict[str, Tensor]:
    """With each stage's weights at its place today, since a release may add stages before it."""

    def stage_of(name: str) -> str:
        return ".".join(name.split(".")[:2])

    places: dict[str, str] = {}
    for key in STAGE_KEYS:
        then, now = (
            {stage_of(x): None for x in names if x.startswith(f"{key}.")}
            for names in (stored, state)
        )
        places |= dict(zip(then, now, strict=True)) if len(then) == len(now) else {}
    return {
        name.replace(stage_of(name), places.get(stage_of(name), stage_of(name)), 1): x
        for name, x in stored.items()
    }


def _form(weight: Tensor) -> tuple[Any, ...]:
    return weight.shape, weight.is_complex()


def _key_of(name: str) -> str:
    """The key, or the entry of ``trainable``, that gives a decoder the weight ``name``."""
    path = name.split(".")
    if path[:2] == ["prior", "parts"] or path[3:4] == ["scalars"]:
        return path[2] if path[0] == "prior" else path[4]
    if path[0] == "network":
        return "denoiser" if path[3:4] == ["denoiser"] else "layer"
    return "likelihood" if path[1:2] in (["likelihood"], ["user_gains"]) else path[0]
