"""The neural decoder learning from blocks."""

import copy
import functools
import warnings

import numpy as np
import pytest
import torch
from support import SMALL_KEYS, small, table, tv

import tumatorch as tt
from tumatorch.system.path_loss import power_law
from tumatorch.training.neural import rounds
from tumatorch.training.neural.synthesis import DecoupledUplink
from tumatorch.training.neural.table import learned_table

pytestmark = pytest.mark.filterwarnings("ignore::tumatorch.TumaWarning")

# The decoder is told a path loss and 7.8 dB, and the world has a field that varies slowly.
WORLD = small("shadowed", snr_db=-8, antennas=4, blocklength=96, shadowing_distance=60)
SHADOWED = [*SMALL_KEYS, "scenario=shadowed"]
BRIEF = ["decoder=neural", "decoder.fit_steps=8", "decoder.iterations=3"]
FEW = ["trainer.blocks_per_epoch=3", "trainer.validation_blocks=2"]


@functools.cache
def _told():
    return tt.build_decoder(WORLD, "neural", fit_steps=120, iterations=5, progress=False)


def told():
    return copy.deepcopy(_told())


def learn(decoder, blocks, truth=None, rounds=2):
    signals = blocks.received, blocks.codebook
    return tt.learn_likelihood(decoder, *signals, truth, rounds=rounds, progress=False)


def weights(path):
    return torch.load(path, weights_only=True)["tumatorch"]["weights"]


def warnings_of(action):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        action()
    return " ".join(str(warning.message) for warning in caught)


@pytest.mark.integration
def test_unlabelled_blocks_teach_the_shadowing(tmp_path):
    decoder, fresh = told(), tt.simulate(WORLD, 1000, seed=1)
    before = tv(decoder, fresh)
    history = learn(decoder, tt.simulate(WORLD, 64))
    assert [row["epoch"] for row in history] == [0, 1, 2]
    gain = before - tv(decoder, fresh)
    assert gain.mean() > 3 * gain.std() / len(gain) ** 0.5
    tt.save_decoder(decoder, path := tmp_path / "learned.ckpt")
    elsewhere = WORLD.replace(layout_seed=1)
    assert "scenario.layout_seed was 0" in warnings_of(lambda: tt.load_decoder(path, elsewhere))
    assert not warnings_of(lambda: tt.load_decoder(path, WORLD))


def test_a_learned_table_has_the_gains_without_their_fading():
    rng, noise = np.random.default_rng(0), torch.full((2000, 3), 2.0)
    gains = torch.tensor([200.0, 20.0, 0.0])
    energies = (gains + noise) * torch.from_numpy(rng.gamma(4, size=noise.shape)).float()
    uplink = DecoupledUplink(noise[0], torch.zeros(2), 4)
    users = learned_table(gains.expand(1, 4000, 3), [(energies, noise)], uplink, rng)[0]
    torch.testing.assert_close(users.mean(0), gains, rtol=0.15, atol=0.2)
    assert users[:, 2].std() < 0.5 * (energies[:, 2] / 4).std()


@pytest.mark.integration
def test_rounds_that_do_harm_are_dropped_with_a_warning(monkeypatch):
    monkeypatch.setattr(rounds, "learned_table", lambda table, *_: table.flip(-1) / 30)
    decoder, blocks = told(), tt.simulate(WORLD, 24)
    assert "the decoder from before them" in warnings_of(lambda: learn(decoder, blocks))
    assert torch.equal(tv(decoder, blocks), tv(_told(), blocks))


@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.integration
def test_counts_that_vary_are_not_enforced(labelled):
    blocks = tt.simulate(WORLD.replace(count_spread=0.7), 16)
    truth = blocks.multiplicities if labelled else None
    assert "estimates their counts" in warnings_of(lambda: learn(told(), blocks, truth, 1))


def with_a_loud_spot(ground, height):
    """The law that the decoder is told, but 60 dB stronger within 12 m of an access point."""
    told = power_law(ground, height, WORLD.path_loss_exponent, WORLD.cutoff_distance)
    return told * torch.where(ground < 12, 1e6, 1)


