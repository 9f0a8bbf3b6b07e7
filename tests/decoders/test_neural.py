"""The neural decoder as it fits itself. Learning from blocks is in ``training``."""

import functools
import warnings

import numpy as np
import pytest
import torch
from support import SMALL_KEYS, small, summary, tv
from torch import nn

import tumatorch as tt
from tumatorch.system import known_channel
from tumatorch.training.neural.classifier import ClassifierFit
from tumatorch.training.neural.synthesis import DecoupledUplink, GroupedUsers, IndependentUsers

SHADOWED = small("shadowed", snr_db=-5, antennas=4, blocklength=128)
BRIEF = [*SMALL_KEYS, "decoder=neural", "decoder.fit_steps=5", "decoder.iterations=3"]


def neural(scenario, fit_steps=5, **settings):
    return tt.build_decoder(scenario, "neural", fit_steps=fit_steps, progress=False, **settings)


@functools.cache
def fitted():
    return neural(SHADOWED, 120)


def decoded(decoder, scenario, trials=2):
    blocks = tt.simulate(scenario, trials)
    return decoder(blocks.received, blocks.codebook)


def same_weights(one, other):
    pairs = zip(one.state_dict().values(), other.state_dict().values(), strict=True)
    return all(torch.equal(*pair) for pair in pairs)


class Linear(nn.Module):
    """A user's classifier, which draws from the global generator."""

    def __init__(self, zones, features, classes):
        super().__init__()
        self.layers = nn.Sequential(nn.Dropout(0.1), nn.Linear(features, classes))

    def forward(self, rows):
        return self.layers(rows)


def huddles(generator):
    """Three huddles of one to six users, in the western zone alone."""
    centres = torch.tensor([-90.0, -40.0]) + 80 * torch.rand(3, 2, generator=generator)
    sizes = torch.randint(1, 7, (3,), generator=generator)
    messages = torch.randperm(16, generator=generator)[:3]
    return centres.repeat_interleave(sizes, 0), messages.repeat_interleave(sizes)


@pytest.mark.filterwarnings("ignore:The signal")
def test_it_beats_the_joint_decoder_under_shadowing_and_knows_its_error():
    blocks = tt.simulate(SHADOWED, 150)
    estimate = fitted()(blocks.received, blocks.codebook)
    errors = tt.total_variation(blocks.type, estimate.type)
    assert (
        errors.mean()
        < 0.7 * tv(tt.build_decoder(SHADOWED, "joint", fine_samples=500), blocks).mean()
    )
    assert float(estimate.expected_tv().mean()) == pytest.approx(float(errors.mean()), rel=0.3)
    low, high = estimate.credible_interval(0.9)
    held = (low - 1e-6 <= blocks.type) & (blocks.type <= high + 1e-6)
    assert held[blocks.type > 0].float().mean() > 0.9
    assert estimate.mismatched.float().mean() < 0.03


def test_its_ratios_approach_those_of_the_exact_likelihood():
    decoder = neural(small(sites=[[0, 0], [60, 20]], snr_db=-8), 60, samples=1000)
    seen = decoded(decoder, decoder.scenario, 20).observation
    atoms = decoder.prior()
    exact, learned = (
        (likelihood(seen, atoms) + atoms.log_prior).softmax(-1)
        for likelihood in (tt.nn.AtomLikelihood(2), decoder.likelihood)
    )
    assert (exact - learned).abs().sum(-1).mean() / 2 < 0.02


def test_a_stronger_codeword_is_a_nominal_one_in_less_noise():
    seen = decoded(fitted(), SHADOWED).observation
    levels = torch.ones(seen.energies.shape[:-1]).index_fill(-1, torch.tensor(3), 4.0)
    ratios = fitted().likelihood(seen.replace(codeword_energies=levels))
    quieter = fitted().likelihood(tt.nn.Observation(seen.energies / 4, seen.noise / 4))
    nominal = fitted().likelihood(seen)
    torch.testing.assert_close(ratios, quieter.where(levels[..., None] > 1, nominal))


@pytest.mark.parametrize("channel", ["rayleigh", "rician", "local_scattering"])
def test_synthesised_energies_have_the_law_of_the_simulators(channel):
    scenario = small(channel=channel, antennas=4, users=1, active_messages=1, codebook="dft")
    rng, known = np.random.default_rng(0), scenario.as_known()
    uplink = DecoupledUplink(
        torch.full((13,), 1e-12), torch.zeros(2), 4, known_channel.fading_samples(known, 10, rng)
    )
    energies, _, k = uplink(IndependentUsers(torch.ones(2, 1, 13), np.ones(1)), rng, 500)
    blocks = tt.simulate(scenario, 200)
    true = blocks.fading.unflatten(-1, (13, 4)).abs().square().sum(-1)
    true = true / scenario.gains(blocks.positions)
    assert float(energies[k == 1].mean()) == pytest.approx(float(true.mean()), rel=0.04)
    assert float(energies[k == 1].std()) == pytest.approx(float(true.std()), rel=0.06)


