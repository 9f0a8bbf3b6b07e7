"""Turns a composed config into the library's objects, reading the files that it names."""

import contextlib
import functools
import inspect
import sys
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.errors import InstantiationException
from hydra.utils import get_object, instantiate

from tumatorch._checks import require_choice
from tumatorch.cli.overrides import PATH_KEYS, key_of
from tumatorch.cli.user_configs import PRESETS
from tumatorch.decoders.checkpoints import Checkpoint
from tumatorch.decoders.config import MODULE_KEYS, DecoderConfig, require_knowable_counts
from tumatorch.decoders.inputs import check_signal_shapes
from tumatorch.devices import resolve_device
from tumatorch.errors import ConfigError, DataError, warn
from tumatorch.evaluation.setup import Setup
from tumatorch.io.codebook_files import CodebookFile, read_codebook_file
from tumatorch.io.files import fingerprint
from tumatorch.io.layouts import read_sites, read_zones
from tumatorch.io.places import Places
from tumatorch.io.references import names_file
from tumatorch.runs.folders import flatten
from tumatorch.system.captures import Capture
from tumatorch.system.payloads import PayloadCode
from tumatorch.system.scenario import Scenario
from tumatorch.system.scenario_checks import CODE_KEYS, SIZE_KEYS, FrameWarning
from tumatorch.training.config import FACTORY_KEYS, FUNCTION_KEYS, OBJECT_KEYS, TrainerConfig


