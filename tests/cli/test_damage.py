"""A damaged folder is mended or reported, and never passes for a whole one."""

import csv
from pathlib import Path

import pytest
from support import QUICK, arrays

import tumatorch as tt
from tumatorch.io.files import write_table

BRIEF = ["trainer.max_epochs=1", "trainer.blocks_per_epoch=2", "trainer.validation_blocks=2"]


def halve(name):
    Path(name).write_bytes(Path(name).read_bytes()[: Path(name).stat().st_size // 2])


def test_a_cut_table_is_reported_and_a_cut_trace_is_made_again(cli, png_only):
    cli("evaluate", *QUICK, "trials=12", "out=run")
    halve("run/trials.csv")
    halve("run/trace.npz")
    assert "trials.csv is cut short" in cli("plot", "input=run")
    cli("evaluate", *QUICK, "trials=12", "out=run")
    assert len(arrays("run/trace.npz")["tv"]) == 1
    assert "cut short" not in cli("plot", "input=run")


@pytest.mark.parametrize(("rate", "is_lost"), [(1e-3, False), (30, True)])
def test_a_cut_checkpoint_is_restored_or_refused(cli, rate, is_lost):
    words = [
        "train",
        *QUICK,
        *BRIEF,
        "scenario.snr_db=-15",
        f"trainer.learning_rate={rate}",
        "out=run",
    ]
    assert f"best epoch       {int(not is_lost)} of 1" in cli(*words)
    halve("run/best.ckpt")
    assert "damaged" in cli(*words, fails=is_lost)
    assert is_lost or tt.load_decoder("run/best.ckpt").depth == 3


@pytest.mark.parametrize("command", ["evaluate", "simulate", "predict"])
def test_too_many_trials_are_blamed_on_trials(cli, command):
    printed = cli(command, *QUICK, f"trials={10**12}", "out=run", fails=True)
    assert "trials" in printed.rpartition("error:")[2]
    assert "batch_size" not in printed


@pytest.mark.parametrize("delimiter", ",;\t")
def test_no_cell_starts_a_formula_wherever_a_spreadsheet_splits(delimiter, tmp_path):
    names = ["a;=2+2;", "b\t@SUM(1)", '=1;"+2', "c\n-3"]
    write_table(tmp_path / "table.csv", [{"trial": 1, "name": name} for name in names])
    with (tmp_path / "table.csv").open(newline="") as file:
        cells = [cell for row in csv.reader(file, delimiter=delimiter) for cell in row]
    assert not [cell for cell in cells if cell.strip(' "').startswith(tuple("=+-@"))]
