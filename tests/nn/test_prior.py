import pytest
import torch
from support import Slope, papers_prior, small

from tumatorch import ConfigError, Scenario, build_decoder
from tumatorch.nn import Prior
from tumatorch.nn.multiplicity import Counts, default_max_multiplicity, poisson_law


def test_the_prior_is_the_papers():
    prior = build_decoder(small("as_written", users=[9, 4]), dtype=torch.float64).prior
    assert prior().log_prior[0, 0].exp().tolist() == pytest.approx(papers_prior(9, 3, 16, 7))
    assert prior().log_prior[1, 0].exp().tolist() == pytest.approx(
        [*papers_prior(4, 3, 16, 4), 0, 0, 0]
    )


def test_k_max_is_the_cap_or_the_largest_multiplicity_that_matters():
    assert default_max_multiplicity(Scenario()) == 3
    assert default_max_multiplicity(Scenario.named("as_written")) == 8
    assert (
        10
        < default_max_multiplicity(Scenario.named("as_written", users=200, active_messages=100))
        < 16
    )


@pytest.mark.parametrize("mean", [1.1, 1.54, 4.0, 7.5])
def test_the_poisson_law_has_the_mean_of_the_counts(mean):
    law = poisson_law(Counts(torch.tensor([10 * mean]), torch.tensor([10.0])), 8).exp()
    assert (law * torch.arange(1, 9)).sum() == pytest.approx(mean, rel=1e-4)


def test_popularity_keeps_the_expected_number_of_active_messages():
    prior = build_decoder(small(), "learned").prior.requires_grad_(False)
    uniform = prior().log_prior
    prior.parts["popularity"].shared.copy_(torch.linspace(-4, 6, 16))
    active = 1 - prior().log_prior[..., 0].exp()
    assert active.sum(-1).tolist() == pytest.approx([3, 3], rel=1e-4)
    assert active[0, -1] > 1 - uniform[0, -1, 0].exp() > active[0, 0]


def test_a_density_tilts_the_atoms_as_integration_says():
    scenario = small("as_written", cols=1, max_multiplicity=2)
    atoms = build_decoder(scenario, samples=20_000, density=Slope(scenario, 1.5)).prior()
    grid = torch.cartesian_prod(*[torch.linspace(-49.75, 49.75, 200)] * 2)
    expected = (1.5 * grid.sum(-1) / 50).softmax(0) @ scenario.gains(grid)
    pairs = atoms.log_weights[0, 20_001:].exp() @ atoms.gains[0, 20_001:]
    assert (pairs.sum() / expected.sum()).item() == pytest.approx(2, rel=0.03)
    assert (pairs[-1] / expected[-1]).item() == pytest.approx(2, rel=0.05)


def test_a_part_of_the_wrong_shape_is_named():
    with pytest.raises(ConfigError, match=r"decoder\.density returned"):
        build_decoder(small(), density=torch.nn.Identity()).prior()


def test_a_prior_built_by_hand_is_not_told_the_shadow_field():
    shadowed = small(shadowing_db=8)
    assert Prior(shadowed, 10)() == Prior(small(), 10)() != Prior(shadowed.as_known(True), 10)()
