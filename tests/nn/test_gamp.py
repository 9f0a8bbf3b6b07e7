"""Converters, Bussgang's remedy and GAMP's output step."""

import functools

import pytest
import torch
from scipy.integrate import quad
from scipy.stats import norm

import tumatorch as tt

SMALL = tt.Scenario(rows=1, cols=1, blocklength=64, messages=32, snr_db=0)
SLOT = SMALL.replace(blocklength=96, subcarriers=12, delay_spread_ns=100)
build = functools.partial(tt.build_decoder, checks="none", samples=40, fine_samples=100)


def gaussian(*shape, seed=0):
    return torch.randn(shape, dtype=torch.cdouble, generator=torch.Generator().manual_seed(seed))


def front(bits, received, **scenario):
    stage = tt.nn.Bussgang(SMALL.replace(adc_bits=bits, **scenario))
    noise = received.real.new_zeros(len(received), received.shape[-1] // 4)
    return stage(tt.nn.Measurement(received, gaussian(received.shape[1], 32), noise))


@pytest.mark.parametrize(("bits", "step"), [(1, 1.596), (2, 0.9957), (3, 0.586), (4, 0.3352)])
def test_each_access_point_has_the_step_of_max(bits, step):
    signal = gaussian(2, 2000, 8) * torch.tensor([1.0] * 4 + [50.0] * 4)
    levels = tt.nn.Converter(bits, 4)(signal)
    for own in (slice(4), slice(4, 8)):
        found = torch.view_as_real(levels[1, :, own]).unique()
        rms = (signal[1, :, own].abs().square().mean() / 2).sqrt()
        wanted = step * rms * (torch.arange(2**bits).double() - 2 ** (bits - 1) + 0.5)
        torch.testing.assert_close(found, wanted, rtol=1e-3, atol=0)


def test_gradients_pass_straight_through_and_silence_stays_silent():
    signal = (gaussian(1, 8, 2) * torch.tensor([0, 1])).requires_grad_()
    levels = tt.nn.Converter(2, 1)(signal)
    levels.real.sum().backward()
    assert (levels[..., 0] == 0).all()
    assert (signal.grad == 1).all()


@pytest.mark.parametrize("bits", [1, 2, 4])
def test_bussgang_leaves_an_uncorrelated_error_of_the_stated_variance(bits):
    signal = 3 * gaussian(1, 20_000, 4)
    mended = front(bits, tt.nn.Converter(bits, 4)(signal))
    error = mended.received - signal
    assert (error * signal.conj()).mean().abs() < 0.05
    assert float(mended.noise) == pytest.approx(float(error.abs().square().mean()), rel=0.03)


@pytest.mark.parametrize("true", [None, 1, 2, 5, 7, 8, 12])
@pytest.mark.parametrize("told", [None, 1, 5, 10])
def test_only_other_converters_than_those_told_are_reported(true, told):
    signal = gaussian(4, 64, 32).cfloat()
    signal[..., :4] = 0
    signal = tt.nn.Converter(true, 4)(signal) if true else signal
    finding = front(told, signal).findings["quantised"]
    is_wrong = min(true or 8, 8) != min(told or 8, 8)
    assert finding.flagged.tolist() == [is_wrong] * 4
    if is_wrong and (true or 8) < 8:
        assert f"scenario.adc_bits={true}" in finding.message


def test_clean_blocks_pass_untouched():
    signal = gaussian(2, 64, 32)
    assert front(None, signal).received is signal


@pytest.mark.parametrize("bits", [2, 3, 6])
def test_the_output_step_equals_numerical_integration(bits):
    converter, signal = tt.nn.Converter(bits, 1), gaussian(1, 400, 1)
    levels, mean = converter(signal), signal + 0.5 * gaussian(1, 400, 1, seed=1)
    output = tt.nn.ConverterOutput(SMALL.replace(antennas=1, adc_bits=bits))
    inputs, doubt = output(levels, mean, torch.full((1, 1, 1), 0.25).double())
    step = converter.step * float(signal.abs().square().mean() / 2) ** 0.5

    def moments(level, centre):
        edge = step * (2 ** (bits - 1) - 0.75)
        ends = [end if abs(end) < edge else 9 * end for end in (level - step / 2, level + step / 2)]
        law = norm(centre, 0.125**0.5)
        mass, first, second = (quad(lambda u, k=k: u**k * law.pdf(u), *ends)[0] for k in range(3))
        return first / mass, second / mass - (first / mass) ** 2

    for row in (0, 1, int(signal.real.argmax()), int(signal.imag.argmin())):
        level, centre = complex(levels[0, row]), complex(mean[0, row])
        real, imaginary = moments(level.real, centre.real), moments(level.imag, centre.imag)
        assert complex(inputs[0, row]) == pytest.approx(complex(real[0], imaginary[0]), abs=1e-5)
        assert float(doubt[0, row]) == pytest.approx(real[1] + imaginary[1], abs=1e-5)


@pytest.mark.parametrize(
    ("scenario", "keys"), [(SMALL, {"group_size": 3}), (SLOT, {"tile": [6, 8]})]
)
def test_gamp_without_converters_is_amp(scenario, keys):
    blocks = tt.simulate(scenario, trials=2).to(torch.float64)
    gamp, amp = (
        build(scenario, name, dtype=torch.float64, **keys)(blocks.received, blocks.codebook)
        for name in ("gamp", "joint")
    )
    torch.testing.assert_close(gamp.channels, amp.channels)


@pytest.mark.parametrize("bits", [1, 2])
def test_the_output_step_leaves_less_noise_than_bussgang(bits):
    scenario = SMALL.replace(blocklength=128, adc_bits=bits)
    blocks = tt.simulate(scenario, trials=4)
    gamp, amp = (
        (build(scenario, name)(blocks.received, blocks.codebook).channels - blocks.channels).norm()
        for name in ("gamp", "joint")
    )
    assert gamp < amp


@pytest.mark.filterwarnings("ignore")
def test_a_dead_access_point_keeps_results_and_gradients_finite():
    scenario = SMALL.replace(adc_bits=1)
    blocks = tt.simulate(scenario)
    received = (blocks.received * (torch.arange(32) >= 4)).requires_grad_()
    channels = build(scenario, "gamp", front_end="none")(received, blocks.codebook).channels
    channels.abs().square().sum().backward()
    assert channels.isfinite().all()
    assert received.grad.isfinite().all()


class Inverted(torch.nn.Module):
    def forward(self, received, mean, variance):
        return -received, torch.zeros_like(received.real)


@pytest.mark.parametrize(("output", "sign"), [(None, 1), (Inverted, -1)])
def test_a_checkpoint_and_a_retold_decoder_equal_one_built_afresh(output, sign, tmp_path):
    scenario, own = SMALL.replace(adc_bits=2), {"output": output} if output else {}
    blocks, fresh = tt.simulate(scenario), build(scenario, "gamp", **own)
    retold = build(SMALL, "gamp", **own).with_scenario(scenario)
    tt.save_decoder(retold, tmp_path / "gamp.pt")
    signals = sign * blocks.received, blocks.codebook
    wanted = fresh(*signals).channels
    assert (wanted - blocks.channels).norm() < blocks.channels.norm() / 2
    for decoder in (retold, tt.load_decoder(tmp_path / "gamp.pt", **own)):
        torch.testing.assert_close(decoder(*signals).channels, wanted)


def test_an_output_step_that_would_not_run_is_refused():
    with pytest.raises(tt.ConfigError, match="decoder=gamp"):
        build(SMALL, "joint", output=Inverted)
