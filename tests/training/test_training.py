from pathlib import Path

import numpy as np
import pytest
import torch
from support import QUICK, SMALL_KEYS, Slope, arrays, small, summary, table, tv

from tumatorch import CheckpointError, build_decoder, load_decoder, save_decoder, simulate
from tumatorch.decoders.config import TRAINABLE

BRIEF = [*QUICK, "trainer.blocks_per_epoch=8", "trainer.validation_blocks=4"]
ONE_STEP = [*QUICK, "trainer.blocks_per_epoch=2", "trainer.validation_blocks=2"]
HOTSPOTS = [*SMALL_KEYS, "scenario=hotspots", "scenario.snr_db=-24", "scenario.messages=64"]


def weights(path):
    return torch.load(path, weights_only=True)["tumatorch"]["weights"]


def test_gradients_reach_every_part():
    decoder, blocks = (
        build_decoder(small(), iterations=3, samples=30, trainable=TRAINABLE),
        simulate(small()),
    )
    decoder(blocks.received, blocks.codebook).posterior[..., 1].sum().backward()
    assert len(list(decoder.parameters())) == 10
    assert [name for name, p in decoder.named_parameters() if not p.grad.any()] == []


@pytest.mark.parametrize("labelled", [True, False])
@pytest.mark.integration
def test_a_prior_learned_from_a_capture_beats_the_papers(cli, labelled):
    cli("simulate", *HOTSPOTS, "trials=200", f"save_truth={labelled}", "out=.")
    printed = cli(
        "train",
        "input=capture.npz",
        "decoder.samples=100",
        "trainer.max_epochs=3",
        "trainer.batch_size=4",
        "out=run",
    )
    assert ("marginal likelihood" in printed) != labelled
    assert ("baseline_tv" in table("run/metrics.csv")[0]) == labelled
    assert list(Path("run/tensorboard").glob("events.*"))
    # Fresh blocks, at another SNR and blocklength.
    scenario = small("hotspots", messages=64, snr_db=-26, blocklength=80)
    blocks = simulate(scenario, 100, seed=1)
    for name in ("centralized", "distributed", "joint"):
        settings = {"iterations": 3, "samples": 100, "fine_samples": None}
        learned = load_decoder("run/best.ckpt", scenario, name, **settings)
        assert (
            tv(learned, blocks).mean()
            < 0.92 * tv(build_decoder(scenario, name, **settings), blocks).mean()
        )


@pytest.mark.parametrize("through_layers", [True, False])
@pytest.mark.integration
def test_resumed_training_equals_uninterrupted_training(cli, through_layers):
    words = ["train", *BRIEF, f"trainer.through_layers={through_layers}"]
    cli(*words, "trainer.max_epochs=3", "out=whole")
    cli(*words, "trainer.max_epochs=1", "out=parts")
    cli(*words, "trainer.max_epochs=3", "out=parts")
    assert table("parts/metrics.csv") == table("whole/metrics.csv")
    assert len(table("parts/metrics.csv")) == 4
    torch.testing.assert_close(
        weights("parts/last.ckpt"), weights("whole/last.ckpt"), atol=0, rtol=0
    )
    assert weights("whole/last.ckpt")["network.layers.0.scalars.damping"].any() == through_layers


@pytest.mark.integration
def test_two_processes_equal_one_with_twice_the_batch(cli):
    words = ["train", *BRIEF, "trainer.max_epochs=2", "precision=64", "device=cpu"]
    words[words.index("trainer.validation_blocks=4")] = "trainer.validation_blocks=6"
    cli(*words, "trainer.devices=2", "out=two")
    cli(*words, "trainer.batch_size=4", "out=one")
    assert weights("two/last.ckpt")["prior.parts.popularity.shared"].any()
    torch.testing.assert_close(
        weights("two/last.ckpt"), weights("one/last.ckpt"), atol=1e-6, rtol=0
    )
    # Three validation batches do not go evenly into two processes.
    two, one = (float(table(f"{run}/metrics.csv")[-1]["val_loss"]) for run in ("two", "one"))
    assert two == pytest.approx(one, rel=1e-4)


def test_training_keeps_within_the_memory_that_it_is_given(cli):
    words = ["train", *BRIEF, "trainer.through_layers=true", "decoder.iterations=200"]
    words += ["decoder.samples=3000", "memory_gib=0.3", "out=run"]
    assert "trainer.gradient_checkpointing" in cli(*words, fails=True)


