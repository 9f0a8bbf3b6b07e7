"""Composes and checks a command's config, then starts its jobs. Torch loads only for those."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

import hydra
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from tumatorch.cli import sweeps, tuning
from tumatorch.cli.overrides import (
    PATH_KEYS,
    Grid,
    digest,
    is_run_control,
    key_of,
    literal,
    value_of,
    without,
)
from tumatorch.cli.schema import CONFIG_MODULE
from tumatorch.cli.user_configs import UserFiles
from tumatorch.compat import keys as old_keys
from tumatorch.errors import ConfigError
from tumatorch.io.files import naming
from tumatorch.runs import folders


def compose(overrides: Sequence[str]) -> DictConfig:
    with hydra.initialize_config_module(CONFIG_MODULE, version_base="1.3"):
        return hydra.compose("config", list(overrides), return_hydra_config=True)


def output_folder(command: str, overrides: Sequence[str], config: DictConfig) -> Path:
    """``out``, or else a folder named after the settings, so that a repeat resumes."""
    if config.out is not None:
        return Path(config.out).expanduser()
    if command == "plot" and config.input is not None:
        return Path(config.input).expanduser()
    settings = folders.flatten(cast(dict[str, Any], OmegaConf.to_container(config)))
    defining = sorted(one for one in overrides if not is_run_control(key_of(one)))
    defining += [
        f"{key}={value}"
        for key, value in settings.items()
        if not is_run_control(key) and not old_keys.is_as_before(key, value)
    ]
    # Only `evaluate` and `reproduce` can add trials to an earlier run.
    defining.append(str(config.figure if command in ("evaluate", "reproduce") else config.trials))
    paths = [Path(p).expanduser() for p in map(settings.get, PATH_KEYS) if isinstance(p, str)]
    # An edited file makes a new run.
    defining += [f"{p.stat().st_size} {p.stat().st_mtime_ns}" for p in paths if p.is_file()]
    return Path("outputs") / f"{command}-{digest(defining)}"


def launch(
    command: str,
    overrides: Sequence[str],
    flags: Sequence[str],
    files: UserFiles,
    *,
    sweeping: bool,
) -> None:
    """Run ``command``; raise if it, or any job of its sweep, fails."""
    config = compose(Grid.parse(overrides).first)
    in_config = [
        f"{key}={value}" for key, value in (config.hydra.sweeper.get("params") or {}).items()
    ]
    sweeping |= config.hydra.mode == RunMode.MULTIRUN
    grid = Grid.parse([*in_config, *overrides] if sweeping else overrides)
    if grid.swept and not sweeping:
        raise ConfigError(
            f"{grid.swept[0]} has several values. Add -m to sweep them, or write a list as [a,b]."
        )

    if tuning.is_tuning(config):
        if not sweeping:
            raise ConfigError("hydra/sweeper needs a sweep. Add -m, and a key's range or interval.")
        # Of a key given twice the last counts, where Optuna would keep the one with one value.
        last = {key_of(override): override for override in overrides}
        overrides = [*last.values(), *tuning.sweeper_overrides(command, config)]
    elif grid.intervals:
        raise ConfigError(
            f"{grid.intervals[0]} is an interval. Add hydra/sweeper=optuna, or list its values."
        )

    if command == "plot" and sweeping and config.out is None:  # Each folder is drawn into itself.
        for job in itertools.product(*grid.choices.values()):
            launch(command, job, flags, files, sweeping=False)
        return

    key = "hydra.sweep.dir" if sweeping else "hydra.run.dir"
    folder = output_folder(command, overrides, config)
    if config.out is None and value_of(overrides, key) is not None:
        folder = Path(OmegaConf.select(config, key))
    if folder.is_file():
        raise ConfigError(
            f"{'input' if config.out is None else 'out'}={folder} is a file. Give a folder."
        )
    if any(flag.startswith(("-c", "--cfg", "--info")) for flag in flags):  # These show one job.
        overrides = Grid.parse(overrides).first
    arguments = [*without(overrides, key), f"{key}={literal(str(folder))}"]

    from tumatorch.cli import jobs

    with naming(folder):
        if not sweeping or flags:
            jobs.run_one(command, folder, files, [*flags, *arguments])
            return
        with folders.locked(folder):
            if tuning.is_tuning(config):
                jobs.run_search(command, folder, files, config, grid, arguments)
            else:
                # A key that the config sweeps names the folders even when narrowed to one value.
                keys = {*grid.swept, *map(key_of, in_config)}
                names = sweeps.begin(folder, command, grid, keys, listed=True)
                jobs.run_sweep(command, folder, files, config, names, arguments)
