"""Each kernel against the module of ``tumatorch.nn`` that it stands in for."""

import pytest
import torch
from support import relative_error, small

import tumatorch as tt
from tumatorch.kernels import covariance, quadrature
from tumatorch.kernels.cpu import CpuRoute
from tumatorch.kernels.incremental import IncrementalCodebook
from tumatorch.kernels.route import Route
from tumatorch.kernels.static import StaticRoute
from tumatorch.nn.atoms import split_groups

SPARSE = small(blocklength=256, messages=128, users=8, active_messages=6)


def route_of(kind, scenario):
    options = {"incremental": False, "quantised": False} if kind is CpuRoute else {}
    return Route() if kind is Route else kind(scenario, **options)


def last_layer(snr_db, size):
    """The scenario, and the arguments that the denoiser had in a real decoding."""
    scenario = SPARSE.replace(snr_db=snr_db)
    decoder, blocks = tt.build_decoder(scenario, samples=60, iterations=3), tt.simulate(scenario, 2)
    estimate, atoms = decoder(blocks.received, blocks.codebook), decoder.prior()
    log_odds = torch.randn(2, 2, 128, generator=torch.Generator().manual_seed(0))
    rows = split_groups(estimate.effective, 13 // size)
    return scenario, rows, estimate.noise[:, -1].view(2, -1, size), atoms.tilted(log_odds)


@pytest.mark.parametrize("kind", [Route, StaticRoute, CpuRoute])
@pytest.mark.parametrize("snr_db", [-25, 10])
@pytest.mark.parametrize(("size", "onsager"), [(13, "full"), (13, "diagonal"), (1, "full")])
def test_a_routes_denoiser_equals_the_definition(kind, snr_db, size, onsager, monkeypatch):
    scenario, rows, noise, atoms = last_layer(snr_db, size)
    monkeypatch.setattr(kind, "rows_at_once", lambda *_: 50)
    denoiser = tt.nn.PosteriorMeanDenoiser(onsager)
    route = route_of(kind, scenario)
    if kind is not Route and size == 1:
        route.shorten(atoms, tt.nn.Prior(scenario, 60).samples.log_gain_span, merge=False)
    quick = denoiser(rows, noise, route.adopt(None, atoms)[1].grouped(size))
    exact = denoiser(rows.cdouble(), noise.double(), atoms.to(torch.float64).grouped(size))
    assert relative_error(quick.mean, exact.mean) < 2e-5
    assert (quick.posterior - exact.posterior).abs().max() < 1e-4
    # The Jacobian acts through J / N, in units of each access point's noise.
    spread = noise.repeat_interleave(2, -1).sqrt()
    error = (quick.jacobian - exact.jacobian) * spread[..., None] / spread[..., None, :] / 256
    assert error.norm(dim=-2).max() < 6e-5


def test_sliced_likelihoods_equal_the_definition(monkeypatch):
    _, rows, noise, atoms = last_layer(-10, 13)
    monkeypatch.setattr(Route, "rows_at_once", lambda *_: 50)
    seen = tt.nn.Observation(rows[:, 0].unflatten(-1, (13, 2)).abs().square().sum(-1), noise[:, 0])
    likelihood = tt.nn.AtomLikelihood(2)
    quick = likelihood(seen, Route().adopt(None, atoms)[1])
    torch.testing.assert_close(quick, likelihood(seen, atoms), atol=1e-4, rtol=1e-5)


@pytest.mark.parametrize("count", [1, 10, 35])
def test_pairs_give_the_whole_covariance_wherever_an_access_point_is_paired(count):
    torch.manual_seed(0)
    rows = torch.randn(2, 3, 7, 5, 2, dtype=torch.cdouble)
    weights, shares = torch.rand(2, 3, 7, 11).double().softmax(-1), torch.rand(2, 3, 11, 5).double()
    mean, pairs = weights @ shares, torch.rand(2, 3, 35).topk(count).indices
    paired = torch.zeros(2, 3, 35).scatter(-1, pairs, 1).view(mean.shape).bool()

    centred = shares[:, :, None] - mean[..., None, :]
    whole = torch.einsum("tumn,tumnb,tumnc->tumbc", weights, centred, centred)
    kept = (whole * (paired[..., None] | paired[..., None, :])).cdouble()
    exact = torch.einsum("tumba,tumcd,tumbc->tbacd", rows.conj(), rows, kept)
    for as_on_a_gpu in (False, True):
        thin = covariance.of_pairs(
            rows.requires_grad_(as_on_a_gpu), weights, mean, shares.mT, pairs
        )
        torch.testing.assert_close(thin, exact.reshape(2, 10, 10))


@pytest.mark.parametrize("lightest", [0.0, 0.05])
def test_rows_give_their_covariance_and_say_how_much_of_it(lightest):
    torch.manual_seed(0)
    rows, gains = torch.randn(2, 3, 7, 5, 2, dtype=torch.cdouble), torch.rand(3, 11, 5).double()
    weights, noise = (3 * torch.randn(2, 3, 7, 11)).double().softmax(-1), torch.rand(2, 5).double()
    shares = noise[:, None, None] / (noise[:, None, None] + gains)
    mean, chosen = weights @ shares, torch.rand(2, 21).topk(17).indices
    spread, covered = covariance.of_rows(rows, weights, mean, gains, noise, chosen, lightest)

    centred = shares[:, :, None] - mean[..., None, :]
    weights = weights * torch.zeros(2, 21).scatter(-1, chosen, 1).view(2, 3, 7, 1)
    whole = torch.einsum("tumn,tumnb,tumnc->tumbc", weights, centred, centred)
    heavy = torch.einsum("tumn,tumnb->tumb", weights * (weights > lightest), centred**2)
    assert (heavy <= covered + 1e-12).all()
    assert (covered <= whole.diagonal(dim1=-2, dim2=-1) + 1e-12).all()
    diagonal = (covered[..., None] * rows.abs().square()).sum((1, 2)).flatten(1)
    torch.testing.assert_close(spread.diagonal(dim1=-2, dim2=-1).real, diagonal)
    exact = torch.einsum("tumba,tumcd,tumbc->tbacd", rows.conj(), rows, whole.cdouble())
    assert torch.allclose(spread, exact.reshape(2, 10, 10)) == (not lightest)


@pytest.mark.parametrize("deviations", [1e-6, 1e-4, 1e-3, 1e-2, 0.1])
def test_what_is_kept_from_the_last_layer_stays_within_tolerance_however_rows_move(deviations):
    torch.manual_seed(0)
    scenario, rows, noise, atoms = last_layer(-25, 13)
    routed = route_of(CpuRoute, scenario).adopt(None, atoms)[1].grouped(13)
    denoiser = tt.nn.PosteriorMeanDenoiser()
    denoiser(rows, noise, routed)
    moved = rows + deviations * torch.randn(rows.shape, dtype=rows.dtype) * noise.min().sqrt()
    quick, exact = (denoiser(moved, noise, one) for one in (routed, atoms.grouped(13)))
    assert relative_error(quick.mean, exact.mean) < 3e-5


@pytest.mark.parametrize("noise", [1e-7, 1e-3, 1e-1])
def test_the_short_prior_of_one_access_point_gives_the_same_likelihoods(noise):
    prior = tt.nn.Prior(small())
    nodes = quadrature.node_count(prior.samples.log_gain_span, 2)
    whole, short = prior().grouped(1), quadrature.compress(prior(), nodes, merge=False)
    assert short.samples < whole.samples / 10
    reach = 12 * (noise + whole.gains.amax(-2, keepdim=True))
    seen = tt.nn.Observation(reach * torch.logspace(-8, 0, 50)[:, None], torch.full((13, 1), noise))
    exact, quick = (tt.nn.AtomLikelihood(2)(seen, atoms)[..., 1:] for atoms in (whole, short))
    torch.testing.assert_close(quick, exact, atol=5e-5, rtol=1e-5)


def test_a_short_prior_follows_any_change_of_its_atoms():
    atoms = tt.nn.Prior(small())()
    before = quadrature.compress(atoms, 20, merge=False).gains
    atoms.gains.data *= 2
    after = quadrature.compress(atoms, 20, merge=False).gains
    torch.testing.assert_close(after, 2 * before, atol=0, rtol=1e-3)


@pytest.mark.parametrize("damping", [0.0, 0.3])
@pytest.mark.parametrize("size", [None, 1])
@torch.no_grad()
def test_incremental_products_equal_the_plain_ones(damping, size):
    scenario = SPARSE.replace(snr_db=10)
    blocks, atoms = tt.simulate(scenario), tt.nn.Prior(scenario, 30)()
    layer = tt.nn.AMPLayer(tt.nn.PosteriorMeanDenoiser(), 2, trainable=["damping"], depth=14)
    layer.scalars["damping"][:] = damping
    network = tt.nn.UnrolledAMP(layer, 14, group_size=size)
    exact = network(blocks.received, blocks.codebook, atoms)
    codebook = IncrementalCodebook(blocks.codebook.matrix[0], 1e-5)
    layer.denoiser.register_forward_hook(
        lambda *call: setattr(codebook, "jacobian", call[2].jacobian)
    )
    quick = network(blocks.received, codebook, atoms)
    assert (quick.effective - exact.effective).abs().square().mean() < 5e-5**2 * exact.noise.mean()
