"""Composes and checks a command's config, then starts its jobs. Torch loads only for those."""

import itertools
from argparse import Namespace
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, cast

import hydra
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from tumatorch.cli import schema, tuning
from tumatorch.cli.overrides import PATH_KEYS, Grid, is_run_control, key_of, literal, without
from tumatorch.cli.user_configs import UserFiles, chosen, code_named
from tumatorch.compat import keys as old_keys
from tumatorch.errors import ConfigError
from tumatorch.io.files import digest, naming
from tumatorch.runs import folders
from tumatorch.runs.user_code import Version, versions


def compose(overrides: Sequence[str]) -> DictConfig:
    with schema.session():
        return hydra.compose("config", list(overrides), return_hydra_config=True)


def code_versions(command: str, grid: Grid, first: DictConfig, files: UserFiles) -> set[Version]:
    """The user's code that any job names. Only a group or a ``_target_`` can change that."""
    configs = [first] + [
        compose([*without(grid.first, key), choice])
        for key in grid.swept
        for choice in grid.choices[key][1:]
        if key in first.hydra.runtime.choices or "_target_" in choice
    ]
    found: set[Version] = set()
    for config in configs:
        beside = [file.path.parent for file in chosen(files, config.hydra.runtime.choices)]
        found |= versions(code_named(command, OmegaConf.to_container(config), beside))
    return found


def output_folder(
    command: str, overrides: Sequence[str], config: DictConfig, code: Collection[Version] = ()
) -> Path:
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
    # Earlier releases left the user's code out of the name. Such a folder serves until an edit.
    unversioned, versioned = (
        Path("outputs", f"{command}-" + digest("\n".join(parts)))
        for parts in (defining, [*defining, *map(str, sorted(code))])
    )
    serves = unversioned.exists() and not folders.edited_since(unversioned, code)
    return unversioned if serves else versioned


def launch(
    command: str, overrides: Sequence[str], options: Namespace, files: UserFiles, *, sweeping: bool
) -> None:
    """Run ``command``; raise if it, or any job of its sweep, fails."""
    typed = Grid.parse(overrides)
    config = compose(typed.first)
    listed = config.hydra.sweeper.get("params") or {}
    in_config = [f"{key}={values}" for key, values in listed.items()]
    sweeping |= config.hydra.mode == RunMode.MULTIRUN
    grid = Grid.parse([*in_config, *overrides]) if sweeping else typed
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
            launch(command, job, options, files, sweeping=False)
        return

    key = "hydra.sweep.dir" if sweeping else "hydra.run.dir"
    code = code_versions(command, grid, config, files)
    folder = output_folder(command, overrides, config, code)
    if config.out is None and key in typed.choices:
        folder = Path(OmegaConf.select(config, key))
    if folder.is_file():
        named = "input" if config.out is None else "out"
        raise ConfigError(f"{named}={folder} is a file. Give a folder.")
    there = f"{key}={literal(str(folder))}"
    if options.cfg or options.info:
        _show([*without(typed.first, key), there], options)
        return

    from tumatorch.cli.jobs import Launch

    started, overrides = Launch(command, folder, files, code), [*without(overrides, key), there]
    with naming(folder):
        if not sweeping:
            started.run_one(overrides)
            return
        with folders.locked(folder):
            folders.refuse_edits(folder, folders.edited_since(folder, code))
            # A key that the config sweeps names the folders even when narrowed to one value.
            started.run_sweep(config, grid, {*grid.swept, *map(key_of, in_config)}, overrides)


def _show(overrides: list[str], options: Namespace) -> None:
    with schema.session() as session:
        if options.cfg:
            session.show_cfg("config", overrides, options.cfg, options.package, options.resolve)
        else:
            session.show_info(options.info, "config", overrides)
