"""Programs and files of the third release. What it wrote is never regenerated."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import third_released_program as program
from support import QUICK, arrays, summary, table
from third_released_program import RELEASE

# The release ran this with two trials, all of which it flagged.
SHADOWED = [*QUICK, "scenario.antennas=8", "scenario.snr_db=0", "scenario.shadowing_db=12"]
EVALUATE = ["evaluate", *SHADOWED, "device=cpu", "trace_trials=0"]
# The release was killed in this after two of the capture's four trials.
DECODE = ["decode", "input=capture.npz", *QUICK[-2:], "device=cpu", "batch_size=2"]


@pytest.fixture
def released(cli):
    """The command line, in a copy of the folder that the release left."""
    shutil.copytree(RELEASE, ".", dirs_exist_ok=True)
    return cli


@pytest.mark.filterwarnings("ignore::tumatorch.TumaWarning")
def test_a_released_program_gives_the_same_numbers():
    expected, found = arrays(RELEASE / "numbers.npz"), program.numbers()
    assert found.keys() == expected.keys()
    for name, value in expected.items():
        if name.endswith(".flags"):  # These blocks are good, so a flag was a false alarm.
            assert (found[name] <= value).all(), name
            continue
        if ".covariance." in name:  # The release stopped before it had converged.
            assert found[name].shape == value.shape, name
            continue
        # Blocks are drawn in float32, whose last bit depends on the processor.
        slack = 2e-5 * np.abs(value).max()
        np.testing.assert_allclose(found[name], value, rtol=0, atol=slack, err_msg=name)


def test_a_released_evaluation_warns_of_its_flags_and_is_extended(released):
    (path,) = Path("outputs").rglob("trials.csv")
    before = table(path)
    assert "flagged as mismatched" in released(*EVALUATE, "trials=2")
    assert "2 trials were already" in released(*EVALUATE, "trials=3")
    after = table(path)
    assert len(after) == 3
    assert [{key: row[key] for key in before[0]} for row in after[:2]] == before


def test_a_killed_decoding_goes_on_to_the_same_result(released):
    released(*DECODE, "out=killed"), released(*DECODE, "out=whole")
    resumed, whole = arrays("killed/estimate.npz"), arrays("whole/estimate.npz")
    assert resumed.keys() == whole.keys()
    for name, value in whole.items():
        np.testing.assert_allclose(resumed[name], value, atol=1e-4, err_msg=name)
    assert summary("killed")["tv_mean"] == summary("whole")["tv_mean"]
