import math

import pytest
import torch

import tumatorch as tt

GRID = {"subcarriers": 12, "blocklength": 72, "subcarrier_spacing_khz": 30}
SYMBOL = 15 / 14 / 30e3
USER = [20.0, 10.0]


def slot(**keys):
    one_zone = {"rows": 1, "cols": 1, "messages": 1, "users": 1, "active_messages": 1}
    return tt.Scenario(**one_zone | GRID | {"snr_db": 100, "antennas": 2} | keys)


def responses(scenario, trials=800):
    """One user's channel, (trials, symbols, subcarriers, B, A), over its mean amplitude."""
    positions = torch.tensor([[USER]], dtype=torch.float64).expand(trials, 1, 2)
    ones = torch.ones(72, 1, dtype=torch.complex128)
    generator = torch.Generator().manual_seed(1)
    blocks = tt.transmit(scenario, positions, [0], codebook=ones, generator=generator)
    amplitudes = scenario.gains(positions[0, 0]).sqrt()[:, None]
    return blocks.received.view(trials, 6, 12, -1, scenario.antennas) / amplitudes


def travel(scenario):
    return (scenario.site_positions[:, :2] - torch.tensor(USER)).norm(dim=-1) / 299_792_458


@pytest.mark.parametrize(
    "channel", ["rayleigh", pytest.param("local_scattering", marks=pytest.mark.slow)]
)
@pytest.mark.filterwarnings("ignore:.*beyond the cyclic prefix")
def test_the_correlation_over_frequency_is_that_of_travel_multipath_and_timing(channel):
    scenario = slot(delay_spread_ns=400, timing_error_ns=600, channel=channel)
    h, hertz = responses(scenario)[:, 0], 30e3 * torch.arange(12.0)[:, None]
    expected = (-2j * math.pi * hertz * travel(scenario)).exp() * torch.sinc(2 * hertz * 600e-9)
    expected = expected / (1 + 2j * math.pi * hertz * 400e-9)
    measured = (h * h[:, :1].conj()).mean((0, -1))
    assert (measured - expected).abs().max() < 0.11
    assert expected[-1].abs().max() < 0.7


@pytest.mark.filterwarnings("ignore:.*would leak")
def test_the_correlation_over_time_is_that_of_a_carrier_error_which_all_sites_share():
    h = responses(slot(carrier_error_hz=2000))[:, :, 0]
    measured = (h * h[:, :1].conj()).mean((0, 2, 3))
    assert (measured - torch.sinc(2 * 2000 * SYMBOL * torch.arange(6))).abs().max() < 0.06
    turns = (h[:, 1] * h[:, 0].conj()).sgn().flatten(1)
    assert (turns - turns[:, :1]).abs().quantile(0.99) < 1e-2


def test_a_direct_ray_is_not_spread_by_the_echoes():
    keys = {"channel": "rician", "rician_factor_db": 5, "rician_spread_db": 0, "antennas": 16}
    scenario, factor = slot(delay_spread_ns=600, **keys), 10**0.5
    h, hertz = responses(scenario, 150)[:, 0], 11 * 30e3
    measured = (h[:, -1] * h[:, 0].conj()).mean((0, -1))
    measured = (measured * (2j * math.pi * hertz * travel(scenario)).exp()).mean()
    echoes = 1 / (1 + 2j * math.pi * hertz * 600e-9)
    assert abs(measured - (factor + echoes) / (factor + 1)) < 0.02


def test_a_users_fading_keeps_its_power_on_every_subcarrier_though_it_has_a_mean():
    def constant(positions, sites, antennas, generator):
        return torch.ones(len(positions), len(sites), antennas, dtype=torch.complex128)

    sites = [(x, y) for x in range(-40, 41, 10) for y in range(-40, 41, 10)]
    powers = responses(slot(delay_spread_ns=600, channel=constant, sites=sites), 50).abs().square()
    assert (powers.mean((0, 1, 3, 4)) - 1).abs().max() < 0.05


def test_a_slots_channels_are_the_means_over_its_grid():
    scenario = slot(delay_spread_ns=300, timing_error_ns=300, carrier_error_hz=900)
    blocks = tt.simulate(scenario, 2, codebook=torch.ones(72, 1) + 0j, dtype=torch.float64)
    torch.testing.assert_close(blocks.channels[:, 0, 0], blocks.received.mean(1), atol=1e-7, rtol=0)


def test_a_slot_depends_on_its_number_alone_under_shadowing_and_varying_counts():
    keys = {"cols": 2, "messages": 8, "users": 4, "active_messages": 3, "count_spread": 0.6}
    scenario = slot(delay_spread_ns=100, shadowing_db=6, power_control=0.5, **keys)
    together, alone = tt.simulate(scenario, 4), tt.simulate(scenario, [2])
    torch.testing.assert_close(together.received[2:3], alone.received)


def test_a_grid_that_is_not_filled_and_a_delay_beyond_the_prefix_get_messages():
    with pytest.raises(tt.ConfigError, match=r"does not fill a grid.*such as 1008"):
        tt.Scenario(subcarriers=72)
    for late in ({"delay_spread_ns": 800}, {"subcarrier_spacing_khz": 120}, {"zone_size": 900}):
        with pytest.warns(tt.TumaWarning, match="beyond the cyclic prefix"):
            tt.Scenario.named("nr_slot", **late)
    with pytest.warns(tt.TumaWarning, match="twice scenario.timing_error_ns"):
        tt.Scenario.named("nr_slot", timing_error_ns=1200)  # The prefix is 2381 ns.
    with pytest.warns(tt.TumaWarning, match=r"leak up to 59\.5%"):  # 1 - (2 / π)²
        tt.Scenario.named("nr_slot", carrier_error_hz=15_000)
    with pytest.warns(tt.TumaWarning, match="no effect on a flat block"):
        tt.Scenario(delay_spread_ns=100)
