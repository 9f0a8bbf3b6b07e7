"""Messages that persist, and the decoder that remembers them."""

import itertools

import pytest
import torch
from support import SMALL_KEYS, arrays, small, table
from torch import nn

import tumatorch as tt
from tumatorch.evaluation import measures, offline

pytestmark = pytest.mark.filterwarnings("ignore::tumatorch.TumaWarning")
WORLD = small(stay=0.9, snr_db=-20, run_length=6)
FAST = {"fine_samples": 64, "samples": 16, "iterations": 3}
WORDS = [*SMALL_KEYS[:-1], "scenario.snr_db=-20", "scenario.stay=0.9", "scenario.run_length=6"]


def stirred():
    decoder = tt.build_decoder(WORLD, "recurrent", **FAST)
    decoder.recurrent.readout.weight.data.normal_(generator=torch.Generator().manual_seed(0))
    return decoder


def test_users_stand_still_and_keep_or_step_by_the_stated_chances():
    scenario = small(stay=0.6, step=0.3, messages=256, blocklength=4, users=20, active_messages=13)
    blocks = tt.simulate(scenario, 100)
    moves = blocks.messages.diff(dim=0) % 256
    shares = [(moves == move).float().mean() for move in (0, 1, 255)]
    assert shares == pytest.approx([0.6, 0.15, 0.15], abs=0.03)
    assert (blocks.positions == blocks.positions[0]).all()
    assert torch.equal(tt.simulate(scenario, [57]).messages, blocks[57].messages)


def test_a_crowded_message_keeps_its_cap():
    assert tt.simulate(small(step=0.5, messages=3, users=8), 50).multiplicities.max() == 3


def test_the_decision_on_users_alone_is_that_of_enumeration():
    scores = torch.randn(1, 1, 4, 3, generator=torch.Generator().manual_seed(0))
    exact = torch.zeros(4, 3)
    for counts in (k for k in itertools.product(range(3), repeat=4) if sum(k) == 3):
        exact[range(4), counts] += scores[0, 0, range(4), counts].sum().exp()
    verdict = tt.nn.JointDecision([3], None)(scores, torch.zeros(1, 1, 3))
    torch.testing.assert_close(verdict.log_posterior[0, 0].exp(), exact / exact.sum(-1, True))


def test_untrained_it_is_joint():
    blocks = tt.simulate(WORLD, 3)
    joint, recurrent = (
        tt.build_decoder(WORLD, name, **FAST)(blocks.received, blocks.codebook)
        for name in ("joint", "recurrent")
    )
    torch.testing.assert_close(recurrent.posterior, joint.posterior)


def test_a_run_may_be_cut_anywhere():
    decoder, blocks = stirred(), tt.simulate(WORLD, 5)
    whole, first = (decoder(some.received, some.codebook) for some in (blocks, blocks[:2]))
    rest = blocks[2:].received, blocks[2:].codebook
    torch.testing.assert_close(decoder(*rest, memory=first.memory).posterior, whole.posterior[2:])
    assert not torch.allclose(decoder(*rest).posterior, whole.posterior[2:], atol=1e-3)


def test_a_given_prior_over_counts_takes_the_place_of_the_decoders():
    decoder, blocks = (
        tt.build_decoder(small(), **FAST | {"fine_samples": None}),
        tt.simulate(small(), 2),
    )
    signals, own = (blocks.received, blocks.codebook), decoder.prior().log_prior.expand(2, 16, 4)
    torch.testing.assert_close(
        decoder(*signals, log_prior=own + 3).posterior, decoder(*signals).posterior
    )
    certain = nn.functional.one_hot(blocks.multiplicities, 4).float().log()
    assert torch.equal(decoder(*signals, log_prior=certain).multiplicities, blocks.multiplicities)


class Echo(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(()))

    def forward(self, posterior, state):
        return 10 * self.weight * posterior, None


@pytest.mark.parametrize("module", ["nn.RecurrentPrior", Echo])
def test_unlabelled_blocks_teach_it_that_messages_stay(module, tmp_path):
    world = WORLD.replace(run_length=512)
    decoder, field = (
        tt.build_decoder(world, "recurrent", recurrent=module, **FAST),
        tt.simulate(world, 48, seed=1),
    )
    before = tt.evaluate(decoder, trials=30)
    tt.learn_prior(decoder, field.received, field.codebook, epochs=3, progress=False)
    tt.save_decoder(decoder, tmp_path / "a.ckpt")
    loaded = tt.load_decoder(tmp_path / "a.ckpt", recurrent=module)
    assert tt.evaluate(loaded, trials=30).tv_mean < 0.9 * before.tv_mean


def test_batches_shards_and_kills_leave_the_result_as_it_is(cli, monkeypatch):
    tt.save_decoder(stirred(), "a.ckpt")
    words = [*WORDS, "checkpoint=a.ckpt", "trials=11"]

    def beliefs(*folders):
        rows = [row for folder in folders for row in table(f"{folder}/trials.csv")]
        return [float(row["expected_tv"]) for row in sorted(rows, key=lambda r: int(r["trial"]))]

    cli("evaluate", *words, "out=whole")
    cli("evaluate", *words, "trials=4", "batch_size=3", "out=resumed")
    cli("evaluate", *words, "batch_size=1", "out=resumed")
    for shard in (0, 1):
        cli("evaluate", *words, "shards=2", f"shard={shard}", f"out=shard{shard}")
    for folders in (["resumed"], ["shard0", "shard1"]):
        assert beliefs(*folders) == pytest.approx(beliefs("whole"), abs=2e-4)

    def killed(trials, *rest):
        if trials[0] == 4:
            raise KeyboardInterrupt
        return measures.score(trials, *rest)

    cli("simulate", *WORDS, "trials=11", "out=blocks")
    decode = ["decode", "checkpoint=a.ckpt", "input=blocks/capture.npz", "batch_size=2", "out=cut"]
    with monkeypatch.context() as patch:
        patch.setattr(offline, "score", killed)
        cli(*decode, fails=True)
    assert "4 trials were already" in cli(*decode)
    assert arrays("cut/estimate.npz")["expected_tv"] == pytest.approx(beliefs("whole"), abs=2e-4)


def test_a_step_may_hold_only_the_first_block_of_a_run(cli):
    cli("simulate", *WORDS, "trials=8", "out=field")
    keys = [f"decoder.{key}={value}" for key, value in FAST.items()]
    keys += ["trainer.batch_size=1", "trainer.max_epochs=1"]
    cli("train", "decoder=recurrent", "input=field/capture.npz", *keys, "out=trained")
    assert len({row["val_loss"] for row in table("trained/metrics.csv")}) == 2


def test_too_few_blocks_to_learn_a_change_from_are_refused():
    decoder, field = tt.build_decoder(WORLD, "recurrent", **FAST), tt.simulate(WORLD, 2)
    with pytest.raises(tt.ConfigError, match="two blocks in a row"):
        tt.learn_prior(decoder, field.received, field.codebook, progress=False)
