"""Files as each format version wrote them. They are never regenerated."""

import shutil

import pytest
import torch
from own_parts import Attenuator, Loud
from support import DATA, QUICK, SMALL_KEYS, arrays, summary, table

from tumatorch import CheckpointError, MultisourceDecoder, TumaWarning, load_decoder, nn

FORMAT3 = DATA / "format3"


@pytest.fixture(params=["format1", "format2"])
def stored(request, tmp_path):
    shutil.copytree(DATA / request.param, tmp_path, dirs_exist_ok=True)


def test_a_capture_decodes_with_its_own_scenario(cli, stored):
    cli("decode", "input=capture.npz", "out=decoded")
    assert summary("decoded")["config"]["scenario"]["cols"] == 2
    assert summary("decoded")["tv_mean"] < 0.3


@pytest.mark.integration
def test_a_run_is_drawn_and_resumed(cli, stored):
    before = table("run/trials.csv")
    assert "warning" not in cli("plot", "input=run")
    cli("evaluate", *QUICK, "device=cpu", "trials=4", "out=run")
    added = dict.fromkeys(table("run/trials.csv")[0], "")
    assert table("run/trials.csv")[:3] == [added | row for row in before]
    assert (summary("run")["resumed_trials"], summary("run")["trials"]) == (3, 4)


def test_a_checkpoint_loads_whole(cli, stored):
    parameters = list(load_decoder("last.ckpt").parameters())
    assert len(parameters) == 10
    assert all(parameter.any() for parameter in parameters)
    cli("evaluate", *SMALL_KEYS, "checkpoint=last.ckpt", "trials=1")


def test_a_neural_checkpoint_gives_the_estimate_that_it_gave():
    folder = DATA / "format2"
    capture, expected = arrays(folder / "capture.npz"), arrays(folder / "neural_estimate.npz")
    with torch.no_grad():
        estimate = load_decoder(folder / "neural.ckpt")(capture["received"], capture["codebook"])
    torch.testing.assert_close(estimate.posterior.numpy(), expected["posterior"], atol=2e-3, rtol=0)


class Filtered(nn.AMPLayer):
    """The layer that was assigned to the decoder of ``own_layer.ckpt``."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.gains = torch.nn.Parameter(torch.zeros(16, 1, dtype=torch.cfloat))

    def correlate(self, residual, codebook, index):
        return (1 + self.gains) * codebook.correlate(residual)


@pytest.mark.parametrize(
    ("name", "code"), [("from_keys", {}), ("edited", {}), ("own_layer", {"layer": Filtered})]
)
def test_a_stored_tree_gives_the_estimate_that_it_gave(name, code):
    stored = arrays(FORMAT3 / "estimates.npz")
    decoder = load_decoder(FORMAT3 / f"{name}.ckpt", **code)
    estimate = decoder(stored["received"], stored["codebook"])
    posterior, noise = stored[f"{name}_posterior"], stored[f"{name}_noise"]
    torch.testing.assert_close(estimate.posterior.numpy(), posterior, atol=2e-3, rtol=0)
    torch.testing.assert_close(estimate.noise.numpy(), noise, atol=0, rtol=1e-3)


def test_an_edited_tree_has_the_modules_that_were_assigned():
    decoder = load_decoder(FORMAT3 / "edited.ckpt")
    layers = [(layer.denoiser.onsager, *layer.scalars) for layer in decoder.network.layers]
    assert layers == [("diagonal", "damping"), ("full", "noise_scale")]
    assert decoder.network.group_size == 5
    assert (type(decoder.fusion), type(decoder.decision)) == (nn.EnergyFusion, nn.LeastTVDecision)


def test_a_stored_tree_asks_for_a_users_class_and_knows_its_codebook():
    with pytest.raises(CheckpointError, match=r"Filtered as decoder\.layer"):
        load_decoder(FORMAT3 / "own_layer.ckpt")
    stored = arrays(FORMAT3 / "estimates.npz")
    decoder = load_decoder(FORMAT3 / "own_layer.ckpt", layer=Filtered)
    assert (decoder.codebook.numpy() == stored["codebook"]).all()
    with pytest.warns(TumaWarning) as caught:
        decoder(stored["received"], stored["codebook"][:, ::-1].copy())
    assert any("trained on one fixed codebook" in str(one.message) for one in caught)


class Renamed(MultisourceDecoder):
    """The class of the decoder in format 4's ``pipeline.ckpt``."""


def test_a_stored_pipeline_gives_the_estimate_that_it_gave():
    stored = arrays(DATA / "format4" / "estimate.npz")
    code = {"decoder": Renamed, "front_end": Attenuator, "checks": Loud}
    decoder = load_decoder(DATA / "format4" / "pipeline.ckpt", **code)
    with pytest.warns(TumaWarning, match="attenuated"):
        estimate = decoder(stored["received"], stored["codebook"])
    torch.testing.assert_close(estimate.posterior.numpy(), stored["posterior"], atol=2e-3, rtol=0)
    assert (type(decoder), [*map(type, decoder.checks)]) == (Renamed, [Loud])
