"""A warning or an error names the cause that is there, and no other."""

import warnings

import pytest
import torch
from support import small
from torch import nn

import tumatorch as tt

CROWDED = tt.Scenario(rows=2, cols=2, blocklength=12, messages=64, snr_db=-10)


@torch.no_grad()
def said(scenario, name, change=lambda codebook: codebook, gain=1, **settings):
    decoder = tt.build_decoder(scenario, name, **{"samples": 40} | settings)
    blocks = tt.simulate(scenario, 4, seed=3)
    with warnings.catch_warnings(record=True, action="always") as caught:
        decoder(gain * blocks.received, change(blocks.codebook.matrix))
    return [str(warning.message) for warning in caught]


def test_the_power_that_shadowing_adds_is_not_blamed_on_the_scale():
    scenario = small("shadowed", shadowing_db=20, layout_seed=1, users=20, active_messages=12)
    assert "rescale" not in " ".join(said(scenario, "centralized", iterations=2))


def test_a_wrong_scale_under_shadowing_is_said_once_for_all_pieces():
    scenario = small("shadowed", shadowing_db=10)
    messages = said(scenario, "centralized", gain=1e3, iterations=1, samples=6000)
    assert sum("rescale" in message for message in messages) == 1


def test_far_fewer_users_are_among_the_causes_of_too_little_power():
    told = small(max_multiplicity=None, snr_db=30, users=400)
    decoder = tt.build_decoder(told, samples=5, max_multiplicity=2, iterations=1)
    blocks = tt.simulate(told.replace(users=[1, 0], active_messages=[1, 0]))
    with torch.no_grad(), warnings.catch_warnings(record=True, action="always") as caught:
        decoder(blocks.received, blocks.codebook)
    (message,) = (text for one in caught if "less power" in (text := str(one.message)))
    assert "scenario.users" in message


@pytest.mark.parametrize("scenario", [small(snr_db=0), small(blocklength=16, snr_db=10), CROWDED])
def test_ep_names_a_conjugated_codebook_and_nothing_else(scenario):
    (message,) = said(scenario, "ep", torch.conj_physical, fine_samples=None)
    assert "conjugated" in message
    assert "belong together" in message  # An unrelated codebook can pass the same test by chance.
    assert "conjugated" not in " ".join(said(scenario, "ep", fine_samples=None))


def test_a_foreign_codebook_is_not_blamed_on_the_counts_or_the_channel():
    scenario = small(blocklength=16, snr_db=10)
    (message,) = said(scenario, "ep", lambda codebook: codebook.flip(1), fine_samples=None)
    assert "The codebook explains almost none" in message


def test_far_more_users_are_among_the_causes_of_too_much_power():
    told = small(max_multiplicity=None, snr_db=-10)
    decoder = tt.build_decoder(told, "joint", samples=40, fine_samples=None, iterations=5)
    blocks = tt.simulate(told.replace(users=60), 4, seed=3)
    with torch.no_grad(), pytest.warns(tt.TumaWarning, match="more power.*scenario.users"):
        decoder(blocks.received, blocks.codebook)


def test_right_counts_on_a_crowded_block_are_not_called_wrong():
    (message,) = said(CROWDED.replace(blocklength=8), "covariance", fine_samples=None)
    assert "The likely cause is that the 8 symbols of scenario.blocklength" in message


def test_ep_warns_where_it_costs_much_and_gains_nothing():
    tt.build_decoder(small(blocklength=255), "ep", fine_samples=None)
    with pytest.warns(tt.TumaWarning, match="256 x 256"):
        tt.build_decoder(small(blocklength=256), "ep", fine_samples=None)


@pytest.mark.parametrize(
    ("key", "source"),
    [
        ("layer", "nn.MAPDecision"),
        ("layer", nn.Linear),
        ("denoiser", nn.ReLU),
        ("density", "nn.MultiplicityLaw"),
        ("likelihood", "nn.MAPDecision"),
        ("fusion", "nn.Prior"),
        ("decision", "nn.AtomLikelihood"),
        ("decision", "nn.Verdict"),
        ("module", nn.Linear),
        ("denoiser", "nn.AutogradDenoiser"),
        ("denoiser", tt.nn.PosteriorMeanDenoiser),
    ],
)
def test_a_module_of_the_wrong_kind_is_refused_by_its_key(key, source):
    with pytest.raises(tt.ConfigError, match=rf"decoder\.{key} "):
        tt.build_decoder(small(), samples=5, **{key: source})


@pytest.mark.parametrize(
    ("key", "source"),
    [("popularity", nn.Linear(1, 1)), ("denoiser", nn.Module()), ("decision", nn.ModuleList())],
)
def test_a_placeholder_still_builds_and_its_key_is_named(key, source):
    with pytest.warns(tt.TumaWarning, match=rf"decoder\.{key} "):
        tt.build_decoder(small(), samples=5, **{key: source})


def test_a_class_of_torch_is_refused_as_the_classifier():
    with pytest.raises(tt.ConfigError, match=r"decoder\.classifier "):
        tt.build_decoder(small(), "neural", samples=5, fit_steps=1, classifier=nn.Linear)


def test_a_module_may_define_its_call_in_place_of_forward():
    class Flat(nn.Module):
        def __call__(self):
            return torch.zeros(16)

    assert not said(small(), "centralized", popularity=Flat())


def test_a_slip_in_a_users_constructor_stays_their_own_error():
    with pytest.raises(TypeError, match="has no len"):
        tt.build_decoder(small(), density=lambda scenario: len(scenario))
