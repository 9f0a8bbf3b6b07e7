import math
import warnings

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import MULTISOURCE, SHORT_MESSAGES, relative_error, small, tv

from tumatorch import ConfigError, DataError, TumaWarning, build_decoder, simulate, transmit
from tumatorch._names import ENSEMBLES
from tumatorch.decoders.config import PRESETS, TRAINABLE

pytestmark = pytest.mark.usefixtures("no_gradients")


@pytest.fixture
def no_gradients():
    with torch.no_grad():
        yield


def quick(scenario, name="centralized", **settings):
    fine = {"fine_samples": 256} if PRESETS[name].get("fine_samples") else {}
    fine |= {"fit_steps": 2, "progress": False} if name == "neural" else {}
    return build_decoder(scenario, name, **{"iterations": 4, "samples": 60, **fine, **settings})


def decode(scenario, name="centralized", trials=2, **settings):
    decoder = quick(scenario, name, **settings)
    blocks = simulate(scenario, trials, uplink=decoder.uplink, dtype=decoder.anchor.dtype)
    return decoder(blocks.received, blocks.codebook)


@pytest.mark.parametrize("name", SHORT_MESSAGES)
def test_every_decoder_finds_a_clear_type(name):
    scenario = small(snr_db=10, antennas=8)
    decoder = quick(scenario, name, iterations=10, samples=300, fit_steps=100)
    assert tv(decoder, simulate(scenario, 6, uplink=decoder.uplink)).mean() < 0.08


@pytest.mark.parametrize("name", SHORT_MESSAGES)
def test_result_does_not_depend_on_batch_size(name):
    torch.testing.assert_close(
        decode(small(), name, 4).posterior[3],
        decode(small(), name, [3]).posterior[0],
        atol=2e-4,
        rtol=0,
    )


def test_one_group_of_all_access_points_is_centralized():
    torch.testing.assert_close(
        decode(small(), "distributed", group_size=13).posterior, decode(small()).posterior
    )


@pytest.mark.parametrize("size", [1, 5])
def test_a_group_decodes_as_if_it_were_alone(size):
    scenario, first = small(), 13 - (13 % size or size)
    blocks = simulate(scenario, dtype=torch.float64)
    grouped = quick(scenario, group_size=size, dtype=torch.float64)(
        blocks.received, blocks.codebook
    )
    alone = quick(scenario.replace(sites=scenario.site_positions[first:]), dtype=torch.float64)
    channels = alone(blocks.received[..., 2 * first :], blocks.codebook).channels
    assert relative_error(grouped.channels[..., 2 * first :], channels) < 1e-10


@pytest.mark.parametrize("shared", [False, True])
def test_untrained_layers_equal_the_baseline(shared):
    learned = decode(small(), dtype=torch.float64, share_layers=shared, trainable=TRAINABLE)
    baseline = decode(small(), dtype=torch.float64)
    assert type(quick(small(), "learned")) is type(quick(small()))
    assert relative_error(learned.channels, baseline.channels) < 1e-10
    torch.testing.assert_close(learned.posterior, baseline.posterior)


@pytest.mark.parametrize("name", ["distributed", "distributed_joint"])
def test_the_reported_fronthaul_is_the_size_of_the_message(name):
    decoder, blocks = quick(small(), name), simulate(small())
    seen, fusion = decoder.observe(blocks.received, blocks.codebook), decoder.fusion
    if name == "distributed":
        size = fusion.message(seen, decoder.prior()).nbytes
    else:
        size = fusion.quantiser.encode(seen.energies, seen.noise).nbytes + seen.noise.nbytes
    assert decoder.statistics()["fronthaul_bytes"] == size
    assert size == 13 * (32 + 4 if name == "distributed_joint" else 32 * 4 * 4)


def test_decoders_without_channel_knowledge_ignore_the_phase_error():
    assert torch.equal(decode(small(phase_max=1.0)).posterior, decode(small()).posterior)


@pytest.mark.filterwarnings("ignore:The users do not arrive")
def test_amp_da_suffers_from_phase_errors_and_more_so_truncated():
    def mean_tv(phase_max, **settings):
        scenario = small(
            snr_db=10,
            messages=64,
            users=20,
            active_messages=13,
            blocklength=128,
            phase_max=phase_max,
        )
        return tv(
            build_decoder(scenario, "amp_da", **settings), simulate(scenario, 20, uplink="inverted")
        ).mean()

    assert mean_tv(math.pi / 12) == 0
    assert 0.05 < mean_tv(math.pi / 3) < mean_tv(math.pi / 3, rounding="truncate") - 0.03


