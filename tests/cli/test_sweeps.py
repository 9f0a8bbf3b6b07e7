import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from support import QUICK, contents, summary, table

SWEEP = ["evaluate", "-m", *QUICK, "decoder=centralized,distributed", "trace_trials=0"]


def test_shards_merge_to_the_whole(cli):
    words = ["evaluate", "-m", *QUICK, "trace_trials=0", "trials=7"]
    cli(*words, "out=whole")
    assert "lacks" in cli(*words, "shards=3", "shard=0,2", "out=split")
    assert "lacks" not in cli(*words, "shards=3", "shard=1", "out=split")
    assert table("split/table.csv") == table("whole/table.csv")


@pytest.mark.parametrize("given", ["shard=1,2", "shard=0,1"])
def test_a_sweep_says_that_a_shard_is_left_out(cli, given):
    words = ["evaluate", "-m", *QUICK, "trace_trials=0", "trials=3", "shards=3", "out=split"]
    assert "lacks 1 of its first 3 trials" in cli(*words, given)


def test_a_key_of_another_launcher_is_blamed_on_the_launcher(cli):
    printed = cli(*SWEEP, "hydra/launcher=submitit_local", "hydra.launcher.partition=a", fails=True)
    assert "hydra.launcher.partition is not a key of this launcher" in printed


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
@pytest.mark.integration
def test_a_launcher_gives_the_serial_result(cli, launcher):
    cli(*SWEEP, "trials=4", "out=serial")
    command = [
        sys.executable,
        "-m",
        "tumatorch",
        *SWEEP,
        "trials=4",
        f"hydra/launcher={launcher}",
        "out=parallel",
    ]
    subprocess.run(command, check=True, timeout=600)
    assert table("parallel/table.csv") == table("serial/table.csv")
    assert summary("parallel/decoder=centralized")["threads"] <= max(os.cpu_count() // 2, 1)


@pytest.mark.integration
def test_a_killed_sweep_resumes_to_the_uninterrupted_table(cli):
    words, trials = (
        [*SWEEP, "trials=120", "out=killed"],
        Path("killed/decoder=distributed/trials.csv"),
    )
    with subprocess.Popen([sys.executable, "-m", "tumatorch", *words, "batch_size=1"]) as process:
        while process.poll() is None and not (trials.exists() and len(table(trials)) > 3):
            time.sleep(0.005)
        process.send_signal(signal.SIGKILL)
    assert 3 < len(table(trials)) < 120
    assert "is unfinished" in cli("plot", "input=killed")
    with trials.open("a") as file:
        file.write("119,0.9")  # As if the kill had come in mid-line.
    assert "resumed" in cli(*words)
    cli(*SWEEP, "trials=120", "out=whole")
    assert table("killed/table.csv") == table("whole/table.csv")
    assert len(table(trials)) == 120


def test_repeating_a_command_with_no_out_resumes_and_extends_it(cli):
    cli("evaluate", *QUICK, "trials=3")
    assert "3 trials were already" in cli("evaluate", *QUICK, "trials=5")


@pytest.mark.usefixtures("png_only")
def test_a_failed_job_is_named_and_loses_no_other(cli):
    message = cli(
        "evaluate", "-m", *QUICK, "scenario.users=4,99,6", "trials=2", "out=sweep", fails=True
    )
    assert "1 of 3 jobs failed" in message
    assert "scenario.users=99: scenario.users=99 on" in message
    assert [row["scenario.users"] for row in table("sweep/table.csv")] == ["4", "6"]
    assert "scenario.users=99 has no results" in cli("plot", "input=sweep")


def test_a_run_stops_at_its_precision_whatever_the_batch(cli):
    for size in (3, 64):
        cli("evaluate", *QUICK, "relative_error=0.12", f"batch_size={size}", f"out={size}")
    assert summary("3")["trials"] == summary("64")["trials"] > 20
    assert 0.11 < summary("3")["tv_stderr"] / summary("3")["tv_mean"] < 0.12


@pytest.mark.integration
def test_a_full_disk_leaves_earlier_results_whole(cli):
    cli("evaluate", *QUICK, "trials=4", "out=run")
    before = contents("run")
    limit = len(before[Path("run/trials.csv")]) + 10
    code = (
        "import resource, sys; from tumatorch.cli.main import main; "
        f"resource.setrlimit(resource.RLIMIT_FSIZE, ({limit}, {limit})); sys.exit(main())"
    )
    done = subprocess.run(
        [sys.executable, "-B", "-c", code, "evaluate", *QUICK, "trials=9", "out=run"],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1
    assert "make room" in done.stderr
    assert contents("run") == before
