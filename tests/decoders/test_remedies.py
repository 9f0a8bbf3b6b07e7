"""What a decoder was not told is found, named and mended, and clean blocks are left alone."""

import pytest
import torch

import tumatorch as tt
from tumatorch.nn.front_end.waveforms import projected

KEYS = {"rows": 1, "cols": 1, "blocklength": 128, "messages": 32, "snr_db": 0, "users": 8}
SCENARIO = tt.Scenario(**KEYS, active_messages=6)
SITE = slice(8, 12)


def prepared(received, codebook, scenario=SCENARIO):
    decoder = tt.build_decoder(scenario, samples=50, checks="none")
    return decoder._prepare(decoder._admit(received, codebook)[0])


def flagged(measurement):
    return {name for name, finding in measurement.findings.items() if finding.flagged.any()}


@pytest.mark.parametrize(
    "keys", [{}, {"snr_db": 60}, {"snr_db": -30}, {"blocklength": 16}, {"codebook": "dft"}], ids=str
)
def test_clean_blocks_are_left_as_they_are(keys):
    scenario = SCENARIO.replace(**keys)
    blocks = tt.simulate(scenario, 20)
    seen = prepared(blocks.received, blocks.codebook, scenario)
    assert not flagged(seen)
    assert torch.equal(seen.received, blocks.received)


@pytest.mark.parametrize("taps", [None, 3])
def test_an_interferer_is_taken_out_of_its_blocks_alone(taps):
    clean = tt.simulate(SCENARIO, 2)
    spoilt = tt.simulate(SCENARIO.replace(interferer_db=50, interferer_taps=taps), 2)
    seen = prepared(torch.stack([clean.received[0], spoilt.received[1]]), clean.codebook)
    assert seen.findings["interference"].flagged.tolist() == [False, True]
    assert torch.equal(seen.received[0], clean.received[0])
    assert seen.received[1].norm() < 1.2 * clean.received[1].norm()


def test_a_projected_operator_equals_its_projected_matrix():
    blocks = tt.simulate(SCENARIO.replace(codebook="dft"), 2)
    basis = torch.linalg.qr(blocks.received[..., :2]).Q
    seen = projected(tt.nn.Measurement(blocks.received, blocks.codebook), basis)
    expected = (torch.eye(128) - basis @ basis.mH) @ blocks.codebook.matrix
    assert torch.allclose(seen.codebook.matrix, expected, atol=1e-5)


def test_a_late_access_point_is_named_and_shifted_back():
    blocks = tt.simulate(SCENARIO, 3)
    late = blocks.received.clone()
    late[..., SITE] = late[..., SITE].roll(1, 1)
    seen = prepared(late, blocks.codebook)
    assert "Access point 2, counted from 0, is late by 1" in seen.findings["faulty_site"].message
    assert torch.equal(seen.received, blocks.received)


@pytest.mark.parametrize("noise", [0, 1])
def test_a_dead_access_point_is_named_and_set_aside(noise):
    loud = SCENARIO.replace(snr_db=10)  # Every access point must then hear some user.
    blocks = tt.simulate(loud, 3)
    dead = blocks.received.clone()
    hiss = torch.randn(3, 128, 4, dtype=dead.dtype, generator=torch.Generator().manual_seed(0))
    dead[..., SITE] = noise * loud.noise_variance**0.5 * hiss
    seen = prepared(dead, blocks.codebook, loud)
    assert "Access point 2, counted from 0, hears no" in seen.findings["faulty_site"].message
    assert (seen.noise[:, 2] > 100 * seen.noise[:, 0]).all()


def test_a_weak_antenna_is_named_and_scaled_up():
    blocks = tt.simulate(SCENARIO, 3)
    weak = blocks.received.clone()
    weak[..., 5] /= 10
    seen = prepared(weak, blocks.codebook)
    assert "column 5, counted" in seen.findings["faulty_site"].message
    assert (seen.received - blocks.received)[..., 5].norm() < 0.3 * blocks.received[..., 5].norm()


def test_no_access_point_is_blamed_for_a_conjugated_signal():
    blocks = tt.simulate(SCENARIO, 8)
    assert not flagged(prepared(blocks.received.conj().resolve_conj(), blocks.codebook))


@pytest.mark.parametrize("name", ["ep", "vamp"])
def test_only_a_noisy_access_point_gets_a_measured_noise(name):
    blocks, told = tt.simulate(SCENARIO, 2), SCENARIO.noise_variance
    noisy = blocks.received.clone()
    hiss = torch.randn(2, 128, 4, dtype=noisy.dtype, generator=torch.Generator().manual_seed(0))
    noisy[..., SITE] += 3 * told**0.5 * hiss
    decoder, energy = tt.build_decoder(SCENARIO, name, samples=50), SCENARIO.codeword_energy
    state = decoder.network(noisy / energy**0.5, blocks.codebook, decoder.prior())
    expected = torch.tensor([1, 1, 10, 1, 1, 1, 1, 1.0]).expand(2, -1)
    assert torch.allclose(state.site_noise * energy / told, expected, rtol=0.2)
