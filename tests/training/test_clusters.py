"""Training under signals, launchers and several processes."""

import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from submitit.core.utils import UncompletedJobError
from support import QUICK, table

from tumatorch import load_decoder

BRIEF = [*QUICK, "trainer.blocks_per_epoch=4", "trainer.validation_blocks=2", "device=cpu"]
# A density that, once, signals its own process in the second epoch.
MODULE = """
import os, pathlib, signal, torch

class Slope(torch.nn.Module):
    def __init__(self, scenario):
        super().__init__()
        self.slope = torch.nn.Parameter(torch.zeros(2))
        self.frozen = torch.nn.Parameter(torch.ones(2), requires_grad=False)

    def forward(self, points):
        order = pathlib.Path("signals")
        rows = [len(p.read_text().splitlines()) for p in pathlib.Path("run").rglob("metrics.csv")]
        if order.exists() and self.training and rows == [3]:
            names = order.read_text().split()
            order.write_text(" ".join(names[1:]))
            for name in names[:1]:
                os.kill(os.getpid(), getattr(signal, name))
        return points @ (self.slope * self.frozen)
"""


@pytest.fixture
def train(cli, monkeypatch):
    """A training of a user's module, which lies beside its YAML file and nowhere on the path."""
    Path("own").mkdir()
    Path("own/signalling.py").write_text(MODULE)
    Path("own/mine.yaml").write_text("density:\n  _target_: signalling.Slope\n")
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield ["train", *BRIEF, "decoder=own/mine.yaml", "trainer.max_epochs=3"]
    sys.modules.pop("signalling", None)


def weights(folder):
    return torch.load(Path(folder) / "last.ckpt", weights_only=True)["tumatorch"]["weights"]


def run(*words):
    command = [sys.executable, "-m", "tumatorch", *words, "progress=false"]
    return subprocess.run(command, capture_output=True, text=True, timeout=600)


def test_a_terminated_training_resumes_and_its_frozen_weights_stay_frozen(cli, train):
    cli(*train, "out=whole")
    Path("signals").write_text("SIGTERM")
    assert "terminated" in cli(*train, "out=run", fails=True)
    assert len(table("run/metrics.csv")) == 2
    cli(*train, "out=run")
    assert table("run/metrics.csv") == table("whole/metrics.csv")
    assert weights("run")["prior.parts.density.slope"].any()
    assert weights("run")["prior.parts.density.frozen"].tolist() == [1, 1]
    loaded = load_decoder("run/last.ckpt", density=sys.modules["signalling"].Slope)
    assert {parameter.requires_grad for parameter in loaded.parameters()} == {False}


def test_a_launchers_exit_status_passes_through_and_an_interrupt_stays_one(cli, train):
    Path("signals").write_text("SIGUSR2 SIGINT")
    before = signal.signal(signal.SIGUSR2, lambda *_: sys.exit(144))
    interrupt = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(SystemExit, match="144"):
            cli(*train, "out=run")
        assert "Interrupted" in cli(*train, "out=run", fails=True)
    finally:
        signal.signal(signal.SIGUSR2, before)
        signal.signal(signal.SIGINT, interrupt)


@pytest.mark.integration
def test_a_requeued_job_with_a_users_module_equals_an_uninterrupted_one(cli, train):
    cli(*train, "out=whole")
    Path("signals").write_text("SIGTERM SIGUSR2")  # As Slurm preempts a job.
    done = run(*train, "-m", "hydra/launcher=submitit_local", "out=run")
    assert done.returncode == 0, done.stderr
    assert "Requeued" in "".join(path.read_text() for path in Path("run").rglob("*.out"))
    assert table("run/job/metrics.csv") == table("whole/metrics.csv")
    torch.testing.assert_close(weights("run/job"), weights("whole"))


def test_a_job_that_runs_out_of_time_names_the_limit(cli, train):
    def give_up(*_):
        raise UncompletedJobError("Job not requeued because: timed-out too many times.")

    Path("signals").write_text("SIGUSR2")
    before = signal.signal(signal.SIGUSR2, give_up)
    try:
        assert "hydra.launcher.timeout_min" in cli(*train, "-m", "out=run", fails=True)
    finally:
        signal.signal(signal.SIGUSR2, before)


@pytest.mark.integration
def test_a_terminated_process_of_several_fails_the_training(train):
    Path("signals").write_text("SIGTERM")
    done = run(*train, "trainer.devices=2", "out=run")
    assert done.returncode == 1
    assert "Repeat the command to resume" in done.stderr


@pytest.mark.integration
def test_two_processes_under_joblib_equal_one_whatever_is_left_over(cli):
    """Three batches, to train on and to validate on, do not go evenly into two processes."""
    cli("simulate", *QUICK, "trials=24", "out=.")
    words = ["train", *BRIEF, "input=capture.npz", "trainer.batch_size=1", "precision=64"]
    words += ["trainer.validation_blocks=3", "trainer.max_epochs=1", "trainer.learning_rate=0"]
    words += ["trainer.blocks_per_epoch=11", "trainer.through_layers=true"]
    cli(*words, "out=one")
    launcher = ["-m", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]
    done = run(*words, "trainer.devices=2", *launcher, "out=two")
    assert done.returncode == 0, done.stderr
    one, two = (table(f"{folder}/metrics.csv")[-1] for folder in ("one", "two/job"))
    for key in ("train_loss", "val_loss", "val_tv", "baseline_tv"):
        assert float(two[key]) == pytest.approx(float(one[key]), rel=1e-6), key
