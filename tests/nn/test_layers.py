"""EP, VAMP, LAMP and the covariance estimate, against slow and obvious formulas."""

import pytest
import torch
from support import relative_error, small
from torch import nn

import tumatorch as tt
from tumatorch.kernels.outer_products import TabledCodebook
from tumatorch.nn.linear import leave_one_out
from tumatorch.system.codebooks import MatrixCodebook

pytestmark = pytest.mark.filterwarnings("ignore:(AMP|The layers) diverged")
NAMES = ["ep", "vamp", "lamp", "covariance"]
SHORT = tt.Scenario(rows=1, cols=2, messages=32, users=6, active_messages=4, blocklength=12)
SHORT = SHORT.replace(antennas=2, snr_db=10)


def quick(name, scenario=SHORT, **settings):
    fine = {} if name in ("lamp", "centralized") else {"fine_samples": 100}
    return tt.build_decoder(scenario, name, **{"samples": 40} | fine | settings)


@torch.no_grad()
def mean_tv(decoder, blocks):
    estimate = decoder(blocks.received, blocks.codebook)
    return float(tt.total_variation(blocks.type, estimate.type).mean())


def drawn(*shape):
    generator = torch.Generator().manual_seed(sum(shape))
    return torch.randn(shape, dtype=torch.complex128, generator=generator)


@pytest.mark.parametrize("kind", [MatrixCodebook, TabledCodebook])
@pytest.mark.parametrize("codebooks", [1, 2])
def test_r_and_tau_are_those_of_leaving_the_row_out(kind, codebooks):
    matrix, received, means = drawn(codebooks, 5, 9), drawn(2, 5, 6), drawn(2, 9, 6)
    variances = drawn(2, 9, 3).abs() ** 4
    effective, noise = leave_one_out(
        received, kind(matrix), means, variances, torch.tensor([[0.3]], dtype=torch.float64)
    )
    for row in range(9):
        others, own = matrix[-1].clone(), matrix[-1, :, row]
        others[:, row] = 0
        for site in range(3):
            antennas = slice(2 * site, 2 * site + 2)
            covariance = (others * variances[1, :, site]) @ others.mH + 0.3 * torch.eye(5).double()
            weights = torch.linalg.solve(covariance, own).conj()
            tau = 1 / (weights @ own).real
            r = tau * weights @ (received[1] - others @ means[1])[:, antennas]
            torch.testing.assert_close(noise[1, row, site], tau)
            torch.testing.assert_close(effective[1, row, antennas], r)


class MeanAlone(nn.Module):
    def __init__(self, scenario):
        super().__init__()

    def forward(self, effective, noise, atoms):
        return tt.PosteriorMeanDenoiser("none")(effective, noise, atoms).mean


def test_ep_gets_the_same_slopes_from_autograd():
    blocks, settings = tt.simulate(SHORT, dtype=torch.float64), {"iterations": 3}
    stock, own = (
        quick("ep", dtype=torch.float64, denoiser=denoiser, **settings)
        for denoiser in (None, MeanAlone)
    )
    signals = blocks.received, blocks.codebook
    assert relative_error(own(*signals).channels, stock(*signals).channels) < 1e-7


def test_vamp_reaches_amps_fixed_point_on_a_large_gaussian_codebook():
    scenario = SHORT.replace(
        blocklength=300, messages=256, snr_db=-15, users=16, active_messages=12
    )
    blocks = tt.simulate(scenario)
    amp, vamp = (
        quick(name, scenario)(blocks.received, blocks.codebook) for name in ("joint", "vamp")
    )
    assert relative_error(vamp.channels, amp.channels) < 0.2 * relative_error(
        amp.channels, blocks.channels
    )
    assert relative_error(vamp.noise[:, -1], amp.noise[:, -1]) < 0.1


def test_untrained_lamp_is_the_papers_decoder():
    blocks = tt.simulate(small(), 2, dtype=torch.float64)
    lamp, paper = (quick(name, small(), dtype=torch.float64) for name in ("lamp", "centralized"))
    signals = blocks.received, blocks.codebook
    assert relative_error(lamp(*signals).channels, paper(*signals).channels) < 1e-12


def test_the_covariance_estimate_is_where_the_likelihood_is_largest():
    received, matrix, states = drawn(1, 6, 30), drawn(1, 6, 10), []
    received = received + matrix[..., :3] @ drawn(1, 3, 30)
    layer = tt.nn.CovarianceLayer(tt.PosteriorMeanDenoiser(), 30, noise_variance=1.0)
    atoms = tt.nn.Atoms(torch.ones(1, 2, 1), torch.zeros(1, 2), torch.zeros(1, 1, 2))
    tt.nn.UnrolledAMP(layer, 400)(received, matrix, atoms, watch=states.append)
    powers = states[-1].variances[0, :, 0].requires_grad_()
    covariance = (matrix[0] * powers) @ matrix[0].mH + torch.eye(6)
    fit = torch.linalg.solve(covariance, received[0] @ received[0].mH / 30).trace()
    (covariance.logdet() + fit).real.backward()
    # No power may gain by growing, and none that is there by shrinking.
    assert powers.grad.min() > -1e-3
    assert (powers * powers.grad).abs().max() < 1e-4
    assert powers[:3].min() > 0.3


