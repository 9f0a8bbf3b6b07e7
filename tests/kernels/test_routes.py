"""Whole decoders on each route, against float64."""

import subprocess
import sys

import pytest
import torch
from support import ROOT, relative_error, small

from tumatorch import Scenario, build_decoder, simulate
from tumatorch.kernels.static import StaticRoute
from tumatorch.nn import UnrolledAMP

pytestmark = pytest.mark.filterwarnings("ignore:AMP diverged", "ignore:The signal contra")
BUSY = small(blocklength=512, messages=256, users=20, active_messages=13)


@pytest.fixture
def fallbacks(monkeypatch):
    """Whether each call's first route was given up."""
    verdicts, strayed = [], StaticRoute.strayed
    monkeypatch.setattr(
        StaticRoute, "strayed", lambda r: verdicts.append(bool(strayed(r))) or strayed(r)
    )
    return verdicts


@torch.no_grad()
def assert_within_tolerance(scenario, name, seed=1, **settings):
    """1e-4 and 1e-3, or three times the error of plain float32 where that misses them."""
    blocks = simulate(scenario, seed=seed)
    wide = blocks.to(torch.float64)
    exact = build_decoder(scenario, name, dtype=torch.float64, **settings)(
        wide.received, wide.codebook
    )

    def errors(kernels):
        decoder = build_decoder(scenario, name, kernels=kernels, **settings)
        estimate = decoder(blocks.received, blocks.codebook)
        channels = relative_error(estimate.channels, exact.channels)
        return torch.tensor(
            [channels / 1e-4, (estimate.posterior - exact.posterior).abs().max() / 1e-3]
        )

    for kernels in ("fast", "static"):
        found = errors(kernels)
        print(name, scenario.snr_db, kernels, "shares of the tolerances:", found.tolist())
        assert (found < 1).all() or (found <= (3 * errors("plain")).clamp(min=1)).all()


@pytest.mark.parametrize("snr_db", [-35, -20, 10])
@pytest.mark.parametrize("name", ["centralized", "distributed"])
def test_the_shortcuts_hold_at_an_ordinary_load(name, snr_db, fallbacks):
    assert_within_tolerance(BUSY.replace(snr_db=snr_db), name, samples=60, iterations=12)
    assert fallbacks == [False, False]


@pytest.mark.parametrize("group_size", [None, 5, 1])
def test_an_overloaded_system_is_decoded_plainly(group_size, fallbacks):
    scenario = BUSY.replace(blocklength=4, messages=64, antennas=8, snr_db=10)
    assert_within_tolerance(scenario, "centralized", samples=30, group_size=group_size)
    assert fallbacks == [True, True]


@pytest.mark.parametrize("settings", [{}, {"tolerance": 0.05}])
def test_only_the_trials_that_stray_are_decoded_again(settings, monkeypatch):
    scenario, sizes, forward = small(), [], UnrolledAMP.forward
    blocks = simulate(scenario, 4)
    odds = torch.rand(blocks.multiplicities.shape, generator=torch.Generator().manual_seed(0))
    static, plain = (
        build_decoder(scenario, samples=30, kernels=kernels, **settings)
        for kernels in ("static", "plain")
    )
    kept = static(blocks.received, blocks.codebook, odds)
    again = plain(blocks[[1, 3]].received, blocks[[1, 3]].codebook, odds[[1, 3]])
    monkeypatch.setattr(StaticRoute, "errors", lambda _: [0, 1, 0, torch.nan])
    monkeypatch.setattr(
        UnrolledAMP, "forward", lambda n, y, *a, **k: sizes.append(len(y)) or forward(n, y, *a, **k)
    )
    mended = static(blocks.received, blocks.codebook, odds, trace=True)
    assert sizes == [4, 2]
    assert torch.equal(mended.channels[::2], kept.channels[::2])
    assert torch.equal(mended.channels[1::2], again.channels)
    assert torch.equal(mended.layers[-1].channels, mended.channels)


def test_no_covariance_is_left_out_before_a_quantiser():
    blocks, settings = simulate(BUSY), {"group_size": 5, "samples": 20, "fine_samples": 50}
    fast, plain = (
        build_decoder(BUSY, "distributed_joint", kernels=kernels, **settings)(
            blocks.received, blocks.codebook
        )
        for kernels in ("fast", "plain")
    )
    assert fast == plain


