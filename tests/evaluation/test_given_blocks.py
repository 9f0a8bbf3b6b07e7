"""Blocks from a file or from the caller are scored and paired as simulated ones are."""

import numpy as np
import pytest
import torch
from support import QUICK, arrays, small, summary

import tumatorch as tt

DECODER = tt.build_decoder(small(), samples=30, iterations=3)
BLOCKS = tt.simulate(small(), 5, seed=2)


def test_a_capture_gives_the_blocks_and_the_scores_that_decode_does(cli):
    cli("simulate", *QUICK, "trials=5", "seed=2", "out=blocks")
    cli("decode", "input=blocks/capture.npz", *QUICK[-2:], "out=run")
    for blocks in (tt.read_capture("blocks/capture.npz", told) for told in (None, small())):
        assert torch.equal(blocks.received, BLOCKS.received)
        assert torch.equal(blocks[1:3].type, BLOCKS.type[1:3])
    result = tt.evaluate(DECODER, blocks=blocks)
    assert result.tv_mean == summary("run")["tv_mean"]
    assert tt.compare(result, tt.evaluate(DECODER, trials=4, seed=2)).mean == 0
    estimate = DECODER(blocks.received, blocks.codebook)
    assert (estimate.multiplicities.numpy() == arrays("run/estimate.npz")["multiplicities"]).all()


def test_keys_name_the_arrays_and_a_capture_may_lack_its_truth(tmp_path):
    path = tmp_path / "lab.npz"
    np.savez(path, first=BLOCKS.received, second=2 * BLOCKS.received, C=BLOCKS.codebook.matrix)
    blocks = tt.read_capture(path, small(), received="second", dtype=torch.float64)
    assert torch.equal(blocks.received, 2 * BLOCKS.received.cdouble())
    assert [len(some) for some in torch.utils.data.DataLoader(blocks, 3)] == [3, 2]
    with pytest.raises(tt.DataError, match="no multiplicities"):
        tt.evaluate(DECODER, blocks=blocks)
    with pytest.raises(tt.ConfigError, match="Did you mean received"):
        tt.read_capture(path, small(), recieved="second")
    with pytest.raises(tt.ConfigError, match="holds no scenario"):
        tt.read_capture(path, received="second")


def test_given_blocks_score_as_the_simulated_ones():
    assert tt.evaluate(DECODER, blocks=BLOCKS) == tt.evaluate(DECODER, trials=5, seed=2)
    assert len(tt.evaluate(DECODER, blocks=BLOCKS, trials=2).tv) == 2
    with pytest.raises(tt.ConfigError, match="seed applies to simulated"):
        tt.evaluate(DECODER, blocks=BLOCKS, seed=1)


def test_runs_pair_across_codebooks_and_not_across_users_or_noise():
    first, second = BLOCKS.codebook.matrix[:2]

    def given(scenario=None, **keys):
        return tt.evaluate(DECODER, blocks=tt.simulate(scenario or small(), 5, **keys))

    one, other = (tt.evaluate(DECODER, trials=5, codebook=c) for c in (first, second))
    assert tt.compare(one, other).mean == pytest.approx(other.tv_mean - one.tv_mean)
    assert tt.compare(given(codebook=first), given(codebook=second)) == tt.compare(one, other)
    for unlike in (given(codebook=first, seed=1), given(small(snr_db=-11), codebook=first)):
        with pytest.raises(tt.ConfigError, match="not on the same blocks"):
            tt.compare(one, unlike)
