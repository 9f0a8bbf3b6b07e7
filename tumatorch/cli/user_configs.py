"""Lets a user's own YAML file stand for a config group: ``scenario=path/to/mine.yaml``."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from tumatorch._checks import require_choice, require_known_keys
from tumatorch._names import ENSEMBLES
from tumatorch.cli.overrides import PATH_KEYS, is_run_control, literal, value_of
from tumatorch.cli.schema import Config
from tumatorch.decoders.config import MODULE_KEYS, DecoderConfig
from tumatorch.decoders.config import PRESETS as DECODERS
from tumatorch.errors import ConfigError
from tumatorch.io.text import read_text
from tumatorch.runs import user_code
from tumatorch.system.scenario_keys import PRESETS as SCENARIOS
from tumatorch.system.scenario_keys import ScenarioKeys
from tumatorch.training.config import OBJECT_KEYS, TrainerConfig

_GROUPS = {"scenario": ScenarioKeys, "decoder": DecoderConfig, "trainer": TrainerConfig}
# A scenario preset undoes what the other flat ones set. It says nothing of an OFDM grid.
_FLAT_PRESETS = [
    preset for preset in SCENARIOS.values() if not {"subcarriers", "payload_bits"} & {*preset}
]
_FLAT_DEFAULTS = {key: getattr(ScenarioKeys, key) for preset in _FLAT_PRESETS for key in preset}
# By group and name, the keys that count as given when a user chooses a preset.
PRESETS: dict[str, dict[str, dict[str, Any]]] = {
    "scenario": {name: _FLAT_DEFAULTS | preset for name, preset in SCENARIOS.items()},
    "decoder": DECODERS,
    "trainer": {"default": {}},
}
_GROUPS_READ = dict.fromkeys(("simulate", "fit", "convert"), ("scenario",)) | {
    "train": tuple(_GROUPS)
}
_SUFFIXES = (".yaml", ".yml")
_MODULE_ARGUMENT = re.compile(
    rf"^\+*((?:decoder\.(?:{'|'.join(MODULE_KEYS)})|trainer\.(?:{'|'.join(OBJECT_KEYS)}))\.)"
)
# What reading raises, also for text that is no mapping or is nested without end.
_YAML_ERRORS = (yaml.YAMLError, OmegaConfBaseException, AssertionError, OSError, RecursionError)
_NOT_DECIMAL = re.compile(r"[-+]?(0+[1-7][0-7]+|\d+(:[0-5]?\d)+(\.\d*)?)")


@dataclass(frozen=True)
class UserFile:
    """Where a config file lies, and the dotted keys that it sets."""

    path: Path
    keys: frozenset[str]


UserFiles = dict[tuple[str, str], UserFile]


def code_named(command: str, config: Any, beside: Sequence[Path]) -> dict[str, dict[str, str]]:
    """By group, the digests of the user's code on which a command's results depend."""
    code = {}
    for group in _GROUPS_READ.get(command, ("scenario", "decoder")):
        keys = {k: v for k, v in config[group].items() if not is_run_control(f"{group}.{k}")}
        code[group] = user_code.digests(keys, [*beside, Path.cwd()])
    return {group: files for group, files in code.items() if files}


def chosen(files: UserFiles, choices: Mapping[str, str]) -> list[UserFile]:
    """The files among Hydra's choices for one job."""
    return [file for (group, name), file in files.items() if choices[group] == name]


def register(words: Sequence[str], config_dir: str | None = None) -> tuple[list[str], UserFiles]:
    """Store each file that ``words`` name with Hydra, by its path or by its name in ``config_dir``.

    That folder defaults to ``conf``, which may be another program's and so never replaces a preset.
    Returns the words with Hydra's names in place of the paths, and the files by group and name.
    """
    folder, result = Path(config_dir or "conf"), list(words)
    if config_dir and not folder.is_dir():
        raise ConfigError(f"--config-dir {folder} is not a folder. Correct the path.")
    searched = config_dir or (folder.is_dir() and value_of(words, "hydra.searchpath") is None)
    files: UserFiles = {}

    def stored(group: str, name: str) -> str:
        if name.lower().endswith(_SUFFIXES):
            return _store(group, Path(name).expanduser(), files)
        file = folder / group / f"{name}.yaml"
        found = searched and file.is_file() and (config_dir or name not in PRESETS[group])
        return _store(group, file, files) if found else name

    for index, word in enumerate(words):
        group, _, value = word.partition("=")
        if group in _GROUPS:
            names = [value] if Path(value).is_file() else value.split(",")
            result[index] = f"{group}={','.join(stored(group, name) for name in names)}"
    if searched:
        result.append(f"hydra.searchpath=[{literal(f'file://{folder.resolve()}')}]")
    return _with_arguments(result, files), files


