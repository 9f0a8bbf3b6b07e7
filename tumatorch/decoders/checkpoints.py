"""Checkpoints: tensors and plain values only, with a format version and their config."""

import io
import os
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from tumatorch._names import LAYER_SCALARS, PARTS
from tumatorch.compat import keys as old_keys
from tumatorch.decoders.base import Decoder
from tumatorch.decoders.build import assemble, needs_fit
from tumatorch.decoders.config import MODULE_KEYS, DecoderConfig
from tumatorch.decoders.neural.decoder import NeuralDecoder
from tumatorch.decoders.neural.transfer import warn_of_differences
from tumatorch.errors import CheckpointError, ConfigError, warn
from tumatorch.io.files import replacing, require_file, require_version
from tumatorch.system.scenario import Scenario, stored_layout
from tumatorch.system.scenario_checks import CODE_KEYS, CUSTOM

FORMAT_VERSION = 2
KEY = "tumatorch"
# Stored names are kept apart from attribute paths, so that the modules may be rearranged.
_STORED_PREFIXES = {
    "prior.parts.": "prior.",
    "network.layers.0.scalars.": "layer.",
    "network.layers.0.denoiser.module.": "denoiser.",
    "fusion.likelihood.": "likelihood.",
}


def describe(decoder: Decoder) -> dict[str, Any]:
    """What a checkpoint holds under ``KEY``."""
    return {
        "format_version": FORMAT_VERSION,
        "scenario": decoder.scenario.to_dict(),
        "decoder": decoder.config.to_dict(),
        "weights": {_stored(k): v.detach().cpu().clone() for k, v in decoder.state_dict().items()},
        "sample_positions": getattr(decoder, "sample_positions", None),
    }


def _stored(name: str) -> str:
    prefix = next((prefix for prefix in _STORED_PREFIXES if name.startswith(prefix)), "")
    return _STORED_PREFIXES.get(prefix, "") + name.removeprefix(prefix)


def save_decoder(decoder: Decoder, path: str | os.PathLike[str]) -> None:
    """Write a checkpoint that :func:`load_decoder` and ``checkpoint=`` read."""
    if not isinstance(decoder, Decoder):
        raise ConfigError(
            f"A {type(decoder).__name__} has no scenario to be saved with. Save "
            "build_decoder(scenario, module=yours)."
        )
    write({KEY: describe(decoder)}, Path(path))


def write(content: Mapping[str, Any], path: Path) -> None:
    # By way of memory, since torch reports a full disk as an obscure RuntimeError.
    torch.save(content, buffer := io.BytesIO())
    with replacing(path) as scratch:
        scratch.write_bytes(buffer.getvalue())


def load_decoder(
    path: str | os.PathLike[str],
    scenario: Scenario | None = None,
    name: str | None = None,
    *,
    dtype: torch.dtype = torch.float32,
    **settings: Any,
) -> Decoder:
    """A trained decoder, on the CPU, with its parameters frozen.

    Args:
        path: A checkpoint.
        scenario: By default the one trained on. Its zones, sites, antennas and messages must be
            the same; SNR, blocklength and counts are free.
        name: By default the decoder trained. Any other takes just the learned prior.
        dtype: ``torch.float32`` or ``torch.float64``.
        settings: Any ``decoder.`` key. Modules of your own must be given again here. One that
            you give as an instance takes the stored weights, and is left unfrozen.
    """
    checkpoint = Checkpoint.read(Path(path))
    for key in CODE_KEYS if scenario is None else ():
        if str(checkpoint.scenario[key]).startswith(CUSTOM):
            raise CheckpointError(
                f"{path} was trained with a {key.replace('_', ' ')} of your own. Pass its scenario."
            )
    scenario = scenario or Scenario.from_dict(checkpoint.scenario)
    positions = settings.pop("sample_positions", None)
    config = checkpoint.config_for(name, settings)
    positions = checkpoint.positions_for(config) if positions is None else positions
    decoder = assemble(scenario, config, dtype, positions)
    checkpoint.restore(decoder)
    if not checkpoint.is_neural and needs_fit(decoder):
        decoder.fit()
    given = [one for source in settings.values() for one in _as_list(source)]
    callers = nn.ModuleList(one for one in given if isinstance(one, nn.Module))
    for parameter in set(decoder.parameters()) - set(callers.parameters()):
        parameter.requires_grad_(False)
    return decoder.eval()


def _as_list(source: Any) -> list[Any]:
    return list(source) if isinstance(source, list | tuple) else [source]


