"""The sampler over a map's cells counts as enumeration does, and finds where the users stand."""

import itertools

import pytest
import torch
from support import SMALL_KEYS, arrays, small, summary

import tumatorch as tt
from tumatorch.nn import seats

pytestmark = pytest.mark.filterwarnings("ignore::tumatorch.TumaWarning")
SITES = [[-40, -40], [40, -40], [0, 40]]


def tiny_map(side):
    places = torch.cartesian_prod(*[torch.linspace(-30, 30, side)] * 2)
    gains = 10 ** (-3 + 0.5 * torch.randn(side**2, 3, generator=torch.Generator().manual_seed(0)))
    gains[torch.cdist(torch.tensor(SITES).float(), places).argmin(1), range(3)] = 0.05
    return tt.Scenario(rows=1, cols=1, antennas=2, sites=SITES, gain_map=tt.GainMap(places, gains))


@pytest.mark.parametrize("kept", [16, 4])
def test_counts_are_those_of_exact_enumeration(kept, monkeypatch):
    monkeypatch.setattr(seats, "BEST_CELLS", kept)
    atoms = tt.nn.Prior(tiny_map(4), 8, cells="all")()
    gains, noise = atoms.cells.gains[0], torch.full((1, 3), 5e-4)
    energies = 2 * (torch.stack([0 * gains[0], gains[5], gains[[6, 9]].sum(0)]) + noise)
    exact = []
    for k in range(4):
        tuples = torch.tensor(list(itertools.product(range(16), repeat=k)), dtype=torch.long)
        powers = noise + gains[tuples].sum(1)
        exact.append((-2 * powers.log() - energies[:, None] / powers).sum(-1).exp().mean(-1))
    exact = torch.stack(exact, -1)
    seen = tt.nn.Observation(energies[None, None], noise)
    chains = [tt.nn.SampledLikelihood(2, 3, 30, seed)(seen, atoms)[0, 0] for seed in range(8)]
    sampled = torch.stack(chains).softmax(-1).mean(0)
    torch.testing.assert_close(sampled, exact / exact.sum(-1, keepdim=True), atol=0.05, rtol=0)


@pytest.fixture(scope="module")
def shadowed():
    scenario = small(shadowing_db=8, antennas=4, snr_db=15, zone_size=60)
    return scenario, tt.build_decoder(scenario, "located", use_map=True, sweeps=6)


def test_users_are_placed_where_transmit_takes_them(shadowed):
    scenario, decoder = shadowed
    blocks = tt.simulate(scenario, 3)
    estimate = decoder(blocks.received, blocks.codebook)
    again = tt.transmit(scenario, *estimate.located)
    assert torch.equal(again.multiplicities, estimate.multiplicities)
    assert tt.evaluate(decoder, trials=3).summary["position_error_m"] < 2


def test_the_result_does_not_depend_on_the_batch(shadowed):
    scenario, decoder = shadowed
    blocks = tt.simulate(scenario, 3)
    whole, last = (decoder(some.received, some.codebook) for some in (blocks, blocks[2]))
    torch.testing.assert_close(whole.posterior[2:], last.posterior, atol=1e-3, rtol=0)
    torch.testing.assert_close(whole.located[0][2:], last.located[0], equal_nan=True)


@pytest.mark.parametrize(
    ("world", "settings"),
    [
        ({}, {"group_size": 4, "bits": 8}),
        ({}, {"counts": "estimated", "layer": "nn.EPLayer", "onsager": "diagonal"}),
        ({}, {"map_error_db": 1}),
        ({"subcarriers": 8, "delay_spread_ns": 300, "blocklength": 128}, {"tile": [4, 16]}),
    ],
)
def test_it_counts_on_any_layers_and_on_slots(world, settings):
    decoder = tt.build_decoder(
        small(snr_db=10, antennas=4, **world), "located", cells=400, sweeps=6, **settings
    )
    assert tt.evaluate(decoder, trials=4).tv_mean < 0.08


def test_too_many_cells_are_refused_with_the_key_to_lower():
    with pytest.raises(tt.ResourceError, match=r"Lower decoder\.cells"):
        tt.build_decoder(small(), "located", cells=2**22)


def test_commands_write_and_score_the_positions(cli):
    words = [*SMALL_KEYS, "decoder=located", "decoder.cells=100", "decoder.sweeps=3", "trials=2"]
    assert "error of position" in cli("evaluate", *words, "out=run")
    assert summary("run")["position_trials"] == 2
    cli("simulate", *words, "out=blocks")
    cli("decode", *words, "input=blocks/capture.npz", "out=decoded")
    written = arrays("decoded/estimate.npz")
    assert ((written["located_messages"] >= 0).sum(1) == 10).all()
    assert written["located_positions"].shape == (*written["located_messages"].shape, 2)
