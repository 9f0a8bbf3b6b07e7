"""What each command does with its job. Lightning and matplotlib load only when needed."""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any

from tumatorch._checks import require_choice
from tumatorch.cli import console
from tumatorch.cli.converting import convert
from tumatorch.cli.fitting import fit
from tumatorch.cli.settings import Job
from tumatorch.cli.summaries import print_summary
from tumatorch.cli.tuning import Score
from tumatorch.evaluation import offline, prediction
from tumatorch.evaluation.trials import Plan, run_target, run_trials
from tumatorch.runs import folders


def evaluate(job: Job) -> Score | None:
    trials = job.trials(20 if job.config["relative_error"] is None else 10_000)
    keys = ("relative_error", "shard", "shards", "trace_trials", "target_tv")
    plan, setup = Plan(trials, **{key: job.config[key] for key in keys}), job.setup()
    summary = run_trials(setup, plan, job.folder)
    score = _report(job, summary)
    if plan.target_tv is not None:
        print(run_target(setup, plan, job.folder, summary), flush=True)
    return score


def simulate(job: Job) -> None:
    trials = job.trials(4)
    path = offline.write_capture(job.setup(), trials, job.folder, job.config["save_truth"])
    print(f"Wrote {trials} trials to {path}")


def decode(job: Job) -> Score | None:
    require_choice("format", job.config["format"], ("npz", "mat"))
    extras = offline.Extras(job.config["save_channels"], matlab=job.config["format"] == "mat")
    with job.capture() as capture:
        setup, trials = job.setup(capture), job.trials(capture.trials)
        return _report(job, offline.decode_capture(setup, capture, trials, job.folder, extras))


def predict(job: Job) -> Score | None:
    return _report(job, prediction.predict(job.setup(), job.trials(400), job.folder))


def plot(job: Job) -> None:
    source = job.input_path("DIR, the folder of a run or a sweep")
    with folders.held_for_pictures(job.folder, source):
        from tumatorch.plots.report import plot_folder

        console.report_pictures(*plot_folder(source, job.folder))


def train(job: Job) -> Score:
    settings = job.trainer()
    with contextlib.nullcontext() if job.config["input"] is None else job.capture() as capture:
        setup = job.setup(capture, training=True)
        setup.plan_batch()
        config = setup.config() | {
            "trainer": {key: job.config["trainer"][key] for key in settings.defining()},
            "input": capture and capture.fingerprint(),
            "simulated": capture is None or capture.is_simulated,
        }
        claim = folders.claim(job.folder, "train", config)
        from tumatorch.training.fit import fit as fit_decoder

        report, best = fit_decoder(
            setup.build_decoder(capture.sample_positions() if capture else None),
            capture or setup.build_simulator(),
            job.folder,
            settings,
            claim=claim,
            seed=setup.seed,
            progress=setup.progress,
            memory_budget=setup.memory_budget,
        )
    print(report)
    if "val_tv" in best:
        return Score("validation TV", best["val_tv"])
    return Score("validation loss", best["val_loss"])


def _report(job: Job, summary: Mapping[str, Any]) -> Score | None:
    print_summary(summary, job.folder)
    return Score("TV", summary["tv_mean"]) if "tv_mean" in summary else None


COMMANDS: dict[str, Callable[[Job], Score | None]] = {
    command.__name__: command
    for command in (evaluate, simulate, decode, predict, plot, train, fit, convert)
}