def test_training_stops_early_when_nothing_improves(cli):
    assert "0 of 2" in cli(
        "train", *ONE_STEP, "trainer.learning_rate=0", "trainer.patience=2", "out=run"
    )


def test_a_non_finite_loss_stops_the_run_and_keeps_the_last_good_checkpoint(cli):
    message = cli(
        "train",
        *BRIEF,
        "decoder.density={_target_:support.Fuse}",
        "trainer.learning_rate=0.5",
        "out=run",
        fails=True,
    )
    assert "not finite" in message
    for name in ("best", "last"):
        assert weights(f"run/{name}.ckpt")["prior.parts.density.slope"].abs().sum() < 0.2


@pytest.mark.parametrize(("key", "module"), [("density", "Slope"), ("denoiser", "Shrinker")])
def test_a_module_named_in_one_yaml_file_is_trained_and_evaluated(cli, key, module):
    Path("mine.yaml").write_text(f"{key}:\n  _target_: support.{module}\n")
    cli("train", *ONE_STEP, "decoder=mine.yaml", "trainer.max_epochs=1", "out=run")
    assert float(table("run/metrics.csv")[1]["val_loss"]) != float(
        table("run/metrics.csv")[0]["val_loss"]
    )
    cli("evaluate", *QUICK, "decoder=mine.yaml", "checkpoint=run/last.ckpt", "trials=2")
    assert module in cli("evaluate", *QUICK, "checkpoint=run/last.ckpt", fails=True)


@pytest.fixture
def saved(tmp_path):
    decoder = build_decoder(small(), "learned", iterations=3, samples=30)
    generator = torch.Generator().manual_seed(0)
    for parameter in decoder.requires_grad_(False).parameters():
        parameter.normal_(std=0.3, generator=generator)
    save_decoder(decoder, tmp_path / "saved.ckpt")
    return decoder, tmp_path / "saved.ckpt"


def test_a_checkpoint_gives_back_its_decoder_from_python_and_the_command_line(cli, saved):
    (decoder, path), blocks = saved, simulate(small(), 3)
    expected = decoder(blocks.received, blocks.codebook).posterior
    assert torch.equal(load_decoder(path)(blocks.received, blocks.codebook).posterior, expected)
    cli("simulate", *SMALL_KEYS, "trials=3", "out=.")
    cli("decode", "input=capture.npz", f"checkpoint={path}", "out=decoded")
    np.testing.assert_allclose(arrays("decoded/estimate.npz")["posterior"], expected, atol=1e-5)
    cli("evaluate", *SMALL_KEYS, "trials=3", f"checkpoint={path}", "out=run")
    assert summary("run")["tv_mean"] == pytest.approx(tv(decoder, blocks).mean())


def test_a_checkpoint_that_does_not_fit_is_refused_with_the_reason(saved, tmp_path):
    _, path = saved
    for changes in ({"cols": 3}, {"messages": 32}, {"antennas": 1}):
        with pytest.raises(CheckpointError, match="another layout"):
            load_decoder(path, small(**changes))
    with pytest.raises(CheckpointError, match=r"decoder\.iterations=3"):
        load_decoder(path, iterations=5)
    content, whole = torch.load(path, weights_only=True), path.read_bytes()
    content["tumatorch"]["format_version"] += 1
    torch.save(content, path)
    with pytest.raises(CheckpointError, match="Upgrade"):
        load_decoder(path)
    torch.save({"tumatorch": Slope(None)}, tmp_path / "pickled.ckpt")
    path.write_bytes(whole[: len(whole) // 2])
    weight = saved[0].prior.parts["popularity"].shared.numpy().tobytes()
    (tmp_path / "flipped.ckpt").write_bytes(whole.replace(weight, bytes(len(weight))))
    for name in ("saved", "pickled", "flipped"):
        with pytest.raises(CheckpointError, match="damaged"):
            load_decoder(tmp_path / f"{name}.ckpt")


def test_training_on_from_a_checkpoint_keeps_the_layers_trainable(cli):
    words = ["train", *ONE_STEP, "trainer.max_epochs=1"]
    cli(*words, "trainer.through_layers=false", "out=prior")
    cli(*words, "trainer.through_layers=true", "checkpoint=prior/last.ckpt", "out=both")
    assert weights("both/last.ckpt")["network.layers.0.scalars.damping"].any()
