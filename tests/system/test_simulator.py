import itertools
import math
from collections import Counter

import pytest
import torch
from scipy.stats import chisquare
from support import relative_error, small

from tumatorch import ResourceError, Scenario, simulate, total_variation
from tumatorch._names import ENSEMBLES
from tumatorch.system.metrics import message_errors
from tumatorch.system.topology import centroids
from tumatorch.system.traffic import _log_ways, hidden_layout


@pytest.mark.parametrize("cap", [3, None])
def test_multiplicities_follow_the_conditional_multinomial(cap):
    scenario = small(users=7, active_messages=3, messages=3, max_multiplicity=cap, blocklength=1)
    seen = Counter(map(tuple, simulate(scenario, 1500).multiplicities.flatten(0, 1).tolist()))
    outcomes = [k for k in itertools.product(range(1, (cap or 7) + 1), repeat=3) if sum(k) == 7]
    weights = [1 / math.prod(map(math.factorial, k)) for k in outcomes]
    assert set(seen) == set(outcomes)
    assert (
        chisquare([seen[k] for k in outcomes], [3000 * w / sum(weights) for w in weights]).pvalue
        > 1e-3
    )


@pytest.mark.parametrize(
    ("users", "active"), [([50, 50], [45, 45]), ([0, 9], [0, 3]), ([64, 1], [64, 1])]
)
def test_each_zone_has_exactly_its_counts(users, active):
    counts = simulate(small(users=users, active_messages=active, messages=64), 20).multiplicities
    assert (counts.sum(-1) == torch.tensor(users)).all()
    assert ((counts > 0).sum(-1) == torch.tensor(active)).all()
    assert counts.max() <= 3


def test_random_counts_spread_round_the_nominal_ones():
    users = simulate(small(users=10, active_messages=6, count_spread=0.5), 300).multiplicities.sum(
        -1
    )
    assert (users.min(), users.max()) == (5, 15)
    assert users.float().mean() == pytest.approx(10, abs=0.4)


@pytest.mark.parametrize("ensemble", ENSEMBLES)
def test_the_signal_is_the_model_plus_noise(ensemble):
    scenario = small(codebook=ensemble, codeword_energy=4)
    blocks = simulate(scenario, 20)
    noise = blocks.received - 2 * blocks.codebook.matrix @ blocks.channels.flatten(1, 2)
    assert noise.abs().square().mean() == pytest.approx(scenario.noise_variance, rel=0.03)
    assert blocks.codebook.matrix.abs().square().sum(1).mean() == pytest.approx(1, rel=0.02)
    gains = scenario.gains(blocks.positions).repeat_interleave(2, -1)
    assert (blocks.fading.abs().square() / gains).mean() == pytest.approx(1, rel=0.05)


@pytest.mark.parametrize("ensemble", ["gaussian", "dft"])
@pytest.mark.parametrize("blocklength", [20, 64])
@pytest.mark.parametrize("shared", [False, True])
def test_a_codebook_acts_as_its_matrix(ensemble, blocklength, shared):
    blocks = simulate(small(codebook=ensemble, blocklength=blocklength), 3, dtype=torch.float64)
    codebook = blocks.codebook.select(slice(1 if shared else 3))
    channels = blocks.channels.flatten(1, 2)
    assert relative_error(codebook.superpose(channels), codebook.matrix @ channels) < 1e-12
    assert (
        relative_error(codebook.correlate(blocks.received), codebook.matrix.mH @ blocks.received)
        < 1e-12
    )


def test_a_trial_depends_only_on_the_seed_and_its_number():
    scenario = small("hotspots")
    batch, alone = simulate(scenario, 5, seed=3), simulate(scenario, [4], seed=3)
    torch.testing.assert_close(alone.received[0], batch.received[4])
    torch.testing.assert_close(
        simulate(scenario, [4], seed=3, dtype=torch.float64).received.cfloat(), alone.received
    )
    assert torch.equal(
        simulate(scenario, [4], seed=3, uplink="inverted").multiplicities, alone.multiplicities
    )
    assert not torch.equal(simulate(scenario, [3], seed=4).multiplicities, alone.multiplicities)


def test_users_keep_the_margin():
    offsets = simulate(small(), 100).positions - centroids(small().zone_outlines)[:, None]
    assert 39 < offsets.abs().max() <= 40.001


def test_hotspots_cluster_users_and_favour_messages():
    scenario = small("hotspots")
    blocks, (spots, popularity) = simulate(scenario, 300), hidden_layout(scenario)
    distance = torch.cdist(blocks.positions.double(), spots[None]).amin(-1)
    assert 5 < distance.mean() < 7.8  # At most the Rayleigh mean, 6 * sqrt(pi / 2).
    assert (blocks.positions - centroids(scenario.zone_outlines)[:, None]).abs().max() <= 50
    assert blocks.type.mean(0).argmax() == popularity.argmax()
    assert not torch.equal(hidden_layout(scenario.replace(layout_seed=1))[0], spots)


@pytest.mark.parametrize(("error", "low"), [("one_sided", 0), ("two_sided", -0.5)])
def test_the_inverted_uplink_leaves_only_the_phase_error(error, low):
    fading = simulate(small(phase_max=0.5, phase_error=error), 100, uplink="inverted").fading
    torch.testing.assert_close(fading.abs(), torch.ones_like(fading.real))
    assert [float(x) for x in (-fading.angle()).aminmax()] == pytest.approx([low, 0.5], abs=0.02)


def test_metrics_on_a_worked_example():
    truth, estimate = torch.tensor([[2, 1, 0, 1]]), torch.tensor([[1, 0, 2, 1]])
    assert total_variation(truth / 4, estimate / 4) == 0.5
    assert total_variation(truth / 4, 0.0 * estimate) == 1
    assert message_errors(truth, estimate) == {"missed": 1, "false": 1, "miscounted": 1}


def test_a_problem_past_the_memory_is_refused():
    with pytest.raises(ResourceError, match=r"GiB.*scenario\.messages"):
        simulate(Scenario(messages=2**24, blocklength=2**20))


def test_the_recurrence_for_uncapped_traffic_equals_the_sum_over_multiplicities():
    summed = _log_ways(7, 41, 40)[:, :41]  # A cap of 40 does not bind 40 users.
    torch.testing.assert_close(_log_ways(7, 40, 40), summed, rtol=1e-12, atol=1e-12)
