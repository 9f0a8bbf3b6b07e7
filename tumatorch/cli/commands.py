"""What each command does with its job. Lightning and matplotlib load only when needed."""

import contextlib
import sys
from collections.abc import Callable, Mapping
from typing import Any

from tumatorch._checks import require_choice
from tumatorch.cli import console
from tumatorch.cli.settings import Job
from tumatorch.cli.summaries import print_summary
from tumatorch.cli.tuning import Score
from tumatorch.evaluation import offline, prediction
from tumatorch.evaluation.setup import Setup
from tumatorch.evaluation.trials import Plan, run_target, run_trials
from tumatorch.runs import folders
from tumatorch.system.devices import GIB

# Past either of these, a job may take many seconds to reach its progress bar.
_LARGE_BYTES, _MANY_USERS = GIB / 2, 2000


def evaluate(job: Job) -> Score | None:
    config, keys = job.config, ("relative_error", "shard", "shards", "trace_trials", "target_tv")
    plan = Plan(
        trials=job.trials(20 if config["relative_error"] is None else 10_000),
        **{key: config[key] for key in keys},
    )
    setup = _announced(job, job.setup())
    summary = run_trials(setup, plan, job.folder, progress=config["progress"])
    score = _report(job, summary)
    if plan.target_tv is not None:
        print(run_target(setup, plan, job.folder, summary, progress=config["progress"]), flush=True)
    return score


def simulate(job: Job) -> None:
    trials = job.trials(4)
    path = offline.write_capture(
        _announced(job, job.setup(), decoding=False),
        trials,
        job.folder,
        save_truth=job.config["save_truth"],
        progress=job.config["progress"],
    )
    print(f"Wrote {trials} trials to {path}")


def decode(job: Job) -> Score | None:
    config = job.config
    require_choice("format", config["format"], ("npz", "mat"))
    with job.capture() as capture:
        summary = offline.decode_capture(
            _announced(job, job.setup(capture)),
            capture,
            job.folder,
            trials=job.trials(capture.trials),
            save_channels=config["save_channels"],
            matlab=config["format"] == "mat",
            progress=config["progress"],
        )
    return _report(job, summary)


def predict(job: Job) -> Score | None:
    setup, trials = job.setup(), job.trials(400)
    return _report(
        job, prediction.predict(setup, trials, job.folder, progress=job.config["progress"])
    )


def plot(job: Job) -> None:
    source = job.input_path("DIR, the folder of a run or a sweep")
    with folders.held_for_pictures(job.folder, source):
        from tumatorch.plots.report import plot_folder

        console.report_pictures(*plot_folder(source, job.folder))


def train(job: Job) -> Score:
    settings = job.trainer()
    with contextlib.nullcontext() if job.config["input"] is None else job.capture() as capture:
        setup = _announced(job, job.setup(capture, training=True))
        config = setup.config() | {
            "trainer": {key: job.config["trainer"][key] for key in settings.defining()},
            "input": capture and capture.fingerprint(),
            "simulated": capture is None or capture.scenario is not None,
        }
        claim = folders.claim(job.folder, "train", config)
        from tumatorch.training.fit import fit

        outcome = fit(
            setup.build_decoder(capture.sample_positions() if capture else None),
            capture or setup.build_simulator(),
            job.folder,
            settings,
            claim=claim,
            seed=setup.seed,
            progress=job.config["progress"],
            memory_budget=setup.memory_budget,
        )
    print(outcome)
    best = outcome.history[outcome.best]
    if "val_tv" in best:
        return Score("validation TV", best["val_tv"])
    return Score("validation loss", best["val_loss"])


def _announced(job: Job, setup: Setup, *, decoding: bool = True) -> Setup:
    """Refuse a job that does not fit, and say of a large one that it has begun."""
    setup.plan_batch(decoding=decoding)
    need, users = sum(setup.memory(decoding=decoding)), sum(setup.scenario.users_by_zone)
    if job.config["progress"] and (need > _LARGE_BYTES or users > _MANY_USERS):
        print(
            f"Preparing a large job, which may take long: {users} users, "
            f"{setup.scenario.site_count} access points, about {need / GIB:.2g} GiB.",
            file=sys.stderr,
            flush=True,
        )
    return setup


def _report(job: Job, summary: Mapping[str, Any]) -> Score | None:
    print_summary(summary, job.folder)
    return Score("TV", summary["tv_mean"]) if "tv_mean" in summary else None


COMMANDS: dict[str, Callable[[Job], Score | None]] = {
    command.__name__: command for command in (evaluate, simulate, decode, predict, plot, train)
}
