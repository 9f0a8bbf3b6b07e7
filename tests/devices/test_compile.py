"""Torch's transforms on built decoders, and ``compile=true``."""

import pickle

import pytest
import torch
from support import QUICK, relative_error, small, summary

import tumatorch as tt
from tumatorch.kernels import compiled
from tumatorch.kernels.static import StaticRoute

pytestmark = pytest.mark.filterwarnings("ignore:AMP diverged", "ignore:The signal")
TINY = small(cols=1, messages=8)


def built(name, **settings):
    """With weights that differ from layer to layer."""
    decoder = tt.build_decoder(TINY, name, **{"samples": 8, "iterations": 3} | settings)
    torch.manual_seed(0)
    for parameter in decoder.parameters():
        parameter.data.normal_(std=0.1)
    return decoder


@pytest.mark.filterwarnings("error:There is a performance drop")
@pytest.mark.parametrize("transform", ["compile", "export", "vmap"])
@pytest.mark.integration
def test_torchs_transforms_take_a_learned_decoders_network_in_uneven_groups(transform):
    decoder, blocks = built("learned", group_size=5, iterations=2), tt.simulate(TINY, 2)
    network, inputs = decoder.network, (blocks.received, blocks.codebook.matrix, decoder.prior())
    if transform == "compile":
        state = torch.compile(network, fullgraph=True, backend="eager")(*inputs)
    elif transform == "export":
        if torch.__version__ < "2.9":
            pytest.skip("An older torch cannot call an exported module with a record.")
        state = torch.export.export(network, inputs).module()(*inputs)
    else:
        state = torch.func.vmap(network, in_dims=(0, 0, None))(*inputs).map(lambda x: x[:, 0])
    assert relative_error(state.channels, network(*inputs).channels) < 1e-5


@pytest.mark.parametrize(
    ("name", "settings"), [("learned", {"counts": "estimated"}), ("distributed", {"samples": 200})]
)
@torch.no_grad()
def test_one_graph_serves_every_layer_and_call(name, settings, monkeypatch):
    graphs, runs, errors = [], [], []

    def backend(graph, _):
        graphs.append(graph)
        return lambda *tensors: runs.append(1) or graph(*tensors)

    monkeypatch.setattr(StaticRoute, "strayed", lambda route: errors.append(route.errors()))
    decoder, eager = built(name, **settings), built(name, kernels="static", **settings)
    decoder.compile(backend=backend)
    for seed, trials in enumerate([2, 2, 1]):
        blocks = tt.simulate(TINY, trials, seed=seed)
        ours, theirs = (one(blocks.received, blocks.codebook) for one in (decoder, eager))
        assert relative_error(ours.channels, theirs.channels) < 1e-5
        assert errors[-2] == pytest.approx(errors[-1], rel=1e-3)
        for parameter in (*decoder.parameters(), *eager.parameters()):
            parameter.mul_(2)
    assert (len(graphs), len(runs)) == (1, 6)


@pytest.mark.integration
def test_a_compiled_network_has_the_same_gradients():
    decoder, blocks = built("learned", iterations=2), tt.simulate(TINY, 2)
    codebook = blocks.codebook.matrix.clone().requires_grad_()

    def gradients(network):
        state = network(blocks.received, codebook, decoder.prior())
        loss = state.channels.abs().square().sum() + state.residual.abs().square().sum()
        return torch.autograd.grad(loss, [codebook, *decoder.parameters()])

    traced = torch.compile(decoder.network, fullgraph=True, backend="aot_eager")
    for ours, theirs in zip(gradients(traced), gradients(decoder.network), strict=True):
        assert relative_error(ours, theirs) < 1e-3


@pytest.mark.parametrize(("name", "blocklength"), [("learned", 256), ("distributed", 32)])
@pytest.mark.integration
@torch.no_grad()
def test_layers_compiled_through_autograds_tracer_give_the_same(name, blocklength):
    scenario = TINY.replace(blocklength=blocklength)
    decoder = tt.build_decoder(scenario, name, samples=8, iterations=3)
    blocks = tt.simulate(scenario, 2)
    eager = decoder(blocks.received, blocks.codebook)
    decoder.compile(backend="aot_eager")
    assert relative_error(decoder(blocks.received, blocks.codebook).channels, eager.channels) < 1e-4
    assert len(decoder._compiled.graphs) == 1


@pytest.mark.parametrize("stage", ["trace", "backend"])
@torch.no_grad()
def test_another_failure_names_its_cause_and_not_the_compiler(stage, monkeypatch):
    def fail(*_):
        raise RuntimeError("no rule for this operation")

    if stage == "trace":
        monkeypatch.setattr(compiled, "_pure_step", fail)
    decoder, blocks = built("centralized", iterations=1), tt.simulate(TINY)
    decoder.compile(backend=fail)
    with pytest.raises(tt.ResourceError, match=r"no rule for this operation.*torch 2") as caught:
        decoder(blocks.received, blocks.codebook)
    assert "C++" not in str(caught.value)


def test_a_compiled_decoder_still_trains_and_pickles():
    decoder, blocks = built("learned"), tt.simulate(TINY)
    decoder.compile(backend="eager")
    decoder(blocks.received, blocks.codebook).channels.abs().sum().backward()
    assert decoder.network.layers[0].scalars["damping"].grad.any()
    assert not pickle.loads(pickle.dumps(decoder._compiled)).graphs


def test_compiling_what_is_off_the_static_route_says_so():
    with pytest.warns(tt.TumaWarning, match="compile has no effect"):
        built("centralized", kernels="plain").compile()


@pytest.mark.integration
def test_compile_keeps_a_runs_folder_and_names_a_missing_compiler(cli, monkeypatch, tmp_path):
    def no_compiler(graph, inputs):
        raise RuntimeError("No working C++ compiler found")

    real = torch.compile
    monkeypatch.setattr(torch, "compile", lambda graph, **_: real(graph, backend=no_compiler))
    words = ["evaluate", *QUICK, "trace_trials=0"]
    assert "needs a C++ compiler" in cli(*words, "trials=1", "compile=true", fails=True)
    cli(*words, "trials=1")
    cli(*words, "trials=1", "compile=true")
    (folder,) = (tmp_path / "outputs").iterdir()
    assert summary(folder)["resumed_trials"] == 1


@pytest.mark.slow
@torch.no_grad()
def test_the_compilers_own_kernels_give_the_same():
    decoder, blocks = built("learned"), tt.simulate(TINY, 2)
    eager = decoder(blocks.received, blocks.codebook)
    decoder.compile()
    assert relative_error(decoder(blocks.received, blocks.codebook).channels, eager.channels) < 1e-4
