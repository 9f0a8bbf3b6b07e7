"""Shadowing, fading and power control, each against its statistics."""

import math

import pytest
import torch
from support import QUICK, small

import tumatorch as tt


def shadow_db(scenario, positions):
    return 10 * (scenario.gains(positions) / scenario.as_known().gains(positions)).log10()


def unit_fading(**keys):
    """``(draws, A)`` at one access point, from 30° off its broadside."""
    scenario = small(sites=[[0, 0]], antennas=4, blocklength=1, **keys)
    place, generator = torch.tensor([10, 10 * math.sqrt(3)]), torch.Generator().manual_seed(0)
    blocks = tt.transmit(scenario, place.expand(20_000, 2), [0] * 20_000, generator=generator)
    return blocks.fading[0, 1] / scenario.gains(place).sqrt()


def test_shadowing_is_gaussian_with_an_exponential_correlation():
    scenario = tt.Scenario.named("shadowed")
    points = 240 * torch.rand(5000, 2, generator=torch.Generator().manual_seed(0)) - 120
    field = shadow_db(scenario, points) / 7.8
    assert abs(field.mean()) < 0.06
    assert field.std() == pytest.approx(1, abs=0.03)
    assert (field**4).mean() / field.var() ** 2 == pytest.approx(3, abs=0.15)
    assert abs((field[:, 1:] * field[:, :-1]).mean()) < 0.04
    for step in ([4, 0], [0, 13], [18, 18]):
        correlation = (field * shadow_db(scenario, points + torch.tensor(step)) / 7.8).mean()
        assert correlation == pytest.approx(math.exp(-math.hypot(*step) / 13), abs=0.04)


def test_the_simulator_applies_the_field_and_leaves_the_noise():
    plain, shadowed = small("as_written"), small("shadowed")
    before, after = tt.simulate(plain, 2), tt.simulate(shadowed, 2)
    applied = 20 * (after.fading / before.fading).abs().log10()[..., ::2]
    torch.testing.assert_close(applied, shadow_db(shadowed, after.positions), atol=1e-3, rtol=0)
    assert shadowed.noise_variance == plain.noise_variance == shadowed.as_known().noise_variance


def test_a_decoder_knows_the_field_only_if_told():
    def atoms(scenario, **keys):
        return tt.build_decoder(scenario, samples=10, **keys).prior().gains

    world, plain = small("shadowed", layout_seed=3, spots=2), atoms(small("as_written"))
    assert torch.equal(atoms(world), plain)
    assert torch.equal(tt.nn.Prior(world, 10)().gains, plain)
    assert not torch.equal(atoms(world, use_map=True), plain)
    told, place = world.as_known(True), [[1.0, 2.0]]
    assert torch.equal(told.gains(place), world.gains(place))
    assert not torch.equal(world.replace(layout_seed=0).gains(place), world.gains(place))
    assert (told.spots, told.layout_seed, world.as_known().shadowing_db) == (0, 0, 7.8)


@pytest.mark.filterwarnings("ignore:.*a part of another kind")
@pytest.mark.parametrize(("name", "key"), [("own", "module"), ("centralized", "popularity")])
def test_a_users_module_is_built_without_what_is_hidden(name, key):
    world, seen = small("shadowed", layout_seed=3, spots=2, zipf=1), []
    tt.build_decoder(world, name, **{key: lambda told: seen.append(told) or torch.nn.Identity()})
    assert (seen[0].spots, seen[0].zipf, seen[0].layout_seed) == (0, 0, 0)
    assert torch.equal(seen[0].gains([1, 2]), small().gains([1, 2]))


@pytest.mark.parametrize("spread", [0, 5])
def test_rician_fading_has_its_factor(spread):
    fading = unit_fading(channel="rician", rician_factor_db=6, rician_spread_db=spread)
    levels = torch.special.ndtri(torch.linspace(0.0005, 0.9995, 1000))
    direct = (1 / (1 + 10 ** (-(6 + spread * levels) / 10))).mean()
    assert fading.abs().square().mean() == pytest.approx(1, abs=0.015)
    assert abs((fading[:, 1] * fading[:, 0].conj()).mean() - 1j * direct) < 0.015
    assert abs(fading.mean()) < 0.015


def test_local_scattering_has_the_covariance_of_its_angles():
    fading = unit_fading(channel="local_scattering")
    angles = math.radians(15) * torch.special.ndtri(torch.linspace(0.0005, 0.9995, 1000))
    rays = (1j * math.pi * (math.pi / 6 + angles).sin()[:, None] * torch.arange(4)).exp()
    assert (fading.T.cov() - rays.T @ rays.conj() / 1000).abs().max() < 0.03


def test_a_channel_of_ones_own_is_used_and_checked():
    fading = unit_fading(channel=lambda users, sites, a, _: torch.ones(len(users), len(sites), a))
    torch.testing.assert_close(fading, torch.ones_like(fading))
    with pytest.raises(tt.ConfigError, match="users, B, A"):
        unit_fading(channel=lambda *_: torch.ones(3))


@pytest.mark.parametrize("keys", [{}, {"spots": 2}, {"shadowing_db": 6}])
def test_power_control_follows_its_rule_and_keeps_the_mean_energy(keys):
    scenario = small("as_written", users=100, active_messages=16, blocklength=1, **keys)
    plain, blocks = (tt.simulate(scenario.replace(power_control=a), 40) for a in (0, 0.7))
    power = (blocks.fading / plain.fading)[..., 0].abs().square()
    assert power.mean() == pytest.approx(1, abs=0.04)
    constant = power * scenario.gains(blocks.positions).sum(-1) ** 0.7
    assert constant.std() < 1e-4 * constant.mean()


def test_decoders_know_the_rule_of_power_control():
    scenario = small(power_control=1)
    summed = tt.build_decoder(scenario, samples=10).prior().gains[:, 1:11].sum(-1)
    torch.testing.assert_close(summed, torch.full_like(summed, 1 / scenario.mean_power))


@pytest.mark.parametrize("channel", ["rician", "local_scattering"])
def test_channels_run_on_another_device_and_agree_between_precisions(channel):
    scenario = small("shadowed", channel=channel, power_control=0.5)
    assert tt.simulate(scenario, device="meta").received.is_meta
    single, double = (tt.simulate(scenario, dtype=d) for d in (torch.float32, torch.float64))
    torch.testing.assert_close(single.received, double.to(torch.float32).received)


def test_predict_refuses_what_it_cannot_model(cli):
    assert "use_map=true" in cli("predict", "scenario=shadowed", *QUICK, fails=True)
    assert "rayleigh" in cli("predict", "scenario.channel=rician", *QUICK, fails=True)