@dataclass(frozen=True)
class Job:
    """One command's resolved config.

    Attributes:
        given: The keys and groups that the user set, which outrank a file's stored settings.
        scenario_name: The chosen scenario preset or file.
        code: The digests of the user's code that the config names.
    """

    config: dict[str, Any]
    folder: Path
    given: frozenset[str]
    scenario_name: str
    code: dict[str, dict[str, str]]

    def input_path(self, what: str) -> Path:
        if self.config["input"] is None:
            raise ConfigError(f"input is not set. Add input={what}.")
        return Path(self.config["input"]).expanduser()

    def trials(self, default: int) -> int:
        return default if self.config["trials"] is None else int(self.config["trials"])

    @contextlib.contextmanager
    def capture(self) -> Iterator[Capture]:
        """The input, with its axes settled by the scenario's layout."""
        codebook = self.codebook.matrix if self.codebook else None
        path, is_long = self.input_path("FILE, a capture"), self.config["scenario"]["payload_bits"]
        with Capture(path, codebook, self._arrays, has_payloads=bool(is_long)) as capture:
            values, layout = self._layout(self.scenario_values(capture))
            if capture.has_payloads:
                capture.adopt(PayloadCode(Scenario.from_dict(values)))
            columns = layout.site_count * layout.antennas if self._uplink == "fading" else 1
            capture.fit(columns, layout.zone_count, layout.antennas, layout.subcarriers)
            yield capture

    @property
    def _uplink(self) -> str:
        return DecoderConfig(family=self.config["decoder"]["family"]).uplink

    @cached_property
    def _arrays(self) -> dict[str, Any]:
        chosen = _only_set(self.config["arrays"])
        require_choice("arrays.trials_axis", chosen.get("trials_axis", "first"), ("first", "last"))
        if chosen and self.config["input"] is None and "scenario.codebook" not in self._files:
            raise ConfigError(
                f"arrays.{next(iter(chosen))} is set, but no file of arrays is. Add input=FILE or "
                "scenario.codebook=FILE."
            )
        return chosen

    @cached_property
    def tables(self) -> dict[str, Places]:
        """The sites and the zones, for those that come from files."""
        tables = {}
        for key, reader in (("sites", read_sites), ("zones", read_zones)):
            path = self._files.get(f"scenario.{key}")
            chosen = _only_set(self.config["columns"][key])
            if path is not None:
                tables[key] = reader(Path(path).expanduser(), chosen)
            elif chosen:
                raise ConfigError(
                    f"columns.{key}.{next(iter(chosen))} is set, but there is no table. Add "
                    f"scenario.{key}=FILE."
                )
        return tables

    def _names(self, capture: Capture | None) -> dict[str, list[str]]:
        """What the user calls the sites and the zones."""
        stored = {} if capture is None else capture.names
        kept = {key: names for key, names in stored.items() if f"scenario.{key}" not in self.given}
        return _only_set(kept | {key: table.names for key, table in self.tables.items()})

    @cached_property
    def codebook(self) -> CodebookFile | None:
        """That of ``scenario.codebook``, if it names a file."""
        path = self._files.get("scenario.codebook")
        subcarriers = self.config["scenario"]["subcarriers"]
        return None if path is None else read_codebook_file(Path(path), self._arrays, subcarriers)

    @cached_property
    def _files(self) -> dict[str, str]:
        """The files that the config names, by key."""
        flat = flatten(self.config)
        files = {k: flat[k] for k in PATH_KEYS if k != "out" and isinstance(flat.get(k), str)}
        if not names_file(files["scenario.codebook"]):
            del files["scenario.codebook"]
        return files

    def setup(self, capture: Capture | None = None, *, training: bool = False) -> Setup:
        config = self.config
        require_choice("precision", config["precision"], (32, 64))
        if capture is None and config["input"] is not None:
            raise ConfigError(
                "input is for decode, train and plot. To score a capture, use decode."
            )
        if training and config["compile"]:
            warn("compile has no effect on train. It is for evaluate and decode.")
        device = resolve_device(config["device"])
        values = self.scenario_values(capture)
        scenario = self._scenario(values, capture)
        if "decoder.counts" in self.given:
            require_knowable_counts(scenario, config["decoder"]["counts"])
        path = config["checkpoint"]
        checkpoint = None if path is None else Checkpoint.read(Path(path).expanduser())
        inputs = {
            "modules": {k: v for k, v in (config["decoder"] | values).items() if _names_code(v)},
            "code": self.code,
            "files": self._files,
            "arrays": self._arrays,
            "names": self._names(capture),
            "codebook": self.codebook and fingerprint(self.codebook.path),
            "checkpoint": checkpoint and fingerprint(checkpoint.path),
        }
        return Setup(
            scenario=scenario,
            decoder=self._decoder(checkpoint),
            seed=config["seed"],
            device=device,
            dtype=torch.float32 if config["precision"] == 32 else torch.float64,
            checkpoint=checkpoint,
            batch_size=config["batch_size"],
            memory_gib=config["memory_gib"],
            compile=config["compile"] and not training,
            progress=config["progress"],
            inputs={key: value for key, value in inputs.items() if value},
            scenario_name=self.scenario_name,
        )

    def trainer(self) -> TrainerConfig:
        values = self.config["trainer"]
        built = {k: _built(f"trainer.{k}", values[k], k in FACTORY_KEYS) for k in OBJECT_KEYS}
        return TrainerConfig(**values | built)

    def _changed(self, group: str, defaults: Mapping[str, Any]) -> dict[str, Any]:
        items = self.config[group].items()
        return {k: v for k, v in items if v != defaults[k] or f"{group}.{k}" in self.given}

    def scenario_values(self, capture: Capture | None) -> dict[str, Any]:
        """The scenario's keys: those that the user set, over those that a capture stores."""
        values = dict(self.config["scenario"])
        if capture is None or capture.scenario is None:
            return self._with_one_noise(values)
        changed = self._changed("scenario", Scenario().to_dict())
        if "scenario" in self.given:
            changed |= {key: values[key] for key in PRESETS["scenario"].get(self.scenario_name, ())}
        stored = dict(capture.scenario)
        if stored.get("sites") and "sites" in capture.names:  # A map's columns are matched by them.
            stored["sites"] = Places(map(tuple, stored["sites"]), capture.names["sites"])
        return self._with_one_noise(stored | changed)

    def _with_one_noise(self, values: dict[str, Any]) -> dict[str, Any]:
        """With one key for the noise. A typed key outranks a file's, and that a capture's."""
        if values.get("noise_power") is None:
            return values
        typed = {
            *map(key_of, HydraConfig.get().overrides.task if HydraConfig.initialized() else ())
        }
        changed = self._changed("scenario", Scenario().to_dict())
        snr, noise = ((f"scenario.{k}" in typed, k in changed) for k in ("snr_db", "noise_power"))
        if snr == noise and any(snr):
            raise ConfigError(
                "scenario.snr_db and scenario.noise_power both set the noise. Keep one."
            )
        if snr > noise:
            return values | {"noise_power": None}
        return {key: value for key, value in values.items() if key != "snr_db"}

    def _layout(self, values: dict[str, Any]) -> tuple[dict[str, Any], Scenario]:
        """``values`` with their files read, and a scenario of theirs with next to no traffic.

        The layout comes first, since N and M are read from the arrays by its number of zones.
        """
        values = values | self.tables
        values |= {key: _built(f"scenario.{key}", values[key]) for key in CODE_KEYS}
        bare = {"users": 1, "active_messages": 1, "codebook": "gaussian"}
        if (subcarriers := values["subcarriers"] or 0) > 0:
            bare["blocklength"] = subcarriers  # Any whole grid will do until N is known.
        try:  # Nobody may be watching a command's warnings, so it refuses what Python warns of.
            with warnings.catch_warnings(action="error", category=FrameWarning):
                layout = Scenario.from_dict(values | bare)
        except FrameWarning as fault:
            raise DataError(str(fault)) from None
        codebook = self.codebook or values["codebook"]
        joined = {key: getattr(layout, key) for key in ("gain_map", *self.tables)}
        return values | joined | {"codebook": codebook}, layout

    def _scenario(self, values: dict[str, Any], capture: Capture | None) -> Scenario:
        values, layout = self._layout(values)
        if capture is not None:
            shapes = capture.shapes
            check_signal_shapes(layout, self._uplink, shapes["received"], shapes["codebook"])
            if message := capture.real_signal_message():
                raise DataError(message)
            for key, size in capture.sizes(layout).items():
                if (name := f"scenario.{key}") in self.given and values[key] != size:
                    warn(f"{name}={values[key]} is ignored: the capture's arrays give {size}.")
                values[key] = size
        else:
            for key in set(SIZE_KEYS) - self._changed("scenario", Scenario().to_dict()).keys():
                del values[key]  # A codebook's file may set them.
        return Scenario.from_dict(values)

    def _decoder(self, checkpoint: Checkpoint | None) -> DecoderConfig:
        name = self.config["decoder"]["name"]
        preset = DecoderConfig.named(name).to_dict()
        changed = self._changed("decoder", preset | {"trainable": preset["trainable"] or None})
        changed.pop("name", None)
        for key in MODULE_KEYS:
            if key in changed:
                changed[key] = _built(f"decoder.{key}", changed[key], partial=True)
        if checkpoint is None:
            return DecoderConfig.named(name, **changed)
        return checkpoint.config_for(name if "decoder" in self.given else None, changed)