@pytest.mark.parametrize("seed", [0, 1])
def test_faint_channels_stay_within_tolerance(seed, fallbacks):
    faint = {"antennas": 1, "users": 28, "active_messages": 20, "snr_db": -35}
    scenario = Scenario(rows=1, cols=2, blocklength=256, messages=512, **faint)
    assert_within_tolerance(scenario, "centralized", seed, samples=30, max_multiplicity=3)
    assert not fallbacks[0]


def test_estimated_counts_hold_on_the_shortcuts(fallbacks):
    assert_within_tolerance(BUSY, "centralized", samples=40, counts="estimated", initial_users=60)
    assert not any(fallbacks)


def test_a_codebook_taken_in_chunks_stays_within_tolerance():
    scenario = small(cols=1, antennas=1, blocklength=1024, messages=4500, snr_db=-25)
    assert_within_tolerance(scenario, "centralized", samples=400, iterations=4)


@pytest.mark.filterwarnings("ignore:The signal does not fit")
def test_large_trials_fall_back_each_on_its_own(fallbacks):
    scenario = BUSY.replace(blocklength=4, messages=64, antennas=8, snr_db=10)
    blocks = simulate(scenario, 2)
    build_decoder(scenario, samples=3000, iterations=1)(blocks.received, blocks.codebook)
    assert len(fallbacks) == 2


@torch.no_grad()
def test_every_traced_layer_is_within_tolerance():
    blocks = simulate(BUSY.replace(snr_db=-10))
    fast, plain = (
        build_decoder(BUSY.replace(snr_db=-10), samples=30, iterations=9, kernels=kernels)(
            blocks.received, blocks.codebook, trace=True
        )
        for kernels in ("fast", "plain")
    )
    for ours, exact in zip(fast.layers, plain.layers, strict=True):
        assert relative_error(ours.effective, exact.effective) < 1e-4


@pytest.mark.parametrize("loss", ["channels", "cross-entropy"])
def test_a_routes_gradients_are_the_plain_ones(loss, fallbacks):
    scenario = BUSY.replace(snr_db=-25)
    blocks, gradients = simulate(scenario), {}
    for kernels in ("plain", "static", "fast"):
        decoder = build_decoder(scenario, "learned", samples=30, iterations=3, kernels=kernels)
        estimate = decoder(blocks.received, blocks.codebook)
        if loss == "channels":
            (estimate.channels - blocks.channels).norm().backward()
        else:
            estimate.log_posterior.gather(-1, blocks.multiplicities[..., None]).sum().backward()
        grads = [p.grad.flatten() for p in decoder.parameters() if p.grad is not None]
        gradients[kernels] = torch.cat(grads)
    assert fallbacks == [False, False]
    assert relative_error(gradients["static"], gradients["plain"]) < 2e-3
    assert relative_error(gradients["fast"], gradients["plain"]) < 2e-3


@pytest.mark.integration
def test_every_decoder_gives_its_result_with_no_kernels():
    code = """
import sys, types
sys.modules["tumatorch.kernels"] = types.SimpleNamespace(
    accelerated=lambda compute, codebook, atoms, **workload: compute(codebook, atoms),
    plainly=None,
)
import test_release
test_release.test_a_released_program_gives_the_same_numbers()
assert not [name for name in sys.modules if name.startswith("tumatorch.kernels.")]
"""
    subprocess.run([sys.executable, "-c", code], cwd=ROOT / "tests", check=True)


@pytest.mark.slow
@pytest.mark.parametrize("snr_db", [-40, -30, -20, -10, 0, 10])
@pytest.mark.parametrize("name", ["centralized", "distributed"])
def test_float32_stays_within_tolerance_at_full_size(name, snr_db, fallbacks):
    assert_within_tolerance(Scenario(snr_db=snr_db), name)
    assert not any(fallbacks)


@pytest.mark.slow
@pytest.mark.parametrize("group_size", [None, 5])
@pytest.mark.parametrize("snr_db", [-20, 0])
@pytest.mark.parametrize("blocklength", [32, 48, 64, 128])
def test_float32_stays_within_tolerance_under_overload(blocklength, snr_db, group_size):
    scenario = Scenario(blocklength=blocklength, snr_db=snr_db)
    assert_within_tolerance(scenario, "centralized", samples=100, group_size=group_size)
