"""A decoder says when its channel model does not fit the signal, and only then."""

import pytest
import torch
from support import SMALL_KEYS, small, summary

from tumatorch import Scenario, TumaWarning, build_decoder, simulate

TOWN = Scenario.named(
    "as_written",
    rows=2,
    cols=2,
    blocklength=128,
    messages=16,
    users=8,
    active_messages=6,
    snr_db=-1,
)


@torch.no_grad()
def decode(scenario, name, trials, **settings):
    blocks = simulate(scenario, trials, seed=6)
    return build_decoder(scenario, name, **settings)(blocks.received, blocks.codebook)


@pytest.mark.parametrize("name", ["centralized", "distributed", "joint"])
@pytest.mark.parametrize("world", [{"shadowing_db": 4}, {"shadowing_db": 7.8}])
def test_shadowing_is_named_and_the_counts_are_not_blamed(name, world):
    fine = {"fine_samples": 300} if name == "joint" else {}
    with pytest.warns(TumaWarning, match="shadowing.*decoder=neural"):
        estimate = decode(TOWN.replace(**world), name, 6, iterations=4, samples=100, **fine)
    assert estimate.mismatched.all()
    assert not estimate.contradicted.any()


@pytest.mark.parametrize("snr_db", [-30, -10, 40])
@pytest.mark.parametrize("preset", ["as_written", "hotspots"])
def test_a_right_model_is_left_alone_even_with_few_atoms(preset, snr_db):
    estimate = decode(small(preset, snr_db=snr_db), "centralized", 100, iterations=4, samples=16)
    assert estimate.mismatched.sum() < 2


def test_the_summary_counts_mismatched_trials(cli):
    keys = [*SMALL_KEYS, "scenario.antennas=8", "scenario.snr_db=0", "scenario.shadowing_db=8"]
    assert "decoder=neural" in cli("evaluate", *keys, "decoder.iterations=3", "trials=6", "out=run")
    assert summary("run")["mismatched_trials"] >= 4


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tumatorch.TumaWarning")
@pytest.mark.parametrize(("shadowing_db", "snr_db"), [(4, -10), (0, -30), (0, -10), (0, 10)])
@pytest.mark.parametrize("name", ["centralized", "joint"])
def test_how_often_it_fires_at_full_size(name, shadowing_db, snr_db):
    scenario = Scenario.named("as_written", shadowing_db=shadowing_db, snr_db=snr_db)
    fired = decode(scenario, name, 10).mismatched.sum()
    print(f"\n{name} {shadowing_db} dB of shadowing at {snr_db} dB: {fired} of 10")
    assert fired > 5 if shadowing_db else fired == 0
