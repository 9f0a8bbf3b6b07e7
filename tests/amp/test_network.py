from types import SimpleNamespace

import pytest
import torch
from support import relative_error, small

from tumatorch import Scenario, build_decoder, simulate
from tumatorch.amp import products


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
        decoder.access_points.network.recompute = recompute
        decoder(blocks.received, blocks.codebook).posterior[..., 1].sum().backward()
        gradients.append([parameter.grad for parameter in decoder.parameters()])
    torch.testing.assert_close(*gradients)


@pytest.mark.parametrize("route", products.ROUTES)
def test_each_route_gives_the_plain_products(route):
    if route == "onednn" and not torch.backends.mkldnn.is_available():
        pytest.skip("this torch has no oneDNN")
    generator = torch.Generator().manual_seed(0)
    matrix, signal, channels = (
        torch.randn(s, dtype=torch.cfloat, generator=generator)
        for s in [(30, 70), (30, 5), (70, 5)]
    )
    codewords = products.ROUTES[route](matrix.mT)
    assert relative_error(codewords.correlate(signal), matrix.mH @ signal) < 1e-6
    assert relative_error(codewords.superpose(channels), matrix @ channels) < 1e-6


def test_a_route_that_fails_or_errs_is_never_chosen(monkeypatch):
    def missing(left, right):
        raise AttributeError

    for name, linear in {
        "onednn": missing,
        "real": lambda a, b: a.new_zeros(len(a), len(b)),
    }.items():
        monkeypatch.setitem(
            products.ROUTES, name, lambda rows, f=linear: products.SplitCodewords(rows, f)
        )
    assert products.fastest_route.__wrapped__(1) == "complex"


def test_a_route_is_charged_for_preparing_its_rows(monkeypatch):
    ticks = []
    monkeypatch.setattr(products, "time", SimpleNamespace(perf_counter=lambda: sum(ticks)))

    def route(to_prepare, to_multiply):
        class Charged(products.Codewords):
            def __init__(self, rows):
                super().__init__(rows)
                ticks.append(to_prepare)

            def superpose(self, channels):
                ticks.append(to_multiply)
                return super().superpose(channels)

        return Charged

    monkeypatch.setattr(products, "ROUTES", {"prepared": route(3, 1), "direct": route(0, 2)})
    assert products.fastest_route.__wrapped__(1) == "direct"


def assert_within_tolerance(scenario, name, **settings):
    blocks = simulate(scenario, seed=1)
    quick = build_decoder(scenario, name, **settings)(blocks.received, blocks.codebook)
    plain = build_decoder(scenario, name, dtype=torch.float64, kernels="plain", **settings)
    exact = plain(blocks.received.cdouble(), blocks.codebook.matrix.cdouble())
    errors = (
        relative_error(quick.channels, exact.channels),
        float((quick.posterior - exact.posterior).abs().max()),
    )
    print(name, scenario.snr_db, errors)
    assert errors[0] < 1e-4
    assert errors[1] < 1e-3


@pytest.mark.parametrize("snr_db", [-35, -20, 10])
@pytest.mark.parametrize("name", ["centralized", "distributed"])
def test_the_fast_kernels_stay_within_tolerance_of_the_plain_ones(name, snr_db):
    assert_within_tolerance(
        small(blocklength=512, messages=256, users=20, active_messages=13, snr_db=snr_db),
        name,
        samples=100,
    )


@pytest.mark.parametrize("damping", [0.0, 0.3])
def test_tuned_layers_give_the_same_on_the_fast_kernels(damping):
    scenario = small(blocklength=512, messages=256, users=20, active_messages=13, snr_db=10)
    blocks, estimates = simulate(scenario, seed=1), []
    for kernels in ("fast", "plain"):
        decoder = build_decoder(scenario, "learned", kernels=kernels, samples=50, iterations=5)
        scalars = decoder.requires_grad_(False).access_points.network.layer.scalars
        scalars["damping"][2:] = damping
        scalars["onsager_scale"][:] = -0.2
        estimates.append(decoder(blocks.received, blocks.codebook).effective)
    assert relative_error(*estimates) < 1e-5


def test_a_codebook_taken_in_chunks_stays_within_tolerance():
    scenario = small(cols=1, antennas=1, blocklength=1024, messages=4500, snr_db=-25)
    assert_within_tolerance(scenario, "centralized", samples=400, iterations=4)


@pytest.mark.slow
@pytest.mark.parametrize("snr_db", [-40, -30, -20, -10, 0, 10])
@pytest.mark.parametrize("name", ["centralized", "distributed"])
def test_float32_stays_within_tolerance_at_full_size(name, snr_db):
    assert_within_tolerance(Scenario(snr_db=snr_db), name)
