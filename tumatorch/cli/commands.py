"""What each command does with its job. Lightning and matplotlib load only when needed."""

import contextlib
from collections.abc import Callable

from tumatorch._checks import require_choice
from tumatorch.cli import console
from tumatorch.cli.settings import Job
from tumatorch.evaluation import offline, prediction
from tumatorch.evaluation.trials import Plan, run_trials
from tumatorch.io import runs
from tumatorch.training.config import TrainerConfig


def evaluate(job: Job) -> None:
    config = job.config
    plan = Plan(
        trials=job.trials(20 if config["relative_error"] is None else 10_000),
        **{key: config[key] for key in ("relative_error", "shard", "shards", "trace_trials")},
    )
    summary = run_trials(job.setup(), plan, job.folder, progress=config["progress"])
    console.print_summary(summary, job.folder)


def simulate(job: Job) -> None:
    trials = job.trials(4)
    path = offline.write_capture(
        job.setup(),
        trials,
        job.folder,
        save_truth=job.config["save_truth"],
        progress=job.config["progress"],
    )
    print(f"Wrote {trials} trials to {path}")


def decode(job: Job) -> None:
    config = job.config
    require_choice("format", config["format"], ("npz", "mat"))
    with job.capture() as capture:
        summary = offline.decode_capture(
            job.setup(capture),
            capture,
            job.folder,
            trials=job.trials(capture.trials),
            save_channels=config["save_channels"],
            matlab=config["format"] == "mat",
            progress=config["progress"],
        )
    console.print_summary(summary, job.folder)


def predict(job: Job) -> None:
    console.print_summary(prediction.predict(job.setup(), job.trials(400), job.folder), job.folder)


def plot(job: Job) -> None:
    from tumatorch.plots.report import plot_folder

    written, gaps = plot_folder(job.input_path("DIR, the folder of a run or a sweep"), job.folder)
    for gap in gaps:
        console.warn(gap)
    print("\n".join(f"Wrote {path}" for path in written))


def train(job: Job) -> None:
    from tumatorch.training.fit import fit

    settings = TrainerConfig(**job.config["trainer"])
    with contextlib.nullcontext() if job.config["input"] is None else job.capture() as capture:
        setup = job.setup(capture, training=True)
        setup.plan_batch()
        config = setup.config() | {
            "trainer": settings.defining(),
            "input": capture and capture.fingerprint(),
            "simulated": capture is None or capture.scenario is not None,
        }
        outcome = fit(
            setup.build_decoder(capture.sample_positions() if capture else None),
            capture or setup.build_simulator(),
            job.folder,
            settings,
            claim=runs.held(job.folder, "train", config),
            seed=setup.seed,
            progress=job.config["progress"],
            memory_budget=setup.memory_budget,
        )
    print(outcome)


COMMANDS: dict[str, Callable[[Job], None]] = {
    command.__name__: command for command in (evaluate, simulate, decode, predict, plot, train)
}
