import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from support import QUICK, SMALL, small, summary

import tumatorch as tt

UNSIZED = {key: value for key, value in SMALL.items() if key not in ("blocklength", "messages")}


@pytest.fixture
def matrix(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("C.npy", entries := tt.simulate(small(), seed=7).codebook.matrix[0].numpy())
    return entries


@pytest.mark.parametrize("path", ["C.npy", Path("C.npy")])
def test_a_file_gives_the_sizes_and_the_codewords(matrix, path):
    scenario = tt.Scenario(**UNSIZED, codebook=path)
    assert (scenario.blocklength, scenario.messages) == (64, 16)
    assert tt.simulate(scenario, 2) == tt.simulate(small(), 2, codebook=matrix)
    sent = tt.transmit(scenario, [[-50, 0]], [3])
    np.testing.assert_array_equal(sent.codebook.matrix[0], matrix)
    assert small(blocklength=8, messages=4).replace(codebook=path) == scenario


def test_an_argument_outranks_the_file(matrix):
    blocks = tt.simulate(small(codebook="C.npy"), codebook=-matrix)
    np.testing.assert_array_equal(blocks.codebook.matrix[0], -matrix)


def test_python_and_the_command_run_the_same_trials(cli, matrix):
    decoder = tt.build_decoder(small(codebook="C.npy", snr_db=-25), samples=30, iterations=3)
    ours = tt.evaluate(decoder, trials=4)
    given = tt.evaluate(decoder, small(snr_db=-25), trials=4, codebook=matrix)
    assert ours.trials == given.trials
    cli("evaluate", *QUICK, "scenario.snr_db=-25", "scenario.codebook=C.npy", "trials=4", "out=a")
    assert summary("a")["tv_mean"] == pytest.approx(ours.tv_mean)
    # Earlier releases named the run so, and their folders resume only if it stays so.
    config = summary("a")["config"]
    assert config["scenario"]["codebook"] == "gaussian"
    assert config["files"] == {"scenario.codebook": "C.npy"}
    assert len(config["codebook"]) == 16


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ({"blocklength": 1024}, "is 64 x 32. .* scenario.blocklength=1024"),
        ({"messages": 256}, "is 64 x 32. .* scenario.messages=256"),
        ({"cols": 3}, "U = 3 zones"),
        ({"blocklength": 32, "messages": 32}, "transposed"),
        ({"codebook": "gausian"}, "Did you mean gaussian"),
        ({"codebook": "absent.npy"}, "does not exist"),
        ({"codebook": np.eye(3)}, "codebook="),
    ],
)
def test_a_contradiction_is_refused(matrix, keys, named):
    with pytest.raises(tt.TumaError, match=named):
        tt.Scenario(**UNSIZED | {"codebook": "C.npy"} | keys)


def test_a_stored_scenario_needs_its_file_only_to_simulate(matrix):
    scenario = small(codebook="C.npy")
    stored = json.loads(json.dumps(scenario.to_dict()))
    assert tt.simulate(tt.Scenario.from_dict(stored)) == tt.simulate(scenario)
    tt.save_decoder(tt.build_decoder(scenario, samples=10), "decoder.ckpt")
    shutil.move("C.npy", "moved.npy")
    assert tt.load_decoder("decoder.ckpt").scenario == scenario
    with pytest.raises(tt.DataError, match="is not there"):
        tt.simulate(tt.Scenario.from_dict(stored))
    np.save("C.npy", torch.from_numpy(matrix).flip(0).numpy())
    with pytest.raises(tt.DataError, match="has changed"):
        tt.simulate(tt.Scenario.from_dict(stored))


@pytest.mark.parametrize(
    ("sites", "named"),
    [([(9000, 0), (9100, 0)], "one origin"), ([(0, 0), (0.1, 0.1)], "kilometres")],
)
def test_sites_in_another_frame_are_warned_of_in_python(sites, named):
    with pytest.warns(tt.TumaWarning, match=named):
        small(sites=sites)