def test_interpolated_scores_are_near_the_exact_ones():
    blocks, decoder = tt.simulate(SHORT, 4), quick("ep")
    seen, atoms = decoder.observe(blocks.received, blocks.codebook), decoder.prior()
    common = seen.replace(noise=seen.noise.log().mean((1, 2)).exp())
    exact, fast, flat = (
        (likelihood(given, atoms.replace(fine=None)) + atoms.log_prior).softmax(-1)
        for likelihood, given in [
            (tt.nn.AtomLikelihood(2), seen),
            (decoder.likelihood, seen),
            (tt.nn.AtomLikelihood(2), common),
        ]
    )
    assert (fast - exact).abs().sum() < 0.5 * (flat - exact).abs().sum()


def test_ep_beats_amp_on_a_short_block_and_amp_says_so():
    blocks = tt.simulate(SHORT.replace(blocklength=6), 24)
    joint, ep = (quick(name, SHORT.replace(blocklength=6)) for name in ("joint", "ep"))
    with pytest.warns(tt.TumaWarning, match="decoder=ep"):
        estimate = joint(blocks.received, blocks.codebook)
    assert estimate.diverged.float().mean() > 0.7
    assert not (estimate.contradicted & estimate.diverged).any()
    assert mean_tv(ep, blocks) < 0.6 * mean_tv(joint, blocks)


def test_strong_codewords_do_not_pass_for_users_when_counts_are_estimated():
    scenario = tt.Scenario(users=3, active_messages=2, messages=64, blocklength=50, snr_db=-20)
    blocks = tt.simulate(scenario, 3)
    decoder = quick("joint", scenario, counts="estimated", iterations=5, max_multiplicity=3)
    assert decoder(blocks.received, blocks.codebook).users.sum(-1).mean() < 33


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    ("world", "settings"),
    [
        ({}, {}),
        ({"codebook": "dft"}, {"counts": "estimated"}),
        ({"codebook": "binary"}, {"group_size": 5}),
    ],
)
def test_each_decodes_alike_on_every_route_and_in_any_batch(name, world, settings):
    scenario = SHORT.replace(blocklength=40, snr_db=0, **world)
    blocks, settings = tt.simulate(scenario, 3), settings | {"iterations": 7}
    decoder, plain = (quick(name, scenario, kernels=k, **settings) for k in ("fast", "plain"))
    whole = decoder(blocks.received, blocks.codebook)
    alone = plain(blocks[1].received, blocks[1].codebook)
    assert relative_error(whole.channels[1:2], alone.channels) < 1e-4
    assert (whole.posterior[1:2] - alone.posterior).abs().max() < 2e-3
    assert mean_tv(decoder, blocks) < 0.25


@pytest.mark.filterwarnings("ignore::tumatorch.TumaWarning")
@pytest.mark.parametrize("name", NAMES)
def test_each_learns_all_its_weights_and_keeps_them(name, tmp_path):
    scalars = ["damping", "noise_scale", "onsager_scale"]
    decoder, blocks = quick(name, iterations=3, trainable=scalars), tt.simulate(SHORT, 2)
    tt.loss(decoder, blocks).backward()
    for weight in decoder.parameters():
        assert weight.grad.isfinite().all()
        assert weight.grad.abs().sum() > 0
    torch.optim.Adam(decoder.parameters(), 0.1).step()
    decoder.network.iterations = 2  # Saved by its tree, where a preset's keys no longer serve.
    tt.save_decoder(decoder, tmp_path / "saved.ckpt")
    signals = blocks.received, blocks.codebook
    with torch.no_grad():
        assert tt.load_decoder(tmp_path / "saved.ckpt")(*signals) == decoder(*signals)


@pytest.mark.parametrize("name", NAMES)
def test_each_takes_a_silent_signal_and_the_meta_device(name):
    blocks, decoder = tt.simulate(SHORT), quick(name, iterations=2, tolerance=None)
    with pytest.warns(tt.TumaWarning):
        assert decoder(0 * blocks.received, blocks.codebook).log_posterior.isfinite().all()
    moved = blocks.to("meta")
    assert decoder.to("meta")(moved.received, moved.codebook).type.shape == (1, 32)


@pytest.mark.filterwarnings("ignore::tumatorch.TumaWarning")
def test_neural_fits_and_learns_behind_ep():
    decoder = tt.build_decoder(SHORT, "neural", layer=tt.nn.EPLayer, fit_steps=40, progress=False)
    blocks = tt.simulate(SHORT, 8)
    tt.learn_likelihood(decoder, blocks.received, blocks.codebook, rounds=1, progress=False)
    assert mean_tv(decoder, blocks) < 0.25


def test_ep_says_before_it_starts_that_a_long_block_is_not_for_it():
    with pytest.warns(tt.TumaWarning, match="decoder=joint"):
        quick("ep", SHORT.replace(blocklength=1024))
