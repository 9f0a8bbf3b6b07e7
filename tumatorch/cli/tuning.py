"""A sweep whose sweeper chooses each job from the scores of those before it, as Optuna does."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from omegaconf import DictConfig, OmegaConf

from tumatorch.cli.sweeps import FAILURE_FILE
from tumatorch.errors import ConfigError
from tumatorch.io.files import write_table
from tumatorch.runs import folders

_SCORED = ("evaluate", "predict", "decode", "train")
_SCORE_FILE = "score.json"


class Score(NamedTuple):
    """What a job is tuned for. Less is better."""

    name: str
    value: float


def is_tuning(config: DictConfig) -> bool:
    return not config.hydra.sweeper._target_.endswith("BasicSweeper")


def sweeper_overrides(command: str, config: DictConfig) -> list[str]:
    """Refuse what cannot be tuned, and seed the sampler so that a repeat finds its old jobs."""
    sweeper = config.hydra.sweeper
    if command not in _SCORED:
        raise ConfigError(f"{command} has no score to tune for. Remove hydra/sweeper.")
    direction = sweeper.get("direction", "minimize")
    if getattr(direction, "name", direction) != "minimize":
        raise ConfigError("Tuning seeks the least TV or loss. Remove hydra.sweeper.direction.")
    unseeded = OmegaConf.select(sweeper, "sampler.seed", default=0) is None
    # A stored study goes on, and with the same seed would try its first values again.
    return ["hydra.sweeper.sampler.seed=0"] if unseeded and not sweeper.get("storage") else []


def begin(folder: Path, config: DictConfig) -> None:
    """Drop an earlier search's verdicts. Its results stay, and give them again at no cost."""
    goes_on = config.hydra.sweeper.get("storage")  # The study then counts its earlier jobs too.
    for name in [FAILURE_FILE] if goes_on else [FAILURE_FILE, _SCORE_FILE]:
        for path in folder.glob(f"*/{name}"):
            path.unlink()
    # Optuna's log repeats what `report` and the errors say.
    if config.hydra.sweeper._target_.endswith("OptunaSweeper"):
        import optuna

        optuna.logging.set_verbosity(logging.WARNING)
        logging.getLogger("hydra_plugins.hydra_optuna_sweeper").setLevel(logging.CRITICAL)


def record(folder: Path, score: Score | None, chosen: Sequence[str]) -> float:
    """Leave a job's score for :func:`report`, which may run on another machine."""
    if score is None:
        raise ConfigError(
            "The capture has no multiplicities, so there is no TV to tune for. Add them, or "
            "remove hydra/sweeper."
        )
    folders.write_record(folder / _SCORE_FILE, score._asdict() | {"chosen": chosen})
    return score.value


def report(folder: Path, command: str) -> list[str]:
    """Print the best job, and return the names of all that were tried."""
    paths = folder.glob(f"*/{_SCORE_FILE}")
    scores: list[Any] = [folders.read_record(path) | {"job": path.parent.name} for path in paths]
    scores.sort(key=lambda score: (score["value"], score["job"]))
    lines = [f"{' '.join(one['chosen'])}: {one['name']} {one['value']:.4g}" for one in scores]
    if scores and command == "train":  # The other commands have the table of any sweep.
        rows = [
            dict(one.split("=", 1) for one in score["chosen"]) | {score["name"]: score["value"]}
            for score in scores
        ]
        write_table(folder / "table.csv", rows)
        print("", *lines, f"Table: {folder / 'table.csv'}", sep="\n")
    if scores:
        print(f"Best of {len(scores)}: {lines[0]}, in {folder / scores[0]['job']}")
        print("The least of several scores is flattering. Measure it again with another seed.")
    failed = sorted(path.parent.name for path in folder.glob(f"*/{FAILURE_FILE}"))
    return [score["job"] for score in scores] + failed
