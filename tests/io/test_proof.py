"""However a capture's axes are stored, it is read rightly, or the reader speaks up."""

import warnings

import numpy as np
import pytest
import torch
from support import SMALL_KEYS, arrays, summary

import tumatorch as tt


def stored(array, axes, rng, *, may_reorder):
    """``array`` as someone may have saved it: perhaps in real parts, with its axes in any order."""
    array = array.reshape(axes)
    if rng.random() < 0.4:
        array = np.stack([array.real, array.imag], -1)
    return array.transpose(rng.permutation(array.ndim)) if may_reorder else array


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(1, 8))]
)
def test_no_layout_is_misread_in_silence(seed, tmp_path):
    rng, outcomes = np.random.default_rng(seed), []
    for case in range(100):
        # Few sizes, so that they often coincide.
        sites, antennas, zones = (int(rng.choice(x)) for x in ([2, 4, 8], [1, 2, 4], [1, 2]))
        trials, rows, messages = (int(rng.choice(x)) for x in ([1, 2, 4, 8, 16], [16, 32], [8, 16]))
        places = [[90 * np.cos(turn), 40 * np.sin(turn)] for turn in range(sites)]
        sizes = {"antennas": antennas, "blocklength": rows, "messages": messages}
        scenario = tt.Scenario(
            rows=1, cols=zones, sites=places, users=3, active_messages=2, snr_db=10, **sizes
        )
        shared = tt.simulate(scenario, seed=case).codebook if rng.random() < 0.5 else None
        blocks = tt.simulate(scenario, trials, seed=case, codebook=shared)
        matrix = blocks.codebook.matrix.numpy()
        columns = (sites, antennas) if rng.random() < 0.3 else (sites * antennas,)
        received = stored(
            blocks.received.numpy(),
            (trials,) * (trials > 1) + (rows, *columns),
            rng,
            may_reorder=rng.random() < 0.7,
        )
        codebook = stored(
            matrix, matrix.shape[len(matrix) == 1 :], rng, may_reorder=rng.random() < 0.4
        )
        np.savez(tmp_path / "capture.npz", Y=received, C=codebook)
        with warnings.catch_warnings(record=True, action="always") as said:
            try:
                found = tt.read_capture(tmp_path / "capture.npz", scenario)
            except tt.DataError:
                outcomes.append("refused")
                continue
        pairs = (found.received, blocks.received), (found.codebook.matrix, blocks.codebook.matrix)
        outcomes.append(
            "right" if all(torch.equal(*x) for x in pairs) else "warned" if said else "silent"
        )
    print({kind: outcomes.count(kind) for kind in sorted({*outcomes})})
    assert "silent" not in outcomes
    assert outcomes.count("right") > 30


def test_the_signal_tells_trials_from_antennas_of_the_same_number(tmp_path):
    scenario = tt.Scenario(
        rows=1, cols=1, blocklength=64, messages=16, users=4, active_messages=3, snr_db=0
    )
    blocks = tt.simulate(scenario, 32, codebook=tt.simulate(scenario).codebook)
    np.savez(tmp_path / "a.npz", Y=blocks.received.numpy().T, C=blocks.codebook.matrix[0].numpy())
    with pytest.warns(tt.TumaWarning, match=r"\[antennas,rows,trials\]"):
        assert torch.equal(tt.read_capture(tmp_path / "a.npz", scenario).received, blocks.received)


def test_a_converted_capture_says_how_it_was_read_and_decodes_with_no_keys(cli):
    cli("simulate", *SMALL_KEYS, "trials=3", "out=ours")
    ours = arrays("ours/capture.npz")
    names = {"received": "Y", "codebook": "C", "multiplicities": "truth"}
    np.savez("theirs.npz", **{new: np.moveaxis(ours[old], 0, -1) for old, new in names.items()})
    printed = cli("convert", "input=theirs.npz", *SMALL_KEYS, "out=converted")
    assert "received is Y (64, 26, 3), as rows x antennas x trials" in printed
    for name in names:
        np.testing.assert_array_equal(arrays("converted/capture.npz")[name], ours[name])
    cli("decode", "input=converted/capture.npz", "decoder.samples=30", "out=decoded")
    assert summary("decoded")["trials"] == 3
    assert "already holds" in cli(
        "convert", "input=theirs.npz", *SMALL_KEYS, "out=converted", fails=True
    )
