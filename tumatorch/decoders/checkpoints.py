"""Checkpoints: tensors and plain values only, with a format version and their config."""

import io
import os
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from tumatorch._names import LAYER_SCALARS, PARTS
from tumatorch.compat import keys as old_keys
from tumatorch.compat import weights as old_weights
from tumatorch.decoders import blueprints, transfer
from tumatorch.decoders.base import Decoder
from tumatorch.decoders.build import assemble
from tumatorch.decoders.config import MODULE_KEYS, DecoderConfig, is_library
from tumatorch.decoders.multisource import MultisourceDecoder
from tumatorch.errors import CheckpointError, ConfigError, warn
from tumatorch.io.files import replacing, require_file, require_version
from tumatorch.nn import fingerprint
from tumatorch.system.scenario import Scenario, stored_layout
from tumatorch.system.scenario_checks import CODE_KEYS, CUSTOM

FORMAT_VERSION = 3
KEY = "tumatorch"


def describe(decoder: Decoder) -> dict[str, Any]:
    """What a checkpoint holds under ``KEY``."""
    keys, as_built = decoder.origin or (DecoderConfig(name="own").to_dict(), None)
    tree = positions = None
    if isinstance(decoder, MultisourceDecoder):
        tree, positions = blueprints.describe(decoder), decoder.prior._arguments()["positions"]
        kernels = keys["kernels"] if decoder._compiled else decoder.kernels
        keys = keys | {"kernels": kernels, "conditioning": decoder.conditioning}
        if tree != as_built:
            own = {k: v for k, v in blueprints.own_classes(tree).items() if k in MODULE_KEYS}
            keys |= dict.fromkeys(MODULE_KEYS) | {"decision": "map"} | blueprints.keys(tree) | own
    weights = decoder.state_dict().items()
    return {
        "format_version": FORMAT_VERSION,
        "scenario": decoder.scenario.to_dict(),
        "decoder": keys,
        "tree": tree,
        "edited": tree != as_built,
        "weights": {k: v.detach().cpu().clone() for k, v in weights if not _is_fingerprint(k)},
        "sample_positions": None if positions is None else torch.as_tensor(positions),
        "codebook": None if decoder.codebook is None else decoder.codebook.clone(),
    }


