"""Programs and files of the first release. What it wrote is never regenerated."""

import shutil

import numpy as np
import pytest
import released_program
import torch
from support import DATA, QUICK, arrays, table

RELEASE = DATA / "release1"


@pytest.mark.filterwarnings("ignore::tumatorch.TumaWarning")
def test_a_released_program_gives_the_same_numbers():
    expected, found = arrays(RELEASE / "numbers.npz"), released_program.numbers(RELEASE)
    assert found.keys() == expected.keys()
    for name, value in expected.items():
        # Blocks are drawn in float32, whose last bit depends on the processor.
        slack = 2e-5 * np.abs(value).max()
        np.testing.assert_allclose(found[name], value, rtol=0, atol=slack, err_msg=name)


@pytest.mark.integration
def test_a_released_training_resumes(cli):
    shutil.copytree(RELEASE / "training", "training")
    before = table("training/metrics.csv")
    brief = ["trainer.blocks_per_epoch=4", "trainer.validation_blocks=2", "trainer.max_epochs=2"]
    cli("train", *QUICK, *brief, "trainer.through_layers=true", "device=cpu", "out=training")
    after = table("training/metrics.csv")
    assert (after[:2], len(after)) == (before, 3)
    (optimizer,) = torch.load("training/last.ckpt", weights_only=True)["optimizer_states"]
    assert {int(state["step"]) for state in optimizer["state"].values()} == {4}
    cli("plot", "input=training")


def test_a_released_sweep_is_extended(cli):
    shutil.copytree(RELEASE / "sweep", "sweep")
    words = ["decoder=centralized,distributed", "trials=3", "trace_trials=0", "device=cpu"]
    assert "2 trials were already" in cli("evaluate", "-m", *QUICK, *words, "out=sweep")
    assert [row["trials"] for row in table("sweep/paired.csv")] == ["3"]