@dataclass(frozen=True)
class Checkpoint:
    """A checkpoint's content, checked. Only one that can be resumed has a ``history``."""

    path: Path
    scenario: dict[str, Any]
    decoder: dict[str, Any]
    weights: dict[str, Tensor]
    history: list[dict[str, float]]
    sample_positions: Tensor | None = None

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
            scenario, decoder, weights = (
                old_keys.upgrade_group(k, content[k]) for k in ("scenario", "decoder", "weights")
            )
            history, positions = list(content.get("history", [])), content.get("sample_positions")
            checkpoint = cls(path, scenario, decoder, weights, history, positions)
            stored_layout(scenario)
            DecoderConfig.from_dict(checkpoint.decoder | dict.fromkeys(MODULE_KEYS))
            finite = all(bool(weight.isfinite().all()) for weight in checkpoint.weights.values())
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise damaged from error
        if not finite:
            raise CheckpointError(f"checkpoint={path} holds NaN or infinity. Use an earlier one.")
        return checkpoint

    @property
    def is_neural(self) -> bool:
        return bool(self.decoder["name"] == "neural")

    def config_for(
        self, name: str | None, settings: Mapping[str, Any], *, training: bool = False
    ) -> DecoderConfig:
        """The settings of decoder ``name`` that have a place for these weights."""
        stored = {key: value for key, value in self.decoder.items() if key not in MODULE_KEYS}
        same = name in (None, stored["name"], "learned") or bool(self.decoder["module"])
        if settings.get("module") is not None and not self.decoder["module"]:
            raise CheckpointError(
                f"checkpoint={self.path} holds decoder={stored['name']}, not one of your own. "
                "Remove it, or train yours."
            )
        if name == "amp_da":
            raise ConfigError("decoder=amp_da has nothing to learn. Remove checkpoint.")
        for key in MODULE_KEYS if same else PARTS:
            if self.decoder.get(key) and settings.get(key) is None:
                raise CheckpointError(
                    f"checkpoint={self.path} was trained with {self.decoder[key]} as "
                    f"decoder.{key}. "
                    "A checkpoint holds no code, so set that key again."
                )
        # Layer scalars still at the paper's values would only tie the number of layers down.
        moved = [
            s
            for s in LAYER_SCALARS
            if s in stored["trainable"] and (training or self._has_moved(s))
        ]
        trainable = [part for part in PARTS if part in stored["trainable"]] + (
            moved if same else []
        )
        if self.is_neural and same:  # Its classes are fixed, whatever the load.
            stored["max_multiplicity"] = self._classes() - 1
        elif self.is_neural:
            warn(f"decoder={name} leaves out the classifier that checkpoint={self.path} holds.")
        if same or name is None:
            return DecoderConfig.from_dict({**stored, "trainable": trainable, **settings})
        kept = {"trainable": trainable, "use_map": stored["use_map"]}
        return DecoderConfig.named(name, **{**kept, **settings})

    def positions_for(self, config: DecoderConfig) -> Tensor | None:
        """The stored ``sample_positions``, unless ``config`` asks for samples of another kind."""
        keys = ("samples", "fine_samples", "use_margin", "seed")
        same = all(getattr(config, key) == self.decoder[key] for key in keys)
        return self.sample_positions if same else None

    def restore(self, decoder: Decoder) -> None:
        """Load into ``decoder`` every weight that it has a place for."""
        self._require_layout(decoder.scenario)
        state = decoder.state_dict()
        for name, place in state.items():
            weight = self.weights.get(_stored(name))
            if weight is not None and weight.shape == place.shape:
                state[name] = weight
            elif weight is not None and _stored(name).startswith("layer."):
                raise CheckpointError(
                    f"checkpoint={self.path} has layers trained for decoder.iterations="
                    f"{self.decoder['iterations']} and decoder.share_layers="
                    f"{self.decoder['share_layers']}. Keep those, or choose decoder=centralized "
                    "to use its prior alone."
                )
            elif weight is not None or self._should_hold(_stored(name)):
                raise CheckpointError(
                    f"checkpoint={self.path} has no {_stored(name)} of shape {tuple(place.shape)}. "
                    "Use the modules and settings that it was trained with."
                )
        decoder.load_state_dict(state)
        if self.is_neural and isinstance(decoder, NeuralDecoder):
            name = f"checkpoint={self.path}"
            warn_of_differences(name, self.scenario, self.decoder["use_map"], decoder)

    def _classes(self) -> int:
        if "likelihood.log_shares" not in self.weights:
            raise CheckpointError(f"checkpoint={self.path} has lost its classifier. Train again.")
        return self.weights["likelihood.log_shares"].shape[-1]

    def _has_moved(self, scalar: str) -> bool:
        names = (f"layer.{scalar}", f".scalars.{scalar}")
        return any(weight.any() for name, weight in self.weights.items() if name.endswith(names))

    def _should_hold(self, name: str) -> bool:
        """Whether the part that weight ``name`` belongs to was in the decoder that was saved."""
        if name.startswith("likelihood.") or "." not in name:
            return self.is_neural
        kind, part = name.split(".")[:2]
        if kind == "module":
            return True
        if kind == "network":
            part = name.rpartition(".")[2] if ".scalars." in name else "layer"
        part = "denoiser" if "denoiser" in name.split(".") else part
        return bool(self.decoder.get(part)) or part in self.decoder["trainable"]

    def _require_layout(self, scenario: Scenario) -> None:
        trained = stored_layout(self.scenario)
        sites = trained.site_positions, scenario.site_positions
        agreement = {
            "zones": trained.zone_outlines == scenario.zone_outlines,
            "sites": sites[0].shape == sites[1].shape and torch.allclose(*sites, atol=1e-3),
            "antennas": trained.antennas == scenario.antennas,
            "messages": trained.messages == scenario.messages,
        }
        if differing := [key for key, agrees in agreement.items() if not agrees]:
            raise CheckpointError(
                f"checkpoint={self.path} was made for another layout: the {', '.join(differing)} "
                f"differ. It has {trained.zone_count} zones, {trained.site_count} access points "
                f"with {trained.antennas} antennas, and {trained.messages} messages. Set the "
                "scenario to match, or train again."
            )
