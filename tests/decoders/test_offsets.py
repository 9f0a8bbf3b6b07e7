"""A receiver's DC offset is found, taken out and said, and clean blocks are left alone."""

import pytest
import torch
from support import small

import tumatorch as tt

GRID = {"subcarriers": 12, "blocklength": 168, "delay_spread_ns": 100, "carrier_error_hz": 100}
CODEBOOKS = ("gaussian", "dft", "on-off")


def sent(kind, trials, uplink="fading", **keys):
    scenario = small(**{"snr_db": 0, "codebook": "dft" if kind == "dft" else "gaussian"} | keys)
    on = torch.rand(scenario.blocklength, 32, generator=torch.Generator().manual_seed(0)) < 0.3
    codebook = (on / on.sum(0).sqrt()).cfloat() if kind == "on-off" else None
    return scenario, tt.simulate(scenario, trials, codebook=codebook, uplink=uplink)


def cleaned(scenario, received, codebook):
    return tt.nn.DCRemoval(scenario)(tt.nn.Measurement(received, codebook))


def offset(received, *shape):
    """As strong as the signal, with another phase at each antenna."""
    phases = torch.rand(*shape, received.shape[-1], generator=torch.Generator().manual_seed(1))
    return torch.polar(received.abs().square().mean().sqrt(), 2 * torch.pi * phases)


@pytest.mark.parametrize("kind", CODEBOOKS)
@pytest.mark.parametrize(
    "keys", [{}, GRID, {"snr_db": 60}, {"channel": "rician"}, {"uplink": "inverted"}], ids=str
)
def test_clean_blocks_are_left_as_they_are(kind, keys):
    scenario, blocks = sent(kind, 30, **keys)
    assert torch.equal(
        cleaned(scenario, blocks.received, blocks.codebook).received, blocks.received
    )


def test_repeats_of_one_block_have_no_offset():
    scenario, blocks = sent("gaussian", 1)
    repeats = blocks.received.repeat(8, 1, 1)
    assert torch.equal(cleaned(scenario, repeats, blocks.codebook).received, repeats)


@pytest.mark.parametrize("kind", CODEBOOKS)
def test_the_decoder_says_so_and_decides_as_on_clean_blocks(kind):
    scenario, blocks = sent(kind, 8)
    decoder = tt.build_decoder(scenario, "centralized", samples=30)
    with pytest.warns(tt.TumaWarning) as said:
        clean, spoilt = (
            decoder(blocks.received + extra, blocks.codebook).type
            for extra in (0, offset(blocks.received))
        )
    assert sum("DC offset" in str(one.message) for one in said) == 1
    assert tt.total_variation(clean, spoilt).mean() < 0.03


@pytest.mark.parametrize("kind", CODEBOOKS)
def test_an_offset_on_one_subcarrier_is_taken_from_that_one(kind):
    scenario, blocks = sent(kind, 4, **GRID)
    spoilt = blocks.received.clone()
    spoilt[:, 6::12] += 5 * offset(spoilt)
    seen = cleaned(scenario, spoilt, blocks.codebook)
    assert "DC offset on subcarrier 6" in seen.findings["dc_offset"].message
    error = seen.received - blocks.received
    assert error.norm() < 0.03 * (spoilt - blocks.received).norm()
    assert error.unflatten(1, (14, 12)).abs().sum((0, 1, 3)).nonzero().tolist() == [[6]]


def test_an_offset_may_drift_and_gradients_pass():
    scenario, blocks = sent("gaussian", 4)
    drifting = offset(blocks.received, 4, 1) * torch.tensor([1, 0, 1, 1])[:, None, None]
    spoilt = (blocks.received + drifting).requires_grad_()
    mended = cleaned(scenario, spoilt, blocks.codebook)
    assert mended.findings["dc_offset"].flagged.tolist() == [True, False, True, True]
    seen = mended.received
    assert torch.equal(seen[1], blocks.received[1])
    assert torch.allclose(seen[0], blocks.received[0] - blocks.received[0].mean(0), atol=1e-5)
    words = blocks.codebook.matrix[0]
    assert torch.allclose(mended.codebook.matrix[0], words - words.mean(0), atol=1e-6)
    assert torch.allclose(
        torch.autograd.grad(seen.abs().square().sum(), spoilt)[0], 2 * seen, atol=1e-4
    )