@pytest.mark.parametrize("name", SHORT_MESSAGES)
@pytest.mark.parametrize(
    "changes",
    [
        {"users": 3, "max_multiplicity": None},
        {"users": 16, "active_messages": 16},
        {"users": [0, 5], "active_messages": [0, 3]},
        {"users": 3, "active_messages": 1},
        {"snr_db": 60},
    ],
)
def test_edge_cases_are_finite_and_so_are_their_gradients(name, changes):
    scenario = small(**changes)
    decoder = quick(scenario, name, iterations=2)
    blocks = simulate(scenario, uplink=decoder.uplink)
    with torch.enable_grad():
        estimate = decoder(blocks.received.requires_grad_(), blocks.codebook)
        estimate.posterior[..., 1].sum().backward()
    gradients = [p.grad for p in decoder.parameters() if p.grad is not None]
    assert all(
        x.isfinite().all()
        for x in (estimate.posterior, estimate.channels, blocks.received.grad, *gradients)
    )


@pytest.mark.parametrize("name", MULTISOURCE)
def test_an_all_zero_signal_is_finite_and_draws_a_warning(name):
    blocks = simulate(small())
    with pytest.warns(TumaWarning) as caught:
        estimate = quick(small(), name)(0 * blocks.received, blocks.codebook)
    assert "none of the power" in str(caught[0].message)
    assert estimate.posterior.isfinite().all()
    assert estimate.type.sum() == pytest.approx(1 if "joint" in name else 0)


@pytest.mark.parametrize("factor", [1e-2, 1e2])
def test_a_signal_on_another_scale_draws_a_warning(factor):
    blocks = simulate(small())
    with pytest.warns(TumaWarning, match="codeword_energy"):
        quick(small(), iterations=1)(factor * blocks.received, blocks.codebook)


@given(
    name=st.sampled_from(MULTISOURCE),
    seed=st.integers(0, 1000),
    decades=st.floats(-6, 6),
    phase=st.floats(0, 6.3),
)
def test_scale_phase_and_order_change_nothing(name, seed, decades, phase):
    scenario, generator = small(), torch.Generator().manual_seed(seed)
    blocks = simulate(scenario, seed=seed, dtype=torch.float64)
    sites, messages = (
        torch.randperm(13, generator=generator),
        torch.randperm(16, generator=generator),
    )
    other = scenario.replace(sites=scenario.site_positions[sites], codeword_energy=100**decades)
    received = (
        blocks.received.unflatten(-1, (13, 2))[:, :, sites].flatten(-2)
        * 10**decades
        * math.e ** (1j * phase)
    )
    codebook = blocks.codebook.matrix.unflatten(-1, (2, 16))[..., messages].flatten(-2)
    plain = quick(scenario, name, dtype=torch.float64)(blocks.received, blocks.codebook)
    moved = quick(other, name, dtype=torch.float64)(received, codebook)
    torch.testing.assert_close(moved.posterior, plain.posterior[:, :, messages], atol=1e-8, rtol=0)


def test_a_decoder_is_not_told_the_hidden_layout():
    told = []
    build_decoder(
        small("hotspots", layout_seed=5), density=lambda s: told.append(s) or torch.nn.Identity()
    )
    assert told == [small("as_written")]


@pytest.mark.parametrize("name", ["centralized", "distributed_joint"])
@pytest.mark.parametrize("guess", [(2, 1), (60, 40)])
def test_estimated_counts_find_random_traffic_from_a_wrong_guess(name, guess):
    scenario = small(
        messages=64, users=12, active_messages=8, count_spread=0.5, antennas=4, blocklength=128
    )
    estimate = decode(
        scenario,
        name,
        6,
        counts="estimated",
        initial_users=guess[0],
        initial_active_messages=guess[1],
    )
    truth = simulate(scenario, 6).multiplicities
    assert (estimate.users - truth.sum(-1)).abs().mean() < 1.2
    assert (estimate.active_messages - (truth > 0).sum(-1)).abs().mean() < 0.3