def _with_arguments(words: list[str], files: UserFiles) -> list[str]:
    """Lets ``key._target_=`` and its arguments be typed like any key, though no schema has them.

    Under a decoder of the user's own, every ``decoder.`` key is an argument of its class.
    """
    names = (value_of(words, "decoder") or "").split(",")
    decoders = [files.get(("decoder", name)) for name in names]
    own_files = all(file and "decoder.module" in file.keys for file in decoders)
    if own_files or value_of(words, "decoder._target_") is not None:
        words = [re.sub(r"^\+*decoder\.(?!module\b)", "decoder.module.", word) for word in words]
    return [_MODULE_ARGUMENT.sub(r"++\1", word) for word in words]


def _store(group: str, path: Path, files: UserFiles) -> str:
    values = _read(group, path)
    for key, value in values.items():
        if f"{group}.{key}" in PATH_KEYS and isinstance(value, str) and value not in ENSEMBLES:
            values[key] = str(path.parent / Path(value).expanduser()).replace("${", "\\${")
    try:
        OmegaConf.merge(OmegaConf.structured(getattr(Config(), group)), values)
    except OmegaConfBaseException as error:
        raise ConfigError(
            f"{path}: {error.key} cannot be {values.get(error.key)!r}. Give one value of its type, "
            "with a decimal point; write null for none."
        ) from error
    file = UserFile(path.resolve(), frozenset(f"{group}.{key}" for key in values))
    name = "file_" + re.sub(r"\W", "_", path.stem, flags=re.ASCII)
    while files.setdefault((group, name), file) != file:
        name += "_"
    ConfigStore.instance().store(group=group, name=name, node=values)
    return name


def _read(group: str, path: Path) -> dict[str, Any]:
    """The file's settings, with the preset that its ``defaults`` names filled in beneath them."""
    text = re.sub(r"(?m)^\t+|\t", lambda match: "  " * len(match[0]), read_text(path, group))
    try:
        _refuse_aliases_and_other_bases(path, text)
        # OmegaConf's reader, which takes 1e-3 for a number and refuses a repeated key.
        content = OmegaConf.to_container(OmegaConf.create(text))
    except _YAML_ERRORS as error:
        raise ConfigError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from error
    if not isinstance(content, dict) or not content:
        raise ConfigError(f"{path} holds no settings. Write one 'key: value' a line.")
    values = _lower_keys(path, content)
    if isinstance(values.get(group), dict) and len(values) == 1:
        values = _lower_keys(path, values[group])
    if group == "decoder" and "_target_" in values:  # Its arguments keep their letter case.
        return {"module": content if "_target_" in content else next(iter(content.values()))}
    listed = values.pop("defaults", [])
    for base in reversed(listed if isinstance(listed, list) else [listed]):
        if (name := str(base).rpartition("/")[2]) != "_self_":
            require_choice(f"defaults in {path}", name, PRESETS[group])
            values = PRESETS[group][name] | values
    require_known_keys(group, values, [field.name for field in dataclasses.fields(_GROUPS[group])])
    if group == "decoder" and values.get("name") in DECODERS:
        values = {**DECODERS[values["name"]], **values}
    return values


def _refuse_aliases_and_other_bases(path: Path, text: str) -> None:
    for event in yaml.parse(text):
        if isinstance(event, yaml.AliasEvent):  # One can repeat a list without end.
            raise ConfigError(f"{path} uses a YAML alias (*). Write the value out.")
        if not isinstance(event, yaml.ScalarEvent) or event.style:  # Quoted text stays text.
            continue
        if _NOT_DECIMAL.fullmatch(event.value):
            raise ConfigError(
                f"{path} has {event.value}, which YAML would read in base 8 or 60. "
                "Write it with no leading zero or colon."
            )


def _lower_keys(path: Path, content: dict[Any, Any]) -> dict[str, Any]:
    values = {str(key).strip().lower(): value for key, value in content.items()}
    if len(values) < len(content):
        raise ConfigError(f"{path} gives a key twice, in different letter case. Keep one.")
    return values
