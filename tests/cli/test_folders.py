"""Claiming a folder, resuming in it, and naming it."""

import errno
import shutil
import threading
from pathlib import Path

import numpy as np
import pytest
import torch
from filelock import FileLock, Timeout
from support import QUICK, arrays, contents, summary

from tumatorch.cli.main import main
from tumatorch.errors import DataError
from tumatorch.evaluation.setup import Setup
from tumatorch.runs import folders, trial_table
from tumatorch.runs.spool import Spool

EVALUATE = ["evaluate", *QUICK, "trials=1"]
SWEEP = [*EVALUATE, "-m", "decoder.seed=0,1"]
PREDICT = ["predict", *QUICK, "trials=2"]
DECODE = ["decode", "input=blocks/capture.npz", *QUICK[-2:], "batch_size=2"]
SIMULATE = ["simulate", *QUICK, "trials=7", "batch_size=2"]
TRAIN = ["train", *QUICK, "trainer.blocks_per_epoch=2", "trainer.validation_blocks=2"]


def names(folder):
    return {path.name for path in Path(folder).iterdir()} - {".lock"}


def interrupt_after(batches, patch):
    append = Spool.append

    def limited(spool, **arrays):
        if spool.trials >= 2 * batches:
            raise KeyboardInterrupt
        append(spool, **arrays)

    patch.setattr(Spool, "append", limited)


@pytest.mark.parametrize(
    ("words", "lock"),
    [
        (EVALUATE, ".lock"),
        (SWEEP, ".lock"),
        (SIMULATE, ".lock"),
        (DECODE, ".lock"),
        (PREDICT, ".lock"),
        ([*TRAIN, "trainer.max_epochs=1"], ".lock"),
        (["plot", "input=blocks"], ".plot.lock"),
    ],
)
@pytest.mark.integration
@pytest.mark.usefixtures("blocks_folder")
def test_a_command_writes_only_while_it_holds_its_folder(cli, monkeypatch, words, lock):
    replace, was_locked = Path.replace, []

    def spy(scratch, path):
        try:
            with FileLock(Path("run") / lock, timeout=0):
                was_locked.append(False)
        except Timeout:
            was_locked.append(True)
        return replace(scratch, path)

    monkeypatch.setattr(Path, "replace", spy)
    cli(*words, "out=run")
    assert set(was_locked) == {True}


