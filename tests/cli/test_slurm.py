"""Sweeps under submitit: on a pretend Slurm that runs its jobs in this process, and locally."""

import signal
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
import submitit
import torch
from submitit.core import core
from submitit.core.utils import FailedJobError, cloudpickle_dump
from submitit.slurm.slurm import SlurmExecutor, SlurmInfoWatcher, SlurmJob
from support import QUICK, table

from tumatorch.cli import cluster

SWEEP = ["evaluate", "-m", *QUICK, "trace_trials=0", "out=sweep"]
SLURM = [*SWEEP, "trials=2", "hydra/launcher=submitit_slurm"]


@pytest.fixture
def slurm(monkeypatch):
    """Each ``sacct`` moves a job on through its ``fates``. It runs when it comes to COMPLETED."""
    pretend, submitted = SimpleNamespace(fates={}, log=""), []

    def submit(executor, works):
        numbered = enumerate(works, len(submitted))
        submitted.extend((SlurmJob(executor.folder, f"7_{n}"), work) for n, work in numbered)
        return [job for job, _ in submitted[-len(works) :]]

    def sacct(*_, **__):
        lines = ["JobID|State"]
        for number, (job, work) in enumerate(submitted):
            state, *later = pretend.fates.get(number, ["COMPLETED"])
            pretend.fates[number] = later or [state]
            if state is KeyboardInterrupt:
                raise KeyboardInterrupt
            job.paths.folder.mkdir(parents=True, exist_ok=True)
            job.paths.stderr.write_text(pretend.log)
            if state == "COMPLETED" and not job.paths.result_pickle.exists():
                cloudpickle_dump(("success", work.result()), job.paths.result_pickle)
            lines.append(f"{job.job_id}|{state}")
        return "\n".join(lines)

    hours = iter(range(0, 1000 * 3600, 3600))  # A wait that would never end runs out of these.
    monkeypatch.setattr(core, "_time", SimpleNamespace(time=hours.__next__, sleep=lambda _: None))
    monkeypatch.setattr(core, "subprocess", SimpleNamespace(check_output=sacct))
    monkeypatch.setattr(SlurmJob, "watcher", SlurmInfoWatcher())
    monkeypatch.setattr(SlurmExecutor, "affinity", classmethod(lambda _: 2))
    monkeypatch.setattr(SlurmExecutor, "_internal_process_submissions", submit)
    monkeypatch.setattr(submitit, "JobEnvironment", lambda: SimpleNamespace(job_id="7"))
    monkeypatch.setattr(cluster, "_RESULT_DELAY_SECONDS", 0)
    return pretend


def test_only_the_dead_jobs_are_named_each_with_its_cause(cli, slurm):
    causes = {
        "CANCELLED by 1000": "was cancelled",
        "OUT_OF_MEMORY": "ran out of memory",
        "TIMEOUT": "ran out of time",
        "FAILED": "task 0: Killed",
    }
    slurm.fates = {number: [state] for number, state in enumerate(causes)}
    slurm.fates[4] = [*10 * ["RUNNING"], "COMPLETED"]
    slurm.log = "srun: task 0: Killed\nsrun: Force Terminated\n"
    message = cli(*SLURM, "seed=range(5)", fails=True)
    count, *named = message.partition("error: ")[2].split("\n  seed=")
    assert count.startswith("4 of 5 jobs failed")
    for number, (line, state) in enumerate(zip(named, causes, strict=True)):
        assert line.startswith(f"{number}: Job 7_{number}")
        assert causes[state] in line
        assert ("timeout_min" in line) == (state == "TIMEOUT")
    assert len(table("sweep/table.csv")) == 1
    cli(*SLURM, "seed=0,4")
    assert [row["seed"] for row in table("sweep/table.csv")] == ["0", "4"]


def test_a_job_that_is_paused_is_waited_for(cli, slurm):
    slurm.fates = {0: ["RUNNING", "SUSPENDED", "STOPPED", "RESIZING", "REQUEUE_HOLD", "COMPLETED"]}
    cli(*SLURM)
    assert len(table("sweep/table.csv")) == 1