def _is_fingerprint(name: str) -> bool:
    """A checkpoint has the layout and the seed themselves, and a key may choose another seed."""
    return name in (fingerprint.KEY, f"prior.{fingerprint.KEY}")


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
    if not type(decoder).__module__.startswith("tumatorch."):
        raise ConfigError(
            f"A checkpoint holds no code, so a {type(decoder).__name__} would come back as its "
            "base class. Put your changes into its parts, or save its state_dict."
        )
    if any(module._forward_hooks or module._forward_pre_hooks for module in decoder.modules()):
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
        tree: The blueprint of its modules.
        history: Only one that can be resumed has any.
    """

    path: Path
    scenario: dict[str, Any]
    decoder: dict[str, Any]
    weights: dict[str, Tensor]
    history: list[dict[str, float]]
    sample_positions: Tensor | None
    tree: dict[str, Any] | None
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
            scenario, decoder = (
                old_keys.upgrade_group(k, content[k]) for k in ("scenario", "decoder")
            )
            weights = old_weights.upgrade_checkpoint(content["weights"], version)
            later = map(content.get, ("sample_positions", "tree", "edited", "codebook"))
            checkpoint = cls(
                path, scenario, decoder, weights, list(content.get("history", [])), *later
            )
            stored_layout(scenario)
            DecoderConfig.from_dict(checkpoint.library_keys)
            finite = all(bool(weight.isfinite().all()) for weight in checkpoint.weights.values())
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise damaged from error
        if not finite:
            raise CheckpointError(f"checkpoint={path} holds NaN or infinity. Use an earlier one.")
        return checkpoint

    @property
    def has_classifier(self) -> bool:
        return DecoderConfig.from_dict(self.library_keys).has_classifier

    @property
    def library_keys(self) -> dict[str, Any]:
        """The stored keys, less those that name a user's code."""
        return {k: v for k, v in self.decoder.items() if k not in MODULE_KEYS or is_library(v)}

    def own_scenario(self) -> Scenario:
        for key in (key for key in CODE_KEYS if str(self.scenario[key]).startswith(CUSTOM)):
            raise CheckpointError(
                f"{self.path} was trained with a {key.replace('_', ' ')} of your own. Pass its "
                "scenario."
            )
        return Scenario.from_dict(self.scenario)

    def config_for(self, name: str | None, settings: Mapping[str, Any]) -> DecoderConfig:
        """The settings of decoder ``name`` that have a place for these weights."""
        stored, is_own = self.library_keys, bool(self.decoder["module"])
        asked = DecoderConfig.named(name or stored["name"])
        if settings.get("module") is not None and not is_own:
            raise CheckpointError(
                f"checkpoint={self.path} holds decoder={stored['name']}, not one of your own. "
                "Remove it, or train yours."
            )
        if name and asked.uplink != DecoderConfig.from_dict(stored).uplink:
            raise ConfigError(f"decoder={name} has no place for these weights. Remove checkpoint.")
        # A preset that only makes parts trainable stands for whatever was trained.
        same = is_own or asked.name == stored["name"] or bool(asked.trainable and not asked.layer)
        own = {key: value for key, value in self.decoder.items() if key not in stored}
        needed = blueprints.own_classes(self.tree) if self.tree and same else own
        self._require_code(
            {k: v for k, v in needed.items() if k in (MODULE_KEYS if same else PARTS)}, settings
        )
        if not same:
            if self.has_classifier:
                warn(f"decoder={name} leaves out the classifier that checkpoint={self.path} holds.")
            kept = {"trainable": [part for part in PARTS if part in stored["trainable"]]}
            kept |= {key: stored[key] for key in (*PARTS, "use_map") if stored.get(key) is not None}
            return DecoderConfig.named(asked.name, **kept | dict(settings))
        if any(
            settings.get(key, stored[key]) != stored[key] for key in ("iterations", "share_layers")
        ):
            # Layer scalars still at the paper's values would only tie the number of layers down.
            stored["trainable"] = [
                n for n in stored["trainable"] if n in PARTS or self._has_moved(n)
            ]
        if self.has_classifier:  # Its classes are fixed, whatever the load.
            stored["max_multiplicity"] = self._classes() - 1
        config = DecoderConfig.from_dict(stored | dict(settings))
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
        if self.tree and config.name == self.decoder["name"] and (self.edited or lacks_a_source):
            decoder = self._from_tree(scenario, config, dtype, whole_parts or {})
        else:
            keys = ("samples", "fine_samples", "use_margin", "seed")
            if positions is None and all(getattr(config, key) == self.decoder[key] for key in keys):
                positions = self.sample_positions
            decoder = assemble(scenario, config, dtype, positions)
        self.restore(decoder, whole=config.name == self.decoder["name"])
        return decoder

    def restore(self, decoder: Decoder, *, whole: bool = True) -> None:
        """Load the weights. Unless ``whole``, the decoder is another and takes only the prior's."""
        self._require_layout(decoder.scenario)
        state = decoder.state_dict()
        stored = {k: v for k, v in self.weights.items() if whole or k.startswith("prior.parts.")}
        for name in (name for name in stored | state if not _is_fingerprint(name)):
            weight, place = stored.get(name), state.get(name)
            if weight is not None and place is not None and _form(weight) == _form(place):
                state[name] = weight
            elif weight is not None and place is not None and ".scalars." in name:
                raise CheckpointError(
                    f"checkpoint={self.path} has layers trained for decoder.iterations="
                    f"{self.decoder['iterations']} and decoder.share_layers="
                    f"{self.decoder['share_layers']}. Keep those, or choose decoder=centralized "
                    "to use its prior alone."
                )
            elif place is not None and (weight is not None or self._should_hold(name, whole)):
                raise CheckpointError(
                    f"checkpoint={self.path} has no {name} of shape {tuple(place.shape)}. Use the "
                    "modules and settings that it was trained with."
                )
            elif place is None and _key_of(name) not in (
                *LAYER_SCALARS,
                *self.decoder["trainable"],
            ):
                raise CheckpointError(
                    f"checkpoint={self.path} holds {name}, for which this decoder has no place. "
                    "Use the modules and settings that it was trained with."
                )
        decoder.load_state_dict(state)
        if whole:
            decoder.remember_codebook(self.codebook)
        if whole and isinstance(decoder, MultisourceDecoder) and decoder.classifier is not None:
            label, learned = f"checkpoint={self.path}", bool(decoder.classifier.learned_blocks)
            transfer.warn_of_differences(
                label, self.scenario, decoder.scenario, self.decoder["use_map"], learned
            )
            transfer.warn_of_load(label, decoder.prior)

    def _from_tree(
        self,
        scenario: Scenario,
        config: DecoderConfig,
        dtype: torch.dtype,
        given: Mapping[str, Any],
    ) -> Decoder:
        assert self.tree is not None
        own, speed = blueprints.own_classes(self.tree), ("kernels", "conditioning")
        settings = {key: getattr(config, key) for key in own.keys() & MODULE_KEYS} | dict(given)
        self._require_code(own, settings)
        before = DecoderConfig.from_dict(self.library_keys)
        held = {name for node in blueprints.nodes(self.tree) for name in node["arguments"]}
        for key, value in vars(config).items():
            fixed = key == "max_multiplicity" and self.has_classifier
            if (
                key in (*own, *speed)
                or fixed
                or value in (getattr(before, key), getattr(before.suited_to(scenario), key))
            ):
                continue
            if key not in held.intersection(blueprints.ARGUMENT_KEYS):
                raise CheckpointError(
                    f"checkpoint={self.path} holds modules that were put together by hand. "
                    f"decoder.{key} does not apply to them: remove it, and change what is loaded."
                )
            settings[key] = value
        with torch.device("cpu"), torch.inference_mode(False):
            built = blueprints.rebuild(self.tree, scenario, settings, dtype)
            decoder = MultisourceDecoder(
                scenario, *built, **{key: getattr(config, key) for key in speed}
            )
        decoder.origin = config.to_dict(), None
        return decoder

    def _require_code(self, classes: Mapping[str, Any], settings: Mapping[str, Any]) -> None:
        for key in (key for key in classes if is_library(settings.get(key))):
            raise CheckpointError(
                f"checkpoint={self.path} was trained with {classes[key]} as decoder.{key}. "
                "A checkpoint holds no code, so set that key again."
            )

    def _classes(self) -> int:
        for name in (name for name in self.weights if name.endswith(".log_shares")):
            return self.weights[name].shape[-1]
        raise CheckpointError(f"checkpoint={self.path} has lost its classifier. Train again.")

    def _has_moved(self, scalar: str) -> bool:
        return any(weight.any() for name, weight in self.weights.items() if _key_of(name) == scalar)

    def _should_hold(self, name: str, whole: bool) -> bool:
        """Whether the part that weight ``name`` belongs to was in the decoder that was saved."""
        key = _key_of(name)
        saved = key in self.decoder["trainable"] or self.decoder.get(key) not in (
            None,
            "map",
            "joint",
        )
        return saved and (whole or key in PARTS)

    def _require_layout(self, scenario: Scenario) -> None:
        trained = stored_layout(self.scenario)
        ours, theirs = fingerprint.layout(scenario), fingerprint.layout(trained)
        if differing := [key for key in ours if ours[key] != theirs[key]]:
            raise CheckpointError(
                f"checkpoint={self.path} was made for another layout: the {', '.join(differing)} "
                f"differ. It has {trained.zone_count} zones, {trained.site_count} access points "
                f"with {trained.antennas} antennas, and {trained.messages} messages. Set the "
                "scenario to match, or train again."
            )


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
