"""Credible intervals, checked by counting how often they cover."""

import pytest
import torch
from support import MULTISOURCE, small

from tumatorch import Scenario, build_decoder, simulate

FEW_USERS = Scenario.named(
    "as_written",
    rows=2,
    cols=2,
    blocklength=256,
    messages=16,
    users=6,
    active_messages=4,
    snr_db=-15,
)


@torch.no_grad()
def coverage(decoder, trials, scenario=None):
    """For each trial, the share of sent messages covered, and their intervals' width in users."""
    blocks = simulate(scenario or decoder.scenario, trials, seed=5, uplink=decoder.uplink)
    low, high = decoder(blocks.received, blocks.codebook).credible_interval(0.9)
    sent, users = blocks.type > 0, blocks.multiplicities.sum((1, 2))
    covered = (low <= blocks.type) & (blocks.type <= high)
    return (covered * sent).sum(-1) / sent.sum(-1), ((high - low) * sent).sum(-1) / sent.sum(
        -1
    ) * users


@pytest.mark.parametrize("counts", ["known", "estimated"])
@pytest.mark.parametrize("name", [*MULTISOURCE, "amp_da"])
def test_intervals_cover_although_a_miscount_moves_the_total(name, counts):
    quick = {"iterations": 4, "samples": 100, **({"fine_samples": 500} if "joint" in name else {})}
    covered, width = coverage(build_decoder(FEW_USERS, name, counts=counts, **quick), 25)
    assert covered.mean() > 0.85
    assert width.mean() < 2


@pytest.mark.parametrize("changes", [{"count_spread": 0.5}, {"users": 8, "active_messages": 6}])
def test_intervals_cover_when_the_counts_are_not_as_told(changes):
    world = small(snr_db=0, **changes)
    told = world if "count_spread" in changes else small(snr_db=0)
    assert coverage(build_decoder(told, iterations=4), 30, world)[0].mean() > 0.85


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["centralized", "distributed", "joint", "distributed_joint", "amp_da"]
)
@pytest.mark.parametrize(
    ("preset", "snr_db"),
    [(None, -15), *((p, s) for p in ("published", "as_written", "hotspots") for s in (-30, 10))],
)
def test_intervals_cover_on_the_presets(name, preset, snr_db):
    scenario, trials = (Scenario.named(preset, snr_db=snr_db), 5) if preset else (FEW_USERS, 50)
    covered, _ = coverage(build_decoder(scenario, name), trials)
    print(f"\n{preset} {snr_db} {name}: {covered.mean():.3f} ± {covered.std() / trials**0.5:.3f}")
    assert covered.mean() > 0.85
