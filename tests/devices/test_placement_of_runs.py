"""Commands and training on a pretend CUDA, which draws the same numbers as the CPU."""

import pytest
import torch
from support import QUICK, SMALL_KEYS, small, summary, table

import tumatorch as tt
from tumatorch.training.neural import rounds, scoring

pytestmark = pytest.mark.filterwarnings("ignore::tumatorch.TumaWarning")

FEW = ["trainer.blocks_per_epoch=2", "trainer.validation_blocks=2", "trainer.max_epochs=1"]
NEURAL = [*SMALL_KEYS, "decoder=neural", "decoder.fit_steps=4", "decoder.iterations=2"]
SLOT = ["scenario.subcarriers=16", "scenario.delay_spread_ns=300", "decoder.tile=[8,4]"]


@pytest.mark.integration
@pytest.mark.parametrize("words", [[], SLOT], ids=["flat", "slot"])
def test_simulate_decode_and_evaluate_agree(cuda, cli, words):
    words = [*QUICK, *words, "trials=2"]
    cli("simulate", *words, "out=blocks")
    cli("decode", *words, "input=blocks/capture.npz", "save_channels=true", "out=decoded")
    cli("evaluate", *words, "out=run")
    assert summary("run")["device"].startswith("cuda")
    assert summary("decoded")["device"].startswith("cuda")
    assert summary("decoded")["tv_mean"] == pytest.approx(summary("run")["tv_mean"])


@pytest.mark.integration
def test_predict_stays_on_the_cpu_and_a_run_is_plotted(cuda, cli):
    cli("predict", *QUICK, "trials=4", "device=cuda", "out=predicted")
    assert not cuda.calls
    cli("evaluate", *NEURAL, "trials=2", "out=run")
    assert cuda.calls
    assert ".png" in cli("plot", "input=run")


@pytest.mark.integration
@pytest.mark.parametrize(
    "words",
    [
        [*QUICK, "decoder=learned", "trainer.learn_codebook=true"],
        [*QUICK, "decoder=learned", *SLOT, "trainer.gradient_checkpointing=true"],
        [*QUICK, "decoder=learned", "decoder.trainable=[popularity,density]"],
        NEURAL,
        [*NEURAL, "input=blocks/capture.npz"],
    ],
    ids=["layers and codebook", "tiles", "prior", "rounds", "rounds without truth"],
)
def test_a_training_resumes(cuda, cli, words):
    if "input=blocks/capture.npz" in words:
        cli("simulate", *SMALL_KEYS, "trials=5", "save_truth=false", "out=blocks")
    cli("train", *FEW, *words, "out=run")
    before = cuda.calls
    cli("train", *FEW, *words, "trainer.max_epochs=2", "out=run")
    assert cuda.calls > before
    assert [row["epoch"] for row in table("run/metrics.csv")] == ["0", "1", "2"]
    if words == NEURAL:
        cli("evaluate", *SMALL_KEYS, "checkpoint=run/last.ckpt", "trials=1", "out=scored")


@pytest.mark.parametrize("name", ["learned", "lamp", "ep", "vamp", "covariance"])
def test_gradients_are_those_of_the_cpu(cuda, name):
    gradients = []
    for device in ("cpu", "cuda"):
        keys = {"samples": 20, "iterations": 2, "trainable": ["popularity", "damping"]}
        keys |= {} if name in ("learned", "lamp") else {"fine_samples": 32}
        decoder = tt.build_decoder(small(), name, device=device, **keys)
        codebook = tt.nn.LearnedCodebook(tt.simulate(small()).codebook.matrix[0]).to(device)
        tt.loss(decoder, tt.simulate(small(), 2, codebook=codebook(), device=device)).backward()
        weights = [*decoder.parameters(), codebook.parts]
        gradients.append(torch.cat([w.grad.flatten().cpu() for w in weights if w.grad is not None]))
    assert (gradients[1] - gradients[0]).norm() < 0.01 * gradients[0].norm()


@pytest.mark.integration
def test_the_neural_decoder_fits_itself_and_learns_from_a_truth_on_the_cpu(cuda):
    keys = {"fit_steps": 4, "iterations": 2, "progress": False}
    decoder = tt.build_decoder(small(), "neural", device="cuda", **keys)
    blocks = tt.simulate(small(), 8, device="cuda")
    signals = blocks.received, blocks.codebook, blocks.multiplicities.cpu()
    assert len(tt.learn_likelihood(decoder, *signals, rounds=1, progress=False)) == 2
    assert all(tensor.is_cuda for tensor in decoder.state_dict().values())


def learned_from(monkeypatch, device, at_once, codebook=None):
    """The sizes of the layers' calls, the lone rows and the scores of one round on 16 blocks."""
    scenario, sizes, rows = small(snr_db=0), [], []
    keys = {"fit_steps": 4, "iterations": 2, "progress": False, "kernels": "plain"}
    decoder = tt.build_decoder(scenario, "neural", device=device, **keys)
    decoder.network.register_forward_pre_hook(lambda _, given: sizes.append(len(given[0])))
    monkeypatch.setattr(scoring, "_MOST_BLOCKS", at_once)
    monkeypatch.setattr(rounds, "learned_table", lambda told, seen, *_: rows.extend(seen) or told)
    blocks = tt.simulate(scenario, 16, device=device)
    signals = blocks.received, codebook(blocks) if codebook else blocks.codebook
    history = tt.learn_likelihood(decoder, *signals, rounds=1, progress=False)
    assert all(len(energies) > 5 for energies, _ in rows)
    return sizes, rows, history


@pytest.mark.integration
def test_the_rounds_decode_a_batch_a_call_on_a_gpu(cuda, monkeypatch):
    _, expected, _ = learned_from(monkeypatch, "cpu", 1)
    sizes, rows, _ = learned_from(monkeypatch, "cuda", 8)
    assert sizes == [8, 6, 2]
    torch.testing.assert_close(rows, expected, rtol=1e-3, atol=0)


@pytest.mark.integration
def test_scoring_in_batches_changes_no_bit_on_a_cpu(monkeypatch):
    def partly_unequal(blocks):
        matrix = blocks.codebook.matrix.clone()
        matrix[3:6, :, :4] *= 2
        return matrix

    alone, together = (learned_from(monkeypatch, "cpu", n, partly_unequal) for n in (1, 8))
    torch.testing.assert_close(together, alone, rtol=0, atol=0)