def test_of_two_configs_that_start_together_one_is_refused(tmp_path):
    start, refused = threading.Barrier(2), []

    def decode(seed):
        start.wait()
        try:
            with folders.claim(tmp_path, "decode", {"seed": seed}):
                (tmp_path / "summary.json").write_text(str(seed))
        except DataError:
            refused.append(seed)

    threads = [threading.Thread(target=decode, args=[seed]) for seed in (0, 1)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    winner = int((tmp_path / "summary.json").read_text())
    assert (refused, folders.read_claims(tmp_path)["decode"]["seed"]) == ([1 - winner], winner)


def test_one_command_never_overwrites_the_results_of_another(cli):
    cli("evaluate", *QUICK, "trials=1", "out=run")
    Path("run/summary.json").unlink()  # As a kill leaves it.
    assert "trials.csv from another run" in cli("predict", *QUICK, "out=run", fails=True)
    Path("run/trials.csv").unlink()
    cli("predict", *QUICK, "trials=2", "out=run")
    assert "from another run" in cli("evaluate", *QUICK, "out=run", fails=True)
    cli(*EVALUATE, "-m", "out=sweep")
    assert "holds a sweep" in cli("evaluate", *QUICK, "out=sweep", fails=True)
    assert "shows the results in sweep" in cli("plot", "input=run", "out=sweep", fails=True)


@pytest.mark.parametrize(("words", "result"), [(DECODE, "estimate.npz"), (SIMULATE, "capture.npz")])
@pytest.mark.integration
@pytest.mark.usefixtures("blocks_folder")
def test_a_killed_command_resumes_and_leaves_nothing_behind(cli, monkeypatch, words, result):
    cli(*words, "out=whole")
    with monkeypatch.context() as patch:
        interrupt_after(2, patch)
        cli(*words, "out=run", fails=True)
    with Path("run", folders.SPOOLS[words[0]], "multiplicities").open("ab") as file:
        file.write(bytes(1000))  # The kill came in mid-batch...
    Path("run", f".{result}.1.partial").touch()  # ...and an earlier one in mid-write.
    assert "different config" in cli(*words, "seed=1", "out=run", fails=True)

    append, appended = Spool.append, []
    monkeypatch.setattr(
        Spool, "append", lambda spool, **new: (appended.append(spool.trials), append(spool, **new))
    )
    for _ in range(2):
        cli(*words, "out=run")
        assert appended == [4, 6]
    assert names("run") == names("whole")
    np.testing.assert_equal(arrays(f"run/{result}"), arrays(f"whole/{result}"))
    if words == DECODE:
        assert summary("run")["tv_mean"] == summary("whole")["tv_mean"] > 0
        assert summary("run")["resumed_trials"] == 4


@pytest.mark.usefixtures("blocks_folder")
def test_a_repeated_decode_adds_what_is_asked_for_and_keeps_the_rest(cli, monkeypatch):
    with monkeypatch.context() as patch:
        interrupt_after(1, patch)
        cli(*DECODE, "out=run", fails=True)
    cli(*DECODE, "save_channels=true", "out=run")
    cli(*DECODE, "format=mat", "out=run")
    assert len(arrays("run/estimate.npz")["channels"]) == 7
    assert names("run") == {
        "run.json",
        "summary.json",
        "findings.json",
        "estimate.npz",
        "estimate.mat",
    }


@pytest.mark.parametrize("name", ["[old] run", "[1]", "'90s", '"a" or "b"', "{x}, y", "???"])
@pytest.mark.integration
def test_every_path_key_takes_any_name(cli, name):
    cli(*SIMULATE, f"out={name}")
    np.save(f"{name}.npy", arrays(f"{name}/capture.npz")["codebook"][0])
    Path(f"{name} sites.csv").write_text("x,y\n-50,0\n50,0\n0,40\n")
    Path(f"{name} zones.csv").write_text(
        "zone,x,y\n0,-99,-50\n0,0,-50\n0,0,50\n1,0,-50\n1,99,-50\n1,0,50\n"
    )
    files = [f"scenario.{key}={name} {key}.csv" for key in ("sites", "zones")]
    cli("evaluate", "-m", *QUICK, *files, f"scenario.codebook={name}.npy", "trials=1", "out=a")
    cli("decode", f"++input={name}/capture.npz", *QUICK[-2:], f"out={name}")
    assert summary(name)["trials"] == 7


def test_a_training_resumes_and_loads_from_a_folder_with_brackets(cli):
    for epochs in (1, 2):
        assert f"of {epochs}" in cli(*TRAIN, f"trainer.max_epochs={epochs}", "out=[old] run")
    shutil.copy("[old] run/best.ckpt", "'new.ckpt")
    both = "checkpoint=[old] run/best.ckpt,'new.ckpt"
    cli("evaluate", "-m", *QUICK, both, "trials=1", "out=[2]")
    assert len(folders.jobs_in(Path("[2]"))) == 2


def test_sites_may_still_be_a_list(cli):
    cli(*SIMULATE, "scenario.sites=[[-50,0],[50,0]]", "out=run")
    assert arrays("run/capture.npz")["received"].shape[-1] == 4


@pytest.mark.parametrize("words", [SIMULATE, DECODE, SWEEP])
@pytest.mark.usefixtures("blocks_folder")
def test_a_full_disk_is_reported_with_a_path(cli, monkeypatch, words):
    path_open = Path.open

    def full(path, mode="r", *rest, **named):
        if mode in ("ab", "w") and "partial" not in path.name:
            raise OSError(errno.ENOSPC, "No space left on device")
        return path_open(path, mode, *rest, **named)

    monkeypatch.setattr(Path, "open", full)
    monkeypatch.setattr(trial_table, "append_trials", lambda *_: full(Path(), "ab"))
    (line,) = (x for x in cli(*words, "out=there", fails=True).splitlines() if "No space" in x)
    assert "there" in line.partition(": No space")[0]


@pytest.mark.parametrize("command", ["evaluate", "simulate", "predict", "train"])
def test_a_layout_that_is_too_large_is_refused_before_any_gain_is_computed(
    cli, monkeypatch, command
):
    monkeypatch.setattr("tumatorch.Scenario.gains", None)
    grid = ["scenario.rows=64", "scenario.cols=64", "memory_gib=1"]
    assert "GiB" in cli(command, *grid, fails=True)


@pytest.mark.parametrize("words", [EVALUATE, SWEEP, SIMULATE, DECODE, PREDICT])
@pytest.mark.usefixtures("blocks_folder")
def test_another_configs_folder_is_refused_untouched_before_anything_is_built(
    cli, monkeypatch, words
):
    cli(*words, "out=run")
    before = contents("run")
    for builder in ("build_decoder", "build_simulator"):
        monkeypatch.setattr(Setup, builder, None)
    assert "different config" in cli(*words, "seed=1", "out=run", fails=True)
    assert contents("run") == before


def test_a_large_job_says_so_before_it_builds_anything(tmp_path, monkeypatch, capsys):
    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Setup, "build_decoder", stop)
    crowd = ["scenario.users=4096", "scenario.max_multiplicity=null"]
    main(["evaluate", *QUICK, *crowd, f"out={tmp_path}"])
    assert capsys.readouterr().err.startswith("Preparing a large job")


def test_an_array_with_no_entries_is_spooled_and_resumed(tmp_path):
    arrays_of_a_batch = {"type": torch.ones(2, 3), "channels": torch.ones(2, 0)}
    Spool(tmp_path, "decode").append(**arrays_of_a_batch)
    with Spool(tmp_path, "decode") as spool:
        spool.append(**arrays_of_a_batch)
        spool.write_npz(tmp_path / "both.npz", {})
        spool.write_mat(tmp_path / "both.mat", {})
    assert arrays(tmp_path / "both.npz")["channels"].shape == (4, 0)