def test_a_search_goes_on_past_a_dead_job(cli, slurm):
    slurm.fates = {0: ["NODE_FAIL"]}
    search = ["hydra/sweeper=optuna", "hydra.sweeper.n_trials=2", "hydra.sweeper.n_jobs=1"]
    message = cli(*SLURM, *search, "scenario.snr_db=interval(-20,0)", fails=True)
    assert "1 of 2 jobs failed" in message
    assert "lost its node" in message
    assert len(table("sweep/table.csv")) == 1


@pytest.mark.parametrize(("status", "said"), [(0, "Cancelled Slurm job 7"), (1, "run: scancel 7")])
def test_an_interrupt_cancels_the_array_or_says_how_to(cli, slurm, monkeypatch, status, said):
    Path("scancel").write_text(f'#!/bin/sh\necho "$@" > cancelled\nexit {status}\n')
    Path("scancel").chmod(0o755)
    monkeypatch.setenv("PATH", str(Path.cwd()))
    slurm.fates = {0: [KeyboardInterrupt]}
    assert said in cli(*SLURM, "seed=0,1", fails=True)
    assert Path("cancelled").read_text() == "7\n"


def test_jobs_that_slurm_refuses_are_not_said_to_have_failed(cli, slurm, monkeypatch):
    def refuse(*_):
        raise FailedJobError("sbatch: error: invalid partition")

    monkeypatch.setattr(SlurmExecutor, "_internal_process_submissions", refuse)
    message = cli(*SLURM, "seed=0,1", fails=True)
    assert "invalid partition" in message
    assert "jobs failed" not in message


def test_a_warning_in_the_logs_is_shown_once(cli, slurm):
    slurm.log = "50%\r   \rwarning: Take care.\n"
    printed = cli(*SLURM, "seed=0,1")
    assert "warning: seed=0 and 1 more: Take care." in printed
    assert printed.count("Take care") == 1


@pytest.mark.parametrize(
    ("words", "cuda", "warned"),
    [
        (["hydra.launcher.gpus_per_node=1"], None, True),
        (["hydra.launcher.gres=gpu:1"], None, True),
        (["hydra.launcher.gpus_per_node=1"], "13.0", False),
        (["hydra.launcher.gpus_per_node=1", "device=cpu"], None, False),
        ([], None, False),
    ],
)
def test_gpus_for_a_torch_without_cuda_are_warned_of_at_once(
    cli, slurm, monkeypatch, words, cuda, warned
):
    monkeypatch.setattr(torch.version, "cuda", cuda)
    slurm.fates = {0: ["CANCELLED"]}
    before_submitting = cli(*SLURM, "device=auto", *words, fails=True).partition("Submitted")[0]
    assert ("built without CUDA" in before_submitting) == warned


@pytest.mark.integration
def test_an_interrupt_ends_local_jobs(cli):
    words = [*SWEEP, "trials=1000000", "hydra/launcher=submitit_local", "progress=false"]
    with subprocess.Popen(
        [sys.executable, "-m", "tumatorch", *words],
        # A shell's background jobs would inherit an order to ignore the interrupt.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while process.poll() is None and not Path("sweep/job/run.json").exists():
            time.sleep(0.05)
        jobs = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(signal.SIGINT)
    _, alive = psutil.wait_procs(jobs, timeout=20)
    for job in alive:
        job.kill()
    assert process.returncode == 130
    assert jobs
    assert not alive


@pytest.mark.parametrize("launcher", ["submitit_slurm", "submitit_local"])
def test_a_job_is_submitted_as_hydras_own_launcher_would(cli, slurm, monkeypatch, launcher):
    asked = []

    def record(executor, function, *arguments):
        asked.append((function, executor._executor, [column[0] for column in arguments[:4]]))
        raise FailedJobError("Nothing is submitted.")

    monkeypatch.setattr(submitit.AutoExecutor, "map_array", record)
    own_keys = ["partition=short", "max_num_timeout=7"] if "slurm" in launcher else []
    keys = [f"hydra.launcher.{key}" for key in ["mem_gb=3", "timeout_min=5", *own_keys]]
    cli(*SWEEP, f"hydra/launcher={launcher}", *keys, fails=True)
    [(hydras, ours, arguments)] = asked
    with pytest.raises(FailedJobError):
        hydras.launch([arguments[0]], 0)
    _, theirs, their_arguments = asked[1]
    assert arguments == their_arguments
    for attribute in ("folder", "parameters", "max_num_timeout"):
        assert getattr(ours, attribute) == getattr(theirs, attribute)
    assert type(ours) is type(theirs)
