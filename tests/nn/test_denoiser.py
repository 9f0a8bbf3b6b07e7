import dataclasses

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import Shrinker, papers_denoiser, papers_prior, relative_error, small

from tumatorch import PosteriorMeanDenoiser, build_decoder, onsager_error, simulate
from tumatorch.nn.atoms import split_groups
from tumatorch.nn.autograd import wirtinger_jacobian
from tumatorch.nn.samples import draw_positions


def first_layer(scenario, **settings):
    blocks = simulate(scenario, dtype=torch.float64)
    decoder = build_decoder(scenario, dtype=torch.float64, iterations=1, **settings)
    return decoder, decoder(blocks.received, blocks.codebook)


@given(
    cols=st.integers(1, 2),
    antennas=st.integers(1, 3),
    messages=st.integers(3, 7),
    snr_db=st.floats(-40, 10),
    energy=st.floats(0.01, 100),
    groups=st.sampled_from(["one", "each"]),
)
def test_onsager_equals_the_autograd_jacobian(cols, antennas, messages, snr_db, energy, groups):
    scenario = small(
        cols=cols, antennas=antennas, messages=messages, snr_db=snr_db, codeword_energy=energy
    )
    decoder, estimate = first_layer(scenario, samples=12)
    size = scenario.site_count if groups == "one" else 1
    rows = split_groups(estimate.effective, scenario.site_count // size)
    noise = (estimate.noise[:, 0] / energy).unflatten(-1, (-1, size))
    atoms = decoder.prior().grouped(size)
    assert onsager_error(PosteriorMeanDenoiser(), rows, noise, atoms) < 1e-9


def test_autograd_gives_the_wirtinger_derivative_of_a_known_map():
    generator = torch.Generator().manual_seed(0)
    rows, a, b = (
        torch.randn(s, dtype=torch.cdouble, generator=generator)
        for s in [(2, 3, 4), (4, 4), (4, 4)]
    )
    mean = rows.requires_grad_() @ a + rows.conj() @ b
    torch.testing.assert_close(wirtinger_jacobian(mean, rows)[0], 6 * a)


def test_the_check_catches_a_wrong_onsager_term():
    decoder, estimate = first_layer(small(snr_db=-20), samples=20)

    def transposed(*arguments):
        result = PosteriorMeanDenoiser()(*arguments)
        return dataclasses.replace(result, jacobian=result.jacobian.mT)

    for wrong in (PosteriorMeanDenoiser("diagonal"), transposed):
        assert (
            onsager_error(wrong, estimate.effective, estimate.noise[:, 0], decoder.prior()) > 0.01
        )


@pytest.mark.parametrize("energy", [1, 7.5])
def test_the_denoiser_equals_the_papers_equations(energy):
    scenario = small(messages=5, codeword_energy=energy, snr_db=-18)
    positions = draw_positions(scenario, 6, 3, seed=1, margin=0)
    _, estimate = first_layer(scenario, sample_positions=positions)
    for zone, message in np.ndindex(2, 5):
        mean, posterior = papers_denoiser(
            np.sqrt(energy) * estimate.effective[0, zone, message].numpy(),
            estimate.noise[0, 0].numpy(),
            scenario.gains(positions[zone]).numpy(),
            papers_prior(5, 3, 5, 3),
            energy,
        )
        np.testing.assert_allclose(estimate.channels[0, zone, message], mean, rtol=1e-8, atol=1e-13)
        np.testing.assert_allclose(estimate.posterior[0, zone, message], posterior, atol=1e-10)


def test_the_denoiser_approaches_numerical_integration():
    scenario = small("as_written", cols=1, users=3, antennas=1, messages=6, snr_db=-18)
    grid = torch.cartesian_prod(*[torch.arange(-49.5, 50).double()] * 2)
    _, estimate = first_layer(scenario)
    gains, noise, rows = scenario.gains(grid), estimate.noise[0, 0], estimate.effective[0, 0]
    likelihood = (-rows.abs().square() @ (1 / (noise + gains)).T).exp() / (noise + gains).prod(-1)
    silent = (-rows.abs().square() / noise).sum(-1).exp() / noise.prod()
    prior = papers_prior(3, 3, 6, 1)
    evidence = prior[0] * silent + prior[1] * likelihood.mean(-1)
    exact = (
        rows * prior[1] * (likelihood @ (gains / (noise + gains))) / len(grid) / evidence[:, None]
    )
    few, many = (
        relative_error(first_layer(scenario, samples=n)[1].channels[0, 0], exact)
        for n in (30, 100_000)
    )
    assert many < 0.01
    assert many < few / 5


@pytest.mark.parametrize("name", ["centralized", "distributed"])
def test_gradcheck_through_two_layers(name):
    scenario = small(cols=1, antennas=1, blocklength=6, messages=4, users=3, active_messages=2)
    blocks = simulate(scenario, dtype=torch.float64)
    decoder = build_decoder(scenario, name, dtype=torch.float64, iterations=2, samples=5)

    def decode(received, codebook):
        estimate = decoder(received, codebook)
        return estimate.channels, estimate.posterior

    inputs = [x.clone().requires_grad_() for x in (blocks.received, blocks.codebook.matrix)]
    assert torch.autograd.gradcheck(decode, inputs, fast_mode=True)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_a_denoiser_with_no_onsager_term_gets_autograds(mode):
    class MeanOnly(PosteriorMeanDenoiser):
        def forward(self, *arguments):
            return super().forward(*arguments).mean

    scenario = small()
    blocks = simulate(scenario, 2, dtype=torch.float64)
    ours, theirs = (
        build_decoder(scenario, dtype=torch.float64, iterations=3, samples=8, denoiser=d)
        for d in (None, MeanOnly("none"))
    )
    with mode():
        exact, estimate = (d(blocks.received, blocks.codebook) for d in (ours, theirs))
    assert relative_error(estimate.channels, exact.channels) < 1e-10


def test_gradients_pass_through_an_autograd_onsager_term():
    blocks, module = simulate(small(), dtype=torch.float64), Shrinker()
    decoder = build_decoder(small(), dtype=torch.float64, iterations=3, samples=8, denoiser=module)

    def error(shift):
        module.threshold.data.fill_(2 + shift)
        return (
            (decoder(blocks.received, blocks.codebook).channels - blocks.channels)
            .abs()
            .square()
            .sum()
        )

    error(0).backward()
    assert module.threshold.grad.item() == pytest.approx(
        (error(1e-6) - error(-1e-6)).item() / 2e-6, rel=1e-4
    )