@pytest.mark.integration
def test_users_far_stronger_than_was_told_neither_hide_the_counts_nor_spoil_the_learning():
    world = WORLD.replace(path_loss=with_a_loud_spot)
    decoder, fresh = told(), tt.simulate(world, 400, seed=1)
    before = tv(decoder, fresh)
    assert "their counts" not in warnings_of(lambda: learn(decoder, tt.simulate(world, 64)))
    gain = before - tv(decoder, fresh)
    assert gain.mean() > 3 * gain.std() / len(gain) ** 0.5
    varying = tt.simulate(world.replace(count_spread=0.7), 32)
    assert "estimates their counts" in warnings_of(lambda: learn(told(), varying, rounds=1))


def test_what_cannot_be_learned_from_is_named():
    blocks = tt.simulate(WORLD, 2)
    with pytest.raises(tt.ConfigError, match="neural"):
        learn(tt.build_decoder(WORLD, samples=5), blocks)
    unfitted = tt.build_decoder(WORLD, "neural", fit_steps=0)
    with pytest.raises(tt.DataError, match="multiplicities has shape"):
        learn(unfitted, blocks, blocks.multiplicities[0])
    with pytest.raises(tt.DataError, match="two or more"):
        learn(unfitted, tt.simulate(WORLD))


@pytest.mark.integration
def test_a_resumed_training_equals_a_whole_one(cli):
    words = ["train", *SHADOWED, *BRIEF, *FEW]
    assert "6 blocks, with the truth" in cli(*words, "trainer.max_epochs=2", "out=whole")
    cli(*words, "trainer.max_epochs=1", "out=parts")
    assert "Fitting" not in cli(*words, "trainer.max_epochs=2", "out=parts")
    assert table("parts/metrics.csv") == table("whole/metrics.csv")
    torch.testing.assert_close(
        weights("parts/last.ckpt"), weights("whole/last.ckpt"), rtol=0, atol=0
    )
    assert "trainer.devices does not apply" in cli(*words, "trainer.devices=2", fails=True)


@pytest.mark.integration
def test_a_capture_without_truth_trains_a_checkpoint_for_its_scenario(cli):
    cli("simulate", *SHADOWED, "trials=8", "save_truth=false", "out=field")
    printed = cli("train", *BRIEF, "input=field/capture.npz", "trainer.max_epochs=1", "out=run")
    assert "7 blocks, without the truth" in printed
    printed = cli("plot", "input=run")
    assert "likelihood.png" in printed
    assert "gains.png" in printed
    printed = cli("evaluate", *SHADOWED, "checkpoint=run/best.ckpt", "trials=2", "out=scored")
    assert "Fitting" not in printed
    assert "another channel" not in printed
    words = ["evaluate", *SHADOWED, "checkpoint=run/best.ckpt", "decoder=centralized", "trials=1"]
    assert "leaves out the classifier" in cli(*words)


def test_its_prior_trains_behind_a_fitted_classifier(cli):
    words = ["decoder.trainable=[popularity]", "trainer.max_epochs=1", "out=run"]
    assert "Trained the prior" in cli("train", *SHADOWED, *BRIEF, *FEW, *words)
    assert weights("run/last.ckpt")["fusion.likelihood.steps"] == 8


def test_a_learned_channel_draws_a_warning_only_once_it_has_changed():
    world = tt.Scenario.named("shadowed", rows=1, cols=1, blocklength=96, messages=32, snr_db=10)
    keys = {"samples": 200, "fit_steps": 60, "iterations": 6, "progress": False}
    decoder = tt.build_decoder(world, "neural", **keys)
    learn(decoder, tt.simulate(world, 190, seed=1))

    def findings(scenario):
        summary = tt.evaluate(decoder, blocks=tt.simulate(scenario, 40, seed=2)).summary
        return [finding["name"] for finding in summary["findings"]]

    assert findings(world) == []
    assert findings(world.replace(layout_seed=7)) == ["mismatched"]
