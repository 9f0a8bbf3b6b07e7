"""The public functions on NumPy inputs, under any default dtype, and from Python as by command."""

import numpy as np
import pytest
import torch
from support import MULTISOURCE, QUICK, small, summary
from torch import nn

import tumatorch as tt


def quick(scenario, name="centralized", **keys):
    fine = {"fine_samples": 32} if "joint" in name else {}
    return tt.build_decoder(scenario, name, samples=30, iterations=3, **fine, **keys)


class Wrapper(nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner, self.dropout = inner.eval(), nn.Dropout()

    def forward(self, received, codebook):
        return self.inner(received * self.dropout(torch.ones(())), codebook)


def test_evaluate_gives_the_commands_numbers_and_leaves_the_module_as_it_was(cli):
    cli("evaluate", *QUICK, "trials=6", "seed=3", "out=run")
    module = Wrapper(quick(small()))
    result = tt.evaluate(module, trials=6, seed=3)
    assert result.summary.items() <= summary("run").items()
    assert result.tv.mean() == pytest.approx(result.tv_mean)
    assert result.tv_stderr == summary("run")["tv_stderr"] > 0
    assert (module.training, module.dropout.training, module.inner.training) == (True, True, False)


def test_evaluate_follows_the_decoders_precision_and_takes_a_codebook():
    decoder, other = quick(small(), dtype=torch.float64), small(snr_db=-15)
    codebook = tt.simulate(other, seed=9).codebook.matrix[0].numpy()
    blocks = tt.simulate(other, 4, codebook=codebook, dtype=torch.float64)
    expected = tt.total_variation(blocks.type, decoder(blocks.received, blocks.codebook).type)
    torch.testing.assert_close(
        tt.evaluate(decoder, other, trials=4, codebook=codebook).tv, expected
    )
    with pytest.raises(tt.ConfigError, match="needs a Scenario"):
        tt.evaluate(nn.Identity(), trials=1)


def test_arrays_and_lists_stand_for_tensors():
    assert tt.total_variation(np.array([1, 0]), [0.5, 0.5]) == 0.5
    assert torch.equal(small().gains(np.array([[1, 2]])), small().gains([[1.0, 2.0]]))
    assert torch.equal(small().gains(torch.tensor([1, 2])), small().gains(torch.tensor([1.0, 2])))
    assert tt.simulate(small(), np.arange(2), seed=np.int64(0)) == tt.simulate(small(), 2)
    with pytest.raises(tt.DataError, match="shape"):
        tt.total_variation(np.ones(3), np.ones(4))
    with pytest.raises(tt.DataError, match="shape"):
        small().gains(np.ones((4, 3)))


@pytest.mark.parametrize(
    ("name", "counts"),
    [
        *((name, "known") for name in (*MULTISOURCE, "amp_da")),
        pytest.param("joint", "estimated", marks=pytest.mark.slow),
    ],
)
def test_the_default_dtype_changes_nothing(name, counts, tmp_path):
    @torch.no_grad()
    def results():
        scenario = small("hotspots", shadowing_db=1, channel="rician", power_control=0.2)
        tt.save_decoder(quick(scenario, name, counts=counts), tmp_path / "one.ckpt")
        decoder = (
            quick(scenario, name) if name == "amp_da" else tt.load_decoder(tmp_path / "one.ckpt")
        )
        blocks = tt.simulate(scenario, 2, uplink=decoder.uplink)
        estimate = decoder(blocks.received, blocks.codebook)
        derived = (estimate.expected_tv(), *estimate.credible_interval(), estimate.type)
        own = tt.transmit(scenario, [[1.0, 2.0]], [3], generator=torch.Generator().manual_seed(0))
        return blocks, own, estimate, [x.tolist() for x in derived], tt.evaluate(decoder, trials=2)

    usual = results()
    torch.set_default_dtype(torch.float64)
    try:
        assert results() == usual
    finally:
        torch.set_default_dtype(torch.float32)


def test_onsager_error_takes_arrays():
    atoms = quick(small(), dtype=torch.float64).prior()
    rows, noise = tt.simulate(small(), dtype=torch.float64).channels[0].numpy(), np.full(13, 0.01)
    assert tt.onsager_error(tt.PosteriorMeanDenoiser(), rows, noise, atoms) < 1e-9


def test_blocks_and_estimates_move_and_compare_as_tensors_do():
    scenario = small(users=[5, 4], codebook="dft")
    blocks = tt.simulate(scenario, 2)
    assert blocks == tt.simulate(scenario, 2) != tt.simulate(scenario, 2, seed=1)
    for record in (blocks, quick(scenario)(blocks.received, blocks.codebook, trace=True)):
        double = record.to(torch.float64)
        assert {t.dtype for t in double.tensors()}.isdisjoint({torch.float32, torch.complex64})
        assert double.multiplicities.dtype == torch.int64
        assert double != record == double.to(torch.float32) != "text"
        assert all(t.is_meta for t in record.to("meta").tensors())


def test_a_decoder_built_with_numpys_numbers_can_be_loaded_again(tmp_path):
    decoder = tt.build_decoder(small(), samples=np.int64(5), tolerance=np.float32(0.5))
    tt.save_decoder(decoder, tmp_path / "saved.ckpt")
    assert tt.load_decoder(tmp_path / "saved.ckpt").network.tolerance == 0.5
