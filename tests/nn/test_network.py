import pytest
import torch
from support import relative_error, small

from tumatorch import build_decoder, simulate


@pytest.mark.filterwarnings("ignore:AMP diverged")
def test_the_onsager_term_makes_tau_the_variance_of_the_effective_error():
    scenario = small(blocklength=200, messages=200, users=60, active_messages=50, snr_db=0)
    blocks = simulate(scenario, 4)

    def mismatch(onsager):
        decoder = build_decoder(scenario, onsager=onsager, iterations=6, samples=60)
        ratios = []
        for layer in decoder(blocks.received, blocks.codebook, trace=True).layers:
            error = (layer.effective - blocks.channels).abs().square().mean((1, 2))
            ratios.append((error.unflatten(-1, (-1, 2)).mean(-1) / layer.noise[:, -1]).mean())
        return (torch.stack(ratios) - 1).abs()

    assert mismatch("full").max() < 0.06
    assert mismatch("none")[-1] > 0.2


def test_a_trace_holds_what_fewer_layers_would_give():
    blocks = simulate(small(), 2)
    traced = build_decoder(small(), iterations=4)(blocks.received, blocks.codebook, trace=True)
    shallow = build_decoder(small(), iterations=2)(blocks.received, blocks.codebook)
    assert len(traced.layers) == 4
    torch.testing.assert_close(traced.layers[1].posterior, shallow.posterior)
    torch.testing.assert_close(traced.noise[:, :2], shallow.noise)


def test_a_tolerance_stops_each_trial_on_its_own():
    scenario = small(snr_db=0)
    blocks, decoder = simulate(scenario, 6), build_decoder(scenario, tolerance=0.02, samples=50)
    batch = decoder(blocks.received, blocks.codebook)
    alone = [decoder(blocks.received[i], blocks.codebook.matrix[i]) for i in range(6)]
    depths = {estimate.noise.shape[1] for estimate in alone}
    assert len(depths) > 1
    assert max(depths) < 20
    assert (
        relative_error(batch.effective, torch.cat([estimate.effective for estimate in alone]))
        < 1e-5
    )


def test_recomputing_layers_gives_the_same_gradients():
    blocks, gradients = simulate(small()), []
    for recompute in (False, True):
        decoder = build_decoder(small(), "learned", iterations=3, samples=20)
        decoder.network.recompute = recompute
        decoder(blocks.received, blocks.codebook).posterior[..., 1].sum().backward()
        gradients.append([parameter.grad for parameter in decoder.parameters()])
    torch.testing.assert_close(*gradients)
