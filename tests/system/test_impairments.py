"""Real receivers: what each key does to a block, and who is told of it."""

import json

import numpy as np
import pytest
import torch

import tumatorch as tt
from tumatorch.decoders.config import DecoderConfig
from tumatorch.evaluation.prediction import _require_a_matched_channel
from tumatorch.system.captures import Capture

IDEAL = tt.Scenario(rows=1, cols=2, antennas=2, blocklength=48, messages=16, snr_db=0)


class Offset(torch.nn.Module):
    def forward(self, received, generator):
        return received + torch.rand((), generator=generator, device=received.device)


FAULTS = {
    "interferer_db": 20,
    "noise_figure_db": 10,
    "gain_error_db": 3,
    "dead_sites": 2,
    "impairment": Offset(),
}


def received(trials=3, seed=0, **keys):
    return tt.simulate(IDEAL.replace(**keys), trials, seed=seed, dtype=torch.float64).received


def power_by_site(signal):
    return signal.abs().square().unflatten(-1, (-1, 2)).mean((1, 3))


@pytest.mark.parametrize("subcarriers", [None, 12])
def test_impaired_blocks_pair_with_ideal_ones_and_do_not_depend_on_their_batch(subcarriers):
    ideal = IDEAL.replace(subcarriers=subcarriers)
    world = ideal.replace(**FAULTS, adc_bits=3)
    plain, impaired = tt.simulate(ideal, 3), tt.simulate(world, 3)
    assert torch.equal(plain.channels, impaired.channels)
    assert torch.equal(plain.codebook.matrix, impaired.codebook.matrix)
    torch.testing.assert_close(tt.simulate(world, [2]).received, impaired[2].received)
    assert tt.simulate(world, 2, device="meta").received.shape == (2, 48, 26)


@pytest.mark.parametrize("subcarriers", [None, 12])
@pytest.mark.parametrize("taps", [0, 3])
def test_an_interferer_has_the_rank_of_its_taps_and_its_power_at_the_nearest_site(
    taps, subcarriers
):
    keys = {"trials": 40, "subcarriers": subcarriers, "antennas": 16, "sites": [[0, 0], [900, 0]]}
    added = received(interferer_db=20, interferer_taps=taps, **keys) - received(**keys)
    assert (torch.linalg.matrix_rank(added, rtol=1e-9) == max(taps, 1)).all()
    noise = IDEAL.replace(sites=keys["sites"]).noise_variance
    assert float(added[..., :16].abs().square().mean()) == pytest.approx(100 * noise, rel=0.15)


def test_noise_figures_scale_the_same_noise_by_up_to_the_key():
    def noise(**keys):
        generator = torch.Generator().manual_seed(0)
        return tt.transmit(IDEAL.replace(**keys), [[0.0, 0.0]], [-1], generator=generator).received

    figures = 20 * (noise(noise_figure_db=10) / noise()).real.log10()[0]
    torch.testing.assert_close(figures, figures[0, ::2].repeat_interleave(2).expand(48, -1))
    assert 0 <= figures.min() < 3
    assert 7 < figures.max() <= 10


def test_the_hardware_follows_the_layout_seed_and_not_the_block():
    def gains(**keys):
        faulty = received(gain_error_db=3, dead_sites=2, **keys)
        return power_by_site(faulty) / power_by_site(received(**keys))

    first = gains()
    torch.testing.assert_close(gains(seed=1), first[:1].expand(3, -1))
    assert not torch.allclose(gains(layout_seed=1), first)
    levels = 10 * first[0][first[0] > 0].log10()
    assert len(levels) == IDEAL.site_count - 2
    assert -3 <= levels.min() < 0 < levels.max() <= 3


def test_the_converter_comes_last_and_lets_gradients_reach_the_codebook():
    codebook = tt.simulate(IDEAL).codebook.matrix[0].requires_grad_()
    world = IDEAL.replace(**FAULTS, adc_bits=1)
    levels = tt.transmit(world, [[20.0, 0.0]], [3], codebook=codebook).received
    assert len(levels[0, :, 0].real.unique()) <= 2
    assert (power_by_site(levels) == 0).sum() == 2
    levels.real.sum().backward()
    assert codebook.grad.isfinite().all()
    assert codebook.grad.any()


def test_a_decoder_is_told_only_of_the_converters(tmp_path):
    world, told = IDEAL.replace(**FAULTS, interferer_taps=2, adc_bits=2), IDEAL.replace(adc_bits=2)
    assert world.as_known() == told
    parts = list(tt.build_decoder(world).modules())[1:]
    assert {part.scenario for part in parts if hasattr(part, "scenario")} == {told}
    assert world.to_dict()["impairment"] == "custom:Offset"
    stored = {"scenario": json.dumps(world.to_dict()), "format_version": 2}
    np.savez(tmp_path / "capture.npz", Y=received(), C=np.ones((48, 32)), **stored)
    with Capture(tmp_path / "capture.npz") as capture:
        assert tt.Scenario.from_dict(capture.scenario) == told


@pytest.mark.parametrize("key", ["interferer_db", "noise_figure_db", "gain_error_db", "dead_sites"])
def test_the_inverted_uplink_refuses_what_needs_access_points(key):
    with pytest.raises(tt.ConfigError, match=f"scenario.{key} needs access points"):
        tt.simulate(IDEAL.replace(**{key: 1}), uplink="inverted")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"dead_sites": 13}, "none of the 13"),
        ({"impairment": Offset}, "an instance"),
        ({"impairment": lambda block, _: block.real}, "complex tensor"),
    ],
)
def test_receivers_that_cannot_be_simulated_are_refused(keys, message):
    with pytest.raises(tt.ConfigError, match=message):
        received(**keys)


@pytest.mark.parametrize("key", ["adc_bits", "interferer_db", "noise_figure_db", "dead_sites"])
def test_predict_refuses_an_impairment(key):
    with pytest.raises(tt.ConfigError, match=f"Remove scenario.{key}"):
        _require_a_matched_channel(IDEAL.replace(**{key: 1}), DecoderConfig())
