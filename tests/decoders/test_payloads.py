"""Long payloads: their words, their decoder, and the commands around them."""

import sys

import pytest
import torch
from support import arrays, summary, table

import tumatorch as tt
from tumatorch.system import polar
from tumatorch.system.payloads import tally

pytest.importorskip("sionna.phy")
KEYS = {"rows": 1, "cols": 2, "blocklength": 192, "messages": 32, "payload_bits": 32}
KEYS |= {"users": 5, "active_messages": 3, "snr_db": 0}
WORLD, WORDS = tt.Scenario(**KEYS), [f"scenario.{key}={value}" for key, value in KEYS.items()]
FAST = {"samples": 32, "fine_samples": 500}
PLACES = torch.tensor([[-80.0, 30], [-20, -30], [-50, 0], [30, 30], [70, -20]])


def decoded(blocks, scenario=WORLD, **settings):
    return tt.build_decoder(scenario, "payload", **FAST | settings)(
        blocks.received, blocks.codebook
    )


def random_bits(count, bits=32):
    return torch.randint(2, (count, bits), generator=torch.Generator().manual_seed(0))


def pilots_of(code, payloads):
    words = code(payloads, [0] * len(payloads))[: code.sizes.pilot_symbols]
    return code.pilots.correlate(words[None])[0].abs().argmax(0)


@pytest.mark.parametrize("bits", [24, 100, 256])
def test_a_word_has_unit_energy_and_holds_its_payload(bits):
    code, payloads = (
        tt.PayloadCode(tt.Scenario(rows=1, cols=1, payload_bits=bits)),
        random_bits(4, bits),
    )
    words, pilots = code(payloads, [0] * 4), pilots_of(code, payloads)
    torch.testing.assert_close(words.norm(dim=0), torch.ones(4))
    order, factors = code.pattern(pilots)
    symbols = words[code.sizes.pilot_symbols :] / factors
    sums = symbols.new_zeros(code.sizes.code_length // 2, 4).scatter_add(0, order, symbols)
    coded, passes = code.channel_code.decode(10 * torch.view_as_real(sums.T).flatten(1))
    assert passes.all()
    assert torch.equal(code.payloads_of(pilots, coded), payloads.byte())


@pytest.mark.parametrize("shift", [0, 12, 26])
def test_a_counter_spreads_over_the_pilots(shift):
    counters = torch.arange(64)[:, None] << shift >> torch.arange(32) & 1
    assert len(pilots_of(tt.PayloadCode(WORLD), counters).unique()) >= 24  # Chance gives 28 of 32.


def test_two_payloads_on_one_pilot_and_one_in_two_zones_are_counted():
    pool = random_bits(40)
    pilots = pilots_of(tt.PayloadCode(WORLD), pool)
    first, second = pool[pilots == pilots.mode().values][:2]
    sent = torch.stack([first, second, 0 * first, first, 0 * first])
    blocks = tt.transmit(WORLD, PLACES, sent, generator=torch.Generator().manual_seed(0))
    estimate = decoded(blocks, WORLD.replace(users=[3, 2], active_messages=[3, 2]))
    assert tally(estimate.payloads[0], estimate.counts[0]) == tally(sent, torch.ones(5).long())


@pytest.mark.filterwarnings("ignore::tumatorch.TumaWarning")
def test_noise_gives_no_payload():
    blocks = tt.simulate(WORLD.replace(codeword_energy=1e-9, noise_power=WORLD.noise_variance), 6)
    estimate = decoded(blocks)
    assert (estimate.counts.sum(), estimate.expected_tv().min()) == (0, 1)


@pytest.mark.parametrize(
    ("world", "settings"),
    [
        ({}, {"counts": "estimated"}),
        ({}, {"layer": "nn.EPLayer", "dtype": torch.float64}),
        ({"tag_bits": 8}, {}),
        ({"adc_bits": 3, "codebook": "dft"}, {}),
    ],
)
def test_its_variants_find_the_type(world, settings):
    decoder = tt.build_decoder(WORLD.replace(**world), "payload", **FAST | settings)
    result = tt.evaluate(decoder, trials=3).summary
    assert result["tv_mean"] < 0.1
    assert result["missed_mean"] == result["false_mean"] == 0


@pytest.mark.filterwarnings("ignore::tumatorch.TumaWarning")
def test_users_who_are_lost_are_in_the_expected_tv():
    result = tt.evaluate(tt.build_decoder(WORLD.replace(snr_db=-20), "payload", **FAST), trials=6)
    assert result.summary["missed_mean"] > 0.5
    assert result.summary["expected_tv_mean"] == pytest.approx(result.tv_mean, rel=0.3)


def test_commands_simulate_decode_and_plot(cli, png_only):
    tt.save_decoder(tt.build_decoder(WORLD, "payload", **FAST), "a.ckpt")
    assert "Eb/N0" in cli("evaluate", *WORDS, "checkpoint=a.ckpt", "trials=2", "out=run")
    assert "type.png" in cli("plot", "input=run")
    cli("simulate", *WORDS, "trials=2", "out=blocks")
    cli("decode", "input=blocks/capture.npz", "checkpoint=a.ckpt", "out=decoded")
    assert summary("decoded")["tv_mean"] == summary("run")["tv_mean"]
    truth = arrays("blocks/capture.npz")
    sent = tally(*(torch.from_numpy(truth[name][0]) for name in ("payloads", "counts")))
    found = {row["payload"] for row in table("decoded/payloads.csv") if row["trial"] == "0"}
    assert found == {f"0x{payload.hex()}" for payload in sent}


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: WORLD.replace(subcarriers=12), "scenario.subcarriers"),
        (lambda: WORLD.replace(payload_bits=256), "scenario.blocklength"),
        (lambda: WORLD.replace(messages=48), "power of two"),
        (lambda: tt.build_decoder(WORLD, "joint"), "decoder=payload"),
        (lambda: tt.build_decoder(WORLD.replace(payload_bits=None), "payload"), "payload_bits"),
    ],
)
def test_what_it_cannot_serve_is_refused(make, named):
    with pytest.raises(tt.ConfigError, match=named):
        make()


def test_without_sionna_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "sionna.phy.fec", None)
    polar._sionna_parts.cache_clear()
    with pytest.raises(tt.TumaError, match=r"tumatorch\[sionna\]"):
        tt.PayloadCode(WORLD)


def test_counters_under_one_header_are_decoded():
    sent = torch.tensor([0, 1, 2, 3, 3])[:, None] >> torch.arange(32).flip(0) & 1
    blocks = tt.transmit(WORLD, PLACES, sent, generator=torch.Generator().manual_seed(1))
    estimate = decoded(blocks, WORLD.replace(users=[3, 2], active_messages=[3, 1]))
    assert tally(estimate.payloads[0], estimate.counts[0]) == tally(sent, torch.ones(5).long())