def test_groups_stay_whole_and_in_their_zone():
    senders = GroupedUsers(torch.zeros(9, 1), [np.array([1, 2]), np.array([4, 2])], largest=3)
    k, users = senders.pick(np.random.default_rng(0), 50)
    groups = [tuple(group) for group in np.split(users, k.cumsum()[:-1])]
    assert set(groups[:50]) == {(), (0,), (1, 2)}
    assert set(groups[50:]) == {(), (3, 4, 5), (7, 8)}


@pytest.mark.filterwarnings("ignore:The signal")
@pytest.mark.slow
def test_it_learns_from_a_traffic_that_users_stand_together():
    scenario = small("as_written", traffic=huddles, snr_db=0, antennas=4)
    blocks = tt.simulate(scenario, 40)
    joint = tt.build_decoder(scenario, "joint", fine_samples=500)
    assert tv(neural(scenario, 200), blocks).mean() < 0.7 * tv(joint, blocks).mean()


def test_a_fit_follows_from_its_seed_alone_in_any_mode():
    state = torch.get_rng_state()
    first = neural(SHADOWED, classifier=Linear)
    assert torch.equal(state, torch.get_rng_state())
    torch.rand(1)
    with torch.inference_mode():
        assert same_weights(first, neural(SHADOWED.replace(layout_seed=5), classifier=Linear))
    assert not same_weights(first, neural(SHADOWED, classifier=Linear, seed=1))


def test_it_fits_on_the_meta_device():
    decoder = neural(small(channel="rician"), 0, bits=4).to("meta")
    decoder.likelihood.fit_steps = 2
    ClassifierFit(decoder).fit(progress=False)
    assert decoder.likelihood.centre.is_meta


def test_a_classifier_of_the_wrong_shape_is_named():
    with pytest.raises(tt.ConfigError, match=r"decoder\.classifier returned shape"):
        neural(small(), classifier=Linear(2, 27, 9))


def test_an_unfitted_decoder_says_so():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        decoded(neural(small(), 0), small())
    assert any("has not been fitted" in str(warning.message) for warning in caught)


@pytest.fixture
def saved(tmp_path, monkeypatch):
    tt.save_decoder(fitted(), path := tmp_path / "neural.ckpt")
    monkeypatch.setattr(ClassifierFit, "fit", lambda *_, **__: pytest.fail("It was fitted again."))
    return path


def test_a_checkpoint_gives_the_same_and_serves_nearby_scenarios(saved):
    assert decoded(tt.load_decoder(saved), SHADOWED) == decoded(fitted(), SHADOWED)
    nearby = SHADOWED.replace(snr_db=-1, blocklength=160, users=7, active_messages=5, layout_seed=3)
    assert tt.evaluate(tt.load_decoder(saved, nearby), trials=30).tv_mean < 0.08


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"snr_db": -25}, "dB above what"),
        ({"snr_db": 15}, "dB below what"),
        ({"shadowing_db": 2}, "scenario.shadowing_db was 7.8"),
        ({"channel": "rician"}, "scenario.channel was rayleigh"),
        ({"users": 9}, "counts at most 3 users"),
    ],
)
def test_a_checkpoint_warns_far_from_home(saved, changes, message):
    far = SHADOWED.replace(**changes)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        decoded(tt.load_decoder(saved, far), far)
    assert any(message in str(warning.message) for warning in caught)


def test_evaluate_fits_once_and_says_so(cli, monkeypatch, tmp_path):
    assert "Fitting decoder=neural to the path loss" in cli("evaluate", *BRIEF, "trials=4", "out=a")
    cli("evaluate", *BRIEF, "trials=2", "out=b")
    assert "Fitting" not in cli("evaluate", *BRIEF, "trials=4", "out=b")
    assert (tmp_path / "a/trials.csv").read_text() == (tmp_path / "b/trials.csv").read_text()
    (tmp_path / "b/fitted.ckpt").unlink()
    assert "Fitting" not in cli("evaluate", *BRIEF, "trials=4", "out=b")


def test_it_is_distributed_by_groups_of_one(cli):
    cli("evaluate", *BRIEF, "decoder.group_size=1", "decoder.bits=4", "trials=2", "out=run")
    assert summary("run")["fronthaul_bytes_per_sender"] == 2 * 16 // 2 + 4


def test_the_expected_tv_of_an_open_total_is_that_of_draws_from_the_posterior():
    posterior = torch.tensor([0.0, 0.02, 0.96, 0.02]).expand(1, 2, 16, 4)
    estimate = decoded(tt.build_decoder(small(), samples=5, iterations=3), small(), 1).replace(
        multiplicities=posterior.argmax(-1), log_posterior=posterior.log(), told_users=None
    )
    generator = torch.Generator().manual_seed(0)
    draws = posterior.flatten(0, 2).multinomial(4000, True, generator=generator).T.view(-1, 2, 16)
    drawn = tt.total_variation(draws.sum(1) / draws.sum((1, 2))[:, None], estimate.type).mean()
    assert float(estimate.expected_tv()) == pytest.approx(float(drawn), rel=0.1)
    assert estimate.replace(told_users=64).expected_tv() < 0.8 * drawn
