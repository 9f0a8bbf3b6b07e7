"""Programs and files of the second release. What it wrote is never regenerated."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import second_released_program as program
import torch
from second_released_program import RELEASE
from support import QUICK, SMALL_KEYS, arrays, summary, table

LAYER = "decoder.layer._target_=second_release_parts.Smoothed"
CLASSIFIER = "decoder.classifier._target_=second_release_parts.Shared"
MODULE = "decoder._target_=second_release_parts.Matched"
NEURAL = [*QUICK, "scenario=shadowed", "decoder=neural", "decoder.fit_steps=4"]
FEW = ["trainer.blocks_per_epoch=4", "trainer.validation_blocks=2"]
SAME = ["device=cpu", "trace_trials=0"]
# The release ran each with two trials. Those with no `out` are in its default folders.
EVALUATIONS = {
    "plain": [*QUICK, "out=plain"],
    "layer": [*QUICK, LAYER, "decoder.layer.start=0.5", "out=layer"],
    "module": [*SMALL_KEYS, MODULE, "decoder.levels=3", "out=module"],
    "checkpoint": [*SMALL_KEYS, "scenario=hotspots", "checkpoint=learned.ckpt", "out=checkpoint"],
    "default_joint": [*QUICK, "decoder=joint", "decoder.fine_samples=64"],
    "default_neural": NEURAL,
    "default_layer": [*QUICK, LAYER],
}
SWEEP = ["-m", *QUICK, "decoder=centralized,joint,amp_da", *SAME, "out=sweep"]
SIMULATE = [*SMALL_KEYS, "scenario.codebook=dft", "trials=2", "device=cpu", "out=blocks"]
DECODE = ["input=blocks/capture.npz", *QUICK[-2:], "device=cpu", "out=decoded"]
# The release ran each for one epoch.
GRADIENTS = [*QUICK, *FEW, "scenario=hotspots", LAYER, "device=cpu", "out=gradients"]
ROUNDS = [*NEURAL, CLASSIFIER, *FEW, "device=cpu", "out=rounds"]


@pytest.fixture
def released(cli):
    """The command line, in a copy of the folder that the release left."""
    shutil.copytree(RELEASE, ".", dirs_exist_ok=True)
    return cli


@pytest.mark.filterwarnings("ignore::tumatorch.TumaWarning")
@pytest.mark.parametrize("section", program.SECTIONS)
def test_a_released_program_gives_the_same_numbers(section, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stored, found = arrays(RELEASE / "numbers.npz"), program.numbers(section)
    expected = {k: v for k, v in stored.items() if k.startswith(f"{section.__name__}.")}
    assert found.keys() == expected.keys()
    # Blocks are drawn in float32, whose last bit depends on the processor. A fit magnifies that.
    tolerance = 1e-2 if section is program.neural_fits else 2e-5
    for name, value in expected.items():
        if section is program.neural_fits and name.endswith("multiplicities"):
            # The release itself breaks one near tie either way, by the processor.
            assert (found[name] != value).sum() <= 2
            found[name], value = found[name].sum((1, 2)), value.sum((1, 2))
        slack = tolerance * np.abs(value).max(initial=0)
        np.testing.assert_allclose(found[name], value, rtol=0, atol=slack, err_msg=name)


@pytest.mark.parametrize("name", EVALUATIONS)
def test_a_released_evaluation_is_extended(released, name):
    before = {path: table(path) for path in Path().rglob("trials.csv")}
    assert "2 trials were already" in released("evaluate", *EVALUATIONS[name], *SAME, "trials=3")
    after = {path: table(path) for path in Path().rglob("trials.csv")}
    (path,) = (path for path in after if after[path] != before.get(path))
    kept = [dict.fromkeys(after[path][0], "") | row for row in before[path]]
    assert (after[path][:2], len(after[path])) == (kept, 3)


@pytest.mark.parametrize("name", ["plain", "layer", "module", "checkpoint", "default_joint"])
def test_a_released_evaluation_gives_the_same_trials_afresh(released, name):
    stored = [[row["tv"] for row in table(path)] for path in Path().rglob("trials.csv")]
    released("evaluate", *EVALUATIONS[name], *SAME, "trials=2", "out=afresh")
    assert [row["tv"] for row in table("afresh/trials.csv")] in stored


def test_a_column_that_the_release_wrote_twice_is_now_written_once(released):
    assert Path("plain/trials.csv").read_text().count("mismatched") == 2
    for out, trials in (("plain", 3), ("afresh", 1)):
        released("evaluate", *QUICK, *SAME, f"trials={trials}", f"out={out}")
        assert Path(out, "trials.csv").read_text().count("mismatched") == 1


def test_a_released_sweep_is_extended(released):
    assert released("evaluate", *SWEEP, "trials=3").count("2 trials were already") == 3
    assert [row["trials"] for row in table("sweep/paired.csv")] == ["3"]


def test_a_released_capture_and_its_decoding_are_kept(released):
    capture = Path("blocks/capture.npz").read_bytes()
    released("simulate", *SIMULATE)
    assert Path("blocks/capture.npz").read_bytes() == capture
    released("decode", *DECODE, "save_channels=true")
    assert summary("decoded")["tv_mean"] == summary(RELEASE / "decoded")["tv_mean"]
    now, then = arrays("decoded/estimate.npz"), arrays(RELEASE / "decoded" / "estimate.npz")
    for name, value in then.items():
        np.testing.assert_allclose(now[name], value, atol=1e-3, err_msg=name)


def test_a_released_training_by_gradients_resumes(released):
    before = table("gradients/metrics.csv")
    released("train", *GRADIENTS, "trainer.max_epochs=2")
    after = table("gradients/metrics.csv")
    assert (after[:2], len(after)) == (before, 3)
    (optimizer,) = torch.load("gradients/last.ckpt", weights_only=True)["optimizer_states"]
    assert {int(state["step"]) for state in optimizer["state"].values()} == {4}


def test_a_released_training_in_rounds_resumes(released):
    before = table("rounds/metrics.csv")
    assert "Fitting" not in released("train", *ROUNDS, "trainer.max_epochs=2")
    after = table("rounds/metrics.csv")
    assert (after[:2], len(after)) == (before, 3)


@pytest.mark.integration
@pytest.mark.parametrize("folder", ["layer", "sweep", "decoded", "gradients", "rounds"])
def test_a_released_folder_is_drawn(released, folder):
    assert ".png" in released("plot", f"input={folder}")
