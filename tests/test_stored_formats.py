"""Files as format version 1 wrote them. They are never regenerated."""

import shutil

import pytest
from support import DATA, QUICK, SMALL_KEYS, summary, table

from tumatorch import load_decoder


@pytest.fixture(autouse=True)
def stored(tmp_path):
    shutil.copytree(DATA / "format1", tmp_path, dirs_exist_ok=True)


def test_a_capture_decodes_with_its_own_scenario(cli):
    cli("decode", "input=capture.npz", "out=decoded")
    assert summary("decoded")["config"]["scenario"]["cols"] == 2
    assert summary("decoded")["tv_mean"] < 0.3


def test_a_run_is_drawn_and_resumed(cli):
    before = table("run/trials.csv")
    assert "warning" not in cli("plot", "input=run")
    cli("evaluate", *QUICK, "device=cpu", "trials=4", "out=run")
    assert table("run/trials.csv")[:3] == [row | {"mismatched": "0"} for row in before]
    assert (summary("run")["resumed_trials"], summary("run")["trials"]) == (3, 4)


def test_a_checkpoint_loads_whole(cli):
    parameters = list(load_decoder("last.ckpt").parameters())
    assert len(parameters) == 10
    assert all(parameter.any() for parameter in parameters)
    cli("evaluate", *SMALL_KEYS, "checkpoint=last.ckpt", "trials=1")
