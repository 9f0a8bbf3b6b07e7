"""Lets a user's own YAML file stand for a config group: ``scenario=path/to/mine.yaml``."""

import argparse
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
_PRESETS: dict[str, dict[str, dict[str, Any]]] = {
    "scenario": {
        name: {key: getattr(ScenarioKeys, key) for one in SCENARIOS.values() for key in one}
        | preset
        for name, preset in SCENARIOS.items()
    },
    "decoder": DECODERS,
    "trainer": {"default": {}},
}
_GROUPS_READ = {"simulate": ("scenario",), "train": tuple(_GROUPS)}
_SUFFIXES = (".yaml", ".yml")
_ARGUMENT = re.compile(
    rf"^\+*((?:decoder\.(?:{'|'.join(MODULE_KEYS)})|trainer\.(?:{'|'.join(OBJECT_KEYS)}))\.)"
)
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
        keys = [
            value for key, value in config[group].items() if not is_run_control(f"{group}.{key}")
        ]
        code[group] = user_code.digests(keys, [*beside, Path.cwd()])
    return {group: files for group, files in code.items() if files}


def chosen(files: UserFiles, choices: Mapping[str, str]) -> list[UserFile]:
    """The files among Hydra's choices for one job."""
    return [file for (group, name), file in files.items() if choices[group] == name]


def register(words: Sequence[str]) -> tuple[list[str], UserFiles]:
    """Store each file that ``words`` name with Hydra.

    Returns the words with Hydra's names in place of the paths, and the files by group and name.
    """
    files: UserFiles = {}
    result = []
    for word in _with_config_folder(list(words)):
        group, _, value = word.partition("=")
        if group in _GROUPS:
            options = [value] if Path(value).is_file() else value.split(",")
            stored = [
                _store(group, Path(o).expanduser(), files) if o.lower().endswith(_SUFFIXES) else o
                for o in options
            ]
            word = f"{group}={','.join(stored)}"
        result.append(word)
    return _with_arguments(result, files), files


def _with_arguments(words: list[str], files: UserFiles) -> list[str]:
    """Lets ``key._target_=`` and its arguments be typed like any key, though no schema has them.

    Under a decoder of the user's own, every ``decoder.`` key is an argument of its class.
    """
    decoders = [
        files.get(("decoder", name)) for name in (value_of(words, "decoder") or "").split(",")
    ]
    own = value_of(words, "decoder._target_") is not None or all(
        file and "decoder.module" in file.keys for file in decoders
    )
    if own:
        words = [re.sub(r"^\+*decoder\.(?!module\b)", "decoder.module.", word) for word in words]
    return [_ARGUMENT.sub(r"++\1", word) for word in words]


def _with_config_folder(words: list[str]) -> list[str]:
    """Hydra's ``--config-dir``: its groups' files are read as if they had been named by path.

    It defaults to ``conf`` in the working folder, which may be another program's and so never
    replaces a preset.
    """
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--config-dir", type=Path)
    options, words = parser.parse_known_args(words)
    named = options.config_dir is not None
    folder = options.config_dir if named else Path("conf")
    if not named and (not folder.is_dir() or value_of(words, "hydra.searchpath") is not None):
        return words
    if not folder.is_dir():
        raise ConfigError(f"--config-dir {folder} is not a folder. Correct the path.")
    for index, word in enumerate(words):
        group, _, value = word.partition("=")
        if group in _GROUPS:
            files = {name: folder / group / f"{name}.yaml" for name in value.split(",")}
            words[index] = f"{group}=" + ",".join(
                str(file) if file.is_file() and (named or name not in _PRESETS[group]) else name
                for name, file in files.items()
            )
    return [*words, f"hydra.searchpath=[{literal(f'file://{folder.resolve()}')}]"]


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
        _refuse_traps(path, text)
        # OmegaConf's reader, which takes 1e-3 for a number and refuses a repeated key.
        content = OmegaConf.to_container(OmegaConf.create(text))
    except (
        yaml.YAMLError,
        OmegaConfBaseException,
        AssertionError,
        OSError,
        RecursionError,
    ) as error:
        raise ConfigError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from error
    if not isinstance(content, dict) or not content:
        raise ConfigError(f"{path} holds no settings. Write one 'key: value' a line.")
    values = _lower_keys(path, content)
    if isinstance(values.get(group), dict) and len(values) == 1:
        values = _lower_keys(path, values[group])
    if group == "decoder" and "_target_" in values:  # Its arguments keep their letter case.
        return {"module": content if "_target_" in content else next(iter(content.values()))}
    listed = values.pop("defaults", [])
    bases = [
        str(b).rpartition("/")[2]
        for b in (listed if isinstance(listed, list) else [listed])
        if b != "_self_"
    ]
    for base in reversed(bases):
        require_choice(f"defaults in {path}", base, _PRESETS[group])
        values = _PRESETS[group][base] | values
    require_known_keys(group, values, [field.name for field in dataclasses.fields(_GROUPS[group])])
    if group == "decoder" and values.get("name") in DECODERS:
        values = {**DECODERS[values["name"]], **values}
    return values


def _refuse_traps(path: Path, text: str) -> None:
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