@pytest.mark.parametrize("name", SHORT_MESSAGES)
@pytest.mark.usefixtures("one_em_step")
def test_the_meta_device_meets_no_host_tensor_or_synchronisation(name):
    """With estimated counts. ``devices/test_host.py`` has the known ones."""
    ensemble = ENSEMBLES[list(PRESETS).index(name) % len(ENSEMBLES)]
    scenario = small("hotspots", codebook=ensemble, messages=4, count_spread=0.2)
    decoder = quick(scenario, name, counts="estimated", iterations=2, fit_steps=0).to("meta")
    blocks = simulate(scenario, 2, uplink=decoder.uplink, device="meta")
    estimate = decoder(blocks.received, blocks.codebook)
    assert estimate.type.is_meta
    assert simulate(scenario).codebook.to("meta").matrix.is_meta
    assert estimate.type.shape == blocks.type.shape


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize("name", SHORT_MESSAGES)
@pytest.mark.parametrize("snr_db", [-20, 10])
def test_cuda_agrees_with_the_cpu(name, snr_db, monkeypatch):
    monkeypatch.setattr(torch.backends.cuda.matmul, "allow_tf32", True)
    scenario, settings = small(snr_db=snr_db), {"bits": None} if "joint" in name else {}
    decoder = quick(scenario, name, **settings).to("cuda")
    blocks = simulate(scenario, 3, uplink=decoder.uplink, device="cuda")
    estimate = decoder(blocks.received, blocks.codebook)
    plain = quick(scenario, name, dtype=torch.float64, **settings)
    exact = plain(blocks.received.cpu().cdouble(), blocks.codebook.matrix.cpu().cdouble())
    assert relative_error(estimate.channels.cpu(), exact.channels) < 1e-4
    assert (estimate.posterior.cpu() - exact.posterior).abs().max() < 1e-3


def test_lowered_precision_is_kept_out_and_then_restored():
    exact = decode(small())
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast("cpu"):
            blocks = simulate(small(), 2)
            estimate = quick(small())(blocks.received, blocks.codebook)
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert torch.equal(estimate.posterior, exact.posterior)


@pytest.mark.parametrize(
    ("spoil", "named"),
    [
        (lambda y, c: (y[..., :-2], c), "received has 24 columns"),
        (lambda y, c: (y.mT, c), "transposed"),
        (lambda y, c: (y, c.mT), "transposed"),
        (lambda y, c: (y, c[..., :-2]), "scenario.messages"),
        (lambda y, c: (y, c[:2]), "codebook has 2 trials"),
        (lambda y, c: (y * math.nan, c), "received holds NaN"),
        (lambda y, c: (y, c / 0), "codebook holds NaN"),
        (lambda y, c: (y, 0 * c), "all zero"),
        (lambda y, c: (y.cdouble(), c), "complex128"),
        (lambda y, c: ("capture.npz", c), "not an array of numbers"),
    ],
)
def test_bad_input_is_a_typed_error_that_names_the_array(spoil, named):
    blocks = simulate(small(), 3)
    with pytest.raises(DataError, match=named):
        quick(small())(*spoil(blocks.received, blocks.codebook.matrix))


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"trainable": ["dampng"]}, "Did you mean damping"),
        ({"iteration": 3}, "Did you mean iterations"),
        ({"onsager": "half"}, "decoder.onsager"),
        ({"samples": 0}, "decoder.samples"),
        ({"bits": 4}, "decoder.fronthaul"),
        ({"decision": "joint", "max_multiplicity": 1}, "cannot seat"),
    ],
)
def test_bad_settings_name_their_key(settings, named):
    with pytest.raises(ConfigError, match=named):
        build_decoder(small(), **settings)


def test_a_conjugated_signal_draws_a_warning():
    scenario = small(snr_db=10, blocklength=256)
    blocks = simulate(scenario)
    with pytest.warns(TumaWarning, match="conjugated"):
        quick(scenario)(blocks.received.conj(), blocks.codebook)


def test_one_crowded_block_is_not_blamed_on_a_codebook_that_explains_the_others():
    scenario = small(cols=1, users=24, max_multiplicity=24, messages=32, blocklength=32, snr_db=10)
    messages = torch.arange(24) % torch.tensor([24] + [3] * 15)[:, None]
    random = torch.Generator().manual_seed(0)
    codebook = torch.randn(32, 32, dtype=torch.cfloat, generator=random)
    codebook /= codebook.norm(dim=0)
    blocks = transmit(
        scenario,
        torch.zeros(24, 2),
        messages,
        codebook=codebook,
        uplink="inverted",
        generator=random,
    )
    decoder = build_decoder(scenario, "amp_da")
    with warnings.catch_warnings():
        warnings.simplefilter("error", TumaWarning)
        estimate = decoder(blocks.received, codebook)
    assert estimate.multiplicities.sum((1, 2)).tolist() == [0] + [24] * 15
    with pytest.warns(TumaWarning, match="conjugated"):
        decoder(blocks.received, codebook.conj())