def _only_set(keys: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in keys.items() if value is not None}


def _names_code(value: Any) -> bool:
    entries = value if isinstance(value, list) else [value]
    return any(isinstance(entry, dict) for entry in entries)


def _built(key: str, node: Any, partial: bool = False) -> Any:
    """``node`` with what each ``_target_`` names in its place, in a list too."""
    if isinstance(node, list):
        return [_built(key, entry, partial) for entry in node]
    if not isinstance(node, dict):
        return node
    if "_target_" not in node:
        raise ConfigError(f"{key} has no _target_. Give the import path of your class.")
    if "" not in sys.path:
        sys.path.append("")  # A console script, unlike `python`, does not look in this folder.
    try:
        # Where a function is wanted, one is taken as it is, and a class makes one.
        is_called = key.removeprefix("trainer.") in FUNCTION_KEYS
        if is_called and not inspect.isclass(get_object(node["_target_"])):
            node = {"_partial_": True} | node
        built = instantiate(node | {"_partial_": True} if partial else node, _convert_="all")
    except (InstantiationException, ImportError) as error:
        reason = " ".join(str(error.__cause__ or error).splitlines()[:2])
        if isinstance(error.__cause__, ModuleNotFoundError) and "`tensorboard`" in reason:
            raise ConfigError(
                f"{key} needs TensorBoard. Install the extra: pip install 'tumatorch[tensorboard]'."
            ) from error
        raise ConfigError(
            f"{key} cannot be built from {node['_target_']} ({reason}). "
            "Check the name, and that its module is in this folder or installed."
        ) from error
    try:
        if isinstance(built, functools.partial):
            inspect.signature(built.func).bind_partial(**built.keywords)
    except TypeError as error:
        name = getattr(built.func, "__name__", built.func)
        raise ConfigError(f"{key}: {name} {error}. Correct or remove that key.") from None
    return built
