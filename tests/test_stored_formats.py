"""Files as each format version wrote them. They are never regenerated."""

import shutil

import pytest
import torch
from support import DATA, QUICK, SMALL_KEYS, arrays, summary, table

from tumatorch import load_decoder


@pytest.fixture(params=["format1", "format2"])
def stored(request, tmp_path):
    shutil.copytree(DATA / request.param, tmp_path, dirs_exist_ok=True)


def test_a_capture_decodes_with_its_own_scenario(cli, stored):
    cli("decode", "input=capture.npz", "out=decoded")
    assert summary("decoded")["config"]["scenario"]["cols"] == 2
    assert summary("decoded")["tv_mean"] < 0.3


def test_a_run_is_drawn_and_resumed(cli, stored):
    before = table("run/trials.csv")
    assert "warning" not in cli("plot", "input=run")
    cli("evaluate", *QUICK, "device=cpu", "trials=4", "out=run")
    assert table("run/trials.csv")[:3] == [{"mismatched": "0"} | row for row in before]
    assert (summary("run")["resumed_trials"], summary("run")["trials"]) == (3, 4)


def test_a_checkpoint_loads_whole(cli, stored):
    parameters = list(load_decoder("last.ckpt").parameters())
    assert len(parameters) == 10
    assert all(parameter.any() for parameter in parameters)
    cli("evaluate", *SMALL_KEYS, "checkpoint=last.ckpt", "trials=1")


def test_a_neural_checkpoint_gives_the_estimate_that_it_gave():
    folder = DATA / "format2"
    capture, expected = arrays(folder / "capture.npz"), arrays(folder / "neural_estimate.npz")
    with torch.no_grad():
        estimate = load_decoder(folder / "neural.ckpt")(capture["received"], capture["codebook"])
    torch.testing.assert_close(estimate.posterior.numpy(), expected["posterior"], atol=2e-3, rtol=0)
