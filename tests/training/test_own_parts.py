from pathlib import Path

import numpy as np
import pytest
import torch
from own_parts import Matched
from support import QUICK, SMALL_KEYS, small, summary, table, tv

import tumatorch as tt

STEPS = ["trainer.blocks_per_epoch=4", "trainer.validation_blocks=2", "trainer.max_epochs=1"]
TRAIN = ["train", *QUICK, *STEPS]


def weights(folder):
    return torch.load(f"{folder}/last.ckpt", weights_only=True)["tumatorch"]["weights"]


@pytest.mark.integration
def test_a_whole_decoder_trains_loads_decodes_and_sweeps(cli):
    Path("mine.yaml").write_text("_target_: own_parts.Matched\nlevels: 5\n")
    cli("train", *SMALL_KEYS, *STEPS, "decoder=mine.yaml", "out=run")
    decoder = tt.load_decoder("run/last.ckpt", module=Matched(small(), 5))
    assert torch.equal(decoder.module.head.bias, weights("run")["module.head.bias"])
    typed = ["decoder._target_=own_parts.Matched", "decoder.levels=5", "checkpoint=run/last.ckpt"]
    cli("evaluate", "-m", *SMALL_KEYS, *typed, "decoder.verdict=true,false", "trials=3", "out=all")
    expected = pytest.approx(tv(decoder, tt.simulate(small(), 3)).mean())
    assert [summary(p.parent)["tv_mean"] for p in Path("all").glob("*/run.json")] == [expected] * 2
    cli("simulate", *SMALL_KEYS, "trials=3", "out=.")
    cli("decode", "input=capture.npz", "decoder=mine.yaml", typed[-1], "out=decoded")
    assert summary("decoded")["tv_mean"] == expected
    assert "Matched" in cli("evaluate", *SMALL_KEYS, typed[-1], fails=True)
    assert "levls" in cli("evaluate", *SMALL_KEYS, typed[0], "decoder.levls=2", fails=True)
    cli("predict", *SMALL_KEYS, "decoder=mine.yaml", fails=True)


def test_own_layers_loss_logger_and_callbacks_come_in_by_target(cli):
    Path("trainer.yaml").write_text(
        "logger: {_target_: lightning.pytorch.loggers.CSVLogger, save_dir: logs}\n"
        "callbacks:\n  - {_target_: own_parts.Note, path: note.txt}\n"
    )
    layers = "decoder.layer=[null,{_target_:own_parts.Relaxed,start:0.5},null]"
    own = ["trainer.loss._target_=own_parts.scaled_loss", "trainer.loss.factor=3"]
    cli(*TRAIN, layers, "out=plain")
    cli(*TRAIN, layers, *own, "trainer=trainer.yaml", "out=own")
    plain, rows = table("plain/metrics.csv"), table("own/metrics.csv")
    assert float(rows[0]["val_loss"]) == pytest.approx(3 * float(plain[0]["val_loss"]))
    assert 0 < abs(weights("own")["network.layers.1.weight"] - 0.5) < 0.2
    assert float(Path("note.txt").read_text()) == pytest.approx(float(rows[1]["val_loss"]))
    assert len(table(next(Path("logs").rglob("metrics.csv")))) == 2
    assert "Callback" in cli(*TRAIN, "trainer.callbacks=[1]", fails=True)


def test_training_needs_tensorboard_only_where_its_logger_is_named(cli, monkeypatch):
    for package in ("fabric", "pytorch"):
        for name in ("_TENSORBOARD_AVAILABLE", "_TENSORBOARDX_AVAILABLE"):
            target = f"lightning.{package}.loggers.tensorboard.{name}"
            monkeypatch.setattr(target, False, raising=False)
    cli(*TRAIN, "out=run")
    assert len(table("run/metrics.csv")) == 2
    assert not [*Path("run").glob("tensorboard"), *Path("run").glob("lightning_logs")]
    named = "trainer.logger={_target_:lightning.pytorch.loggers.TensorBoardLogger,save_dir:logs}"
    assert "tumatorch[tensorboard]" in cli(*TRAIN, named, fails=True)


def test_running_out_of_memory_changes_no_result(cli):
    words = [*TRAIN, "precision=64", "trainer.batch_size=4"]
    cli(*words, "trainer.through_layers=true", "out=whole")
    cramped = "trainer.loss={_target_:own_parts.Cramped,room:1}"
    assert "taken 1 at a time" in cli(*words, cramped, "out=parts")
    torch.testing.assert_close(weights("parts"), weights("whole"), atol=1e-6, rtol=0)


def test_training_covers_a_range_of_snrs_and_tells_the_decoder(cli):
    own = "trainer.loss._target_=own_parts.snr_noting_loss"
    printed = cli(*TRAIN, own, "trainer.snr_db=[-60,0]", "trainer.batch_size=1", "out=run")
    snrs, powers = np.loadtxt("snrs.txt").T
    assert -60 <= snrs.min() < -45 < -20 < snrs.max() <= 0
    assert powers[snrs.argmin()] > 100 * powers[snrs.argmax()]
    assert "scenario implies" not in printed
    assert tt.load_decoder("run/best.ckpt").scenario.snr_db == -12
    assert "[low,high]" in cli(*TRAIN, "trainer.snr_db=3", fails=True)


@pytest.mark.integration
def test_a_codebook_is_learned_resumed_and_evaluated(cli):
    words = [*TRAIN, "decoder=centralized", "trainer.learn_codebook=true"]
    cli(*words, "trainer.max_epochs=2", "out=whole")
    cli(*words, "out=parts")
    cli(*words, "trainer.max_epochs=2", "out=parts")
    rows = table("whole/metrics.csv")
    assert table("parts/metrics.csv") == rows
    assert len({row["val_loss"] for row in rows}) == 3
    codebook = np.load("whole/codebook.npy")
    np.testing.assert_allclose(np.linalg.norm(codebook, axis=0), 1, atol=1e-5)
    cli("evaluate", *QUICK, "scenario.codebook=whole/codebook.npy", "trials=2")


def test_an_error_in_a_users_module_names_its_line(cli, monkeypatch):
    monkeypatch.syspath_prepend(Path.cwd())
    Path("slip.py").write_text(
        "import tumatorch as tt\n"
        "class Halved(tt.nn.AMPLayer):\n"
        "    def damp(self, new, old, index):\n"
        "        return new / 2\n"
    )
    printed = cli("evaluate", *QUICK, "decoder.layer._target_=slip.Halved", fails=True)
    assert "slip.py, line 4, in damp: return new / 2" in printed


@pytest.mark.parametrize("keepdim", [False, True])
def test_a_noise_level_needs_a_value_for_each_access_point(keepdim):
    class Pooled(tt.nn.AMPLayer):
        def noise_level(self, residual, index):
            return super().noise_level(residual, index).mean(-1, keepdim=keepdim)

    blocks = tt.simulate(small(), 2)
    with pytest.raises(tt.ConfigError, match=r"Pooled\.noise_level returned shape"):
        tt.build_decoder(small(), layer=Pooled)(blocks.received, blocks.codebook)
