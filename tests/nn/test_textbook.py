"""Real signals, and the layers as the papers on compressed sensing have them."""

import runpy
from unittest import mock

import pytest
import torch
from support import ROOT, small

import tumatorch as tt

EXAMPLE = runpy.run_path(str(ROOT / "examples" / "textbook.py"))
COMMON = {"denoiser": tt.PosteriorMeanDenoiser(), "antennas": 1, "noise_variance": EXAMPLE["NOISE"]}


def test_real_rows_get_the_bernoulli_gaussian_formula():
    atoms, rows = (
        EXAMPLE["atoms"].to(torch.float64),
        torch.linspace(-2, 2, 9).double().view(1, 9, 1),
    )
    noise, normal = torch.tensor([0.1]).double(), torch.distributions.Normal
    active, silent = (normal(0, (noise + gain).sqrt()).log_prob(rows).exp() for gain in (1, 0))
    chance = active / (active + 9 * silent)
    denoiser = tt.PosteriorMeanDenoiser()
    torch.testing.assert_close(denoiser(rows, noise, atoms).mean, chance * rows / 1.1)
    assert tt.onsager_error(denoiser, rows, noise, atoms) < 1e-12
    seen = tt.nn.Observation(rows.square(), noise, is_real=True)
    scores = tt.nn.AtomLikelihood(antennas=1)(seen, atoms) + atoms.log_prior
    torch.testing.assert_close(scores.softmax(-1)[..., 1:], chance)


@pytest.mark.parametrize(
    ("layer", "decibels"),
    [
        (tt.nn.AMPLayer(**COMMON), {5: -19.7, 15: -45.4}),
        (tt.nn.VAMPLayer(damping=0, **COMMON), {5: -32.9, 7: -43.5}),
    ],
)
def test_untrained_layers_give_the_published_errors(layer, decibels):
    torch.manual_seed(1)
    errors = EXAMPLE["errors_by_layer"](tt.nn.UnrolledAMP(layer, max(decibels)), 400)
    found = {depth: float(10 * errors[depth - 1].mean().log10()) for depth in decibels}
    assert found == pytest.approx(decibels, abs=1.2)


@pytest.mark.parametrize("kind", [tt.nn.EPLayer, tt.nn.CovarianceLayer])
def test_layers_with_a_covariance_recover_a_real_signal(kind):
    matrix = torch.randn(20, 30, generator=torch.Generator().manual_seed(0)) / 20**0.5
    signal = torch.eye(30)[:, 3:4]
    state = tt.nn.UnrolledAMP(kind(**COMMON), 20)(matrix @ signal, matrix, EXAMPLE["atoms"])
    assert (state.channels - signal).norm() < 0.02


def test_lamp_learns_its_shrinkage_and_loads_a_complex_matrix():
    layer = tt.nn.LAMPLayer(blocklength=250, codewords=500, shrinkage=True, depth=2, **COMMON)
    EXAMPLE["errors_by_layer"](tt.nn.UnrolledAMP(layer, 2), 4)[-1].sum().backward()
    assert layer.shrinkage.grad.all()
    layer.load_state_dict(layer.state_dict() | {"offset": torch.full((500, 250), 1 + 2j)})
    assert layer.offset[0, 0].tolist() == [1, 2]


@torch.no_grad()
def test_vamp_decomposes_a_codebook_again_only_once_it_has_changed():
    blocks, decoder = (
        tt.simulate(small(), seed=77),
        tt.build_decoder(small(), "vamp", checks="none", front_end="none"),
    )
    matrix = blocks.codebook.matrix[0]
    with mock.patch("torch.linalg.eigh", wraps=torch.linalg.eigh) as eigh:
        for _ in range(2):
            decoder(blocks.received, matrix)
        assert eigh.call_count == 1
        matrix.numpy()[0] *= 2
        decoder(blocks.received, matrix)
        assert eigh.call_count == 2


def test_covariance_ends_where_each_power_is_at_its_own_optimum():
    scenario = small(blocklength=24, snr_db=0)
    blocks, decoder = tt.simulate(scenario), tt.build_decoder(scenario, "covariance")
    state = decoder.network(blocks.received, blocks.codebook, decoder.prior())
    energies = state.effective.abs().square().unflatten(-1, (-1, scenario.antennas)).mean(-1)
    gap = (energies - state.noise).clamp(min=0) - state.variances
    assert (gap / (state.noise + state.variances)).abs().mean() < 0.01
