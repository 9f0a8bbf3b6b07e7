import itertools
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import small, tv

from tumatorch import TumaWarning, build_decoder, simulate, total_variation
from tumatorch.nn import AtomLikelihood
from tumatorch.nn.decisions import least_expected_tv


@given(seed=st.integers(0, 1000), active=st.integers(1, 5), extra=st.integers(0, 2))
def test_the_constrained_posterior_equals_enumeration(seed, active, extra):
    users, actives = [active + extra, 4], [active, 2]
    scenario = small(messages=5, users=users, active_messages=actives, snr_db=-22)
    decoder = build_decoder(
        scenario, "joint", dtype=torch.float64, samples=10, fine_samples=None, iterations=2
    )
    blocks = simulate(scenario, seed=seed, dtype=torch.float64)
    seen = decoder.observe(blocks.received, blocks.codebook)
    likelihood = AtomLikelihood(2)(seen, decoder.prior())[0]
    posterior = decoder(blocks.received, blocks.codebook).posterior[0]
    for zone in range(2):
        fitting = [
            k
            for k in itertools.product(range(4), repeat=5)
            if (sum(k), 5 - k.count(0)) == (users[zone], actives[zone])
        ]
        scores = [
            sum(likelihood[zone, m, n] - math.lgamma(n + 1) for m, n in enumerate(k))
            for k in fitting
        ]
        weights = torch.stack(scores).softmax(0)[:, None, None]
        exact = (weights * torch.nn.functional.one_hot(torch.tensor(fitting), 4)).sum(0)
        torch.testing.assert_close(posterior[zone], exact, atol=1e-9, rtol=0)


@given(seed=st.integers(0, 1000), users=st.integers(1, 7))
def test_no_type_has_a_lower_expected_tv(seed, users):
    posterior = (
        (2 * torch.randn(2, 3, 3, generator=torch.Generator().manual_seed(seed)))
        .double()
        .softmax(-1)
    )
    truths = torch.tensor(list(itertools.product(range(3), repeat=6))).view(-1, 2, 3)
    chances = (
        posterior.expand(len(truths), 2, 3, 3).gather(-1, truths[..., None]).flatten(1).prod(-1)
    )

    def risk(counts):
        return float(chances @ (truths.sum(1) - counts).abs().sum(-1).double())

    chosen = least_expected_tv(posterior, torch.tensor(users)).sum(0)
    rivals = [
        torch.tensor(k) for k in itertools.product(range(users + 1), repeat=3) if sum(k) == users
    ]
    assert chosen.sum() == users
    assert risk(chosen) == pytest.approx(min(map(risk, rivals)))


@pytest.mark.parametrize("scenario", ["published", "as_written"])
@pytest.mark.parametrize(
    ("ours", "papers"), [("joint", "centralized"), ("distributed_joint", "distributed")]
)
def test_the_joint_decoders_beat_the_papers_on_the_same_blocks(scenario, ours, papers):
    scenario = small(scenario, snr_db=-15)
    blocks = simulate(scenario, 100)
    gain = tv(build_decoder(scenario, papers, iterations=4, samples=200), blocks) - tv(
        build_decoder(scenario, ours, iterations=4, fine_samples=500), blocks
    )
    assert gain.mean() > 2 * gain.std() / 10


def test_the_uncertainty_is_honest():
    scenario = small(snr_db=-20)
    blocks = simulate(scenario, 200)
    estimate = build_decoder(scenario, "joint", iterations=4, fine_samples=500)(
        blocks.received, blocks.codebook
    )
    low, high = estimate.credible_interval(0.9)
    assert ((low <= blocks.type) & (blocks.type <= high))[blocks.type > 0].float().mean() > 0.85
    assert (high - low).mean() < 0.1  # Under one user in ten wide.
    assert estimate.expected_tv().mean() == pytest.approx(
        total_variation(blocks.type, estimate.type).mean().item(), rel=0.15
    )


def test_quantising_costs_little_at_eight_bits_and_much_at_two():
    blocks = simulate(small(), 8)
    exact, fine, coarse = (
        build_decoder(small(), "distributed_joint", bits=bits, fine_samples=500, iterations=3)(
            blocks.received, blocks.codebook
        ).posterior
        for bits in (None, 8, 2)
    )
    assert (fine - exact).abs().max() < 0.1 < (coarse - exact).abs().max()


@pytest.mark.parametrize(
    "counts", [{"users": 12, "active_messages": 10}, {"users": 1, "active_messages": 1}]
)
def test_counts_that_the_signal_contradicts_draw_a_warning(counts):
    scenario = small(snr_db=5, users=6, active_messages=4)
    blocks = simulate(scenario)
    decoder = build_decoder(scenario.replace(**counts), "joint", fine_samples=500)
    with pytest.warns(TumaWarning, match="contradicts"):
        assert decoder(blocks.received, blocks.codebook).contradicted.all()
