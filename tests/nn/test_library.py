"""The modules as a researcher recombines, changes and trains them."""

import pytest
import torch
from support import MULTISOURCE, Shrinker, Slope, relative_error, small
from torch import nn
from torch.func import functional_call

import tumatorch as tt
from tumatorch.decoders.config import TRAINABLE

BLOCKS = tt.simulate(small(), 2)
SIGNALS = BLOCKS.received, BLOCKS.codebook
TINY = small(cols=1, antennas=1, blocklength=8, messages=4, users=3, active_messages=2, snr_db=-8)


def quick(name="centralized", scenario=None, **settings):
    fine = {"fine_samples": 40} if "joint" in name else {}
    return tt.build_decoder(
        scenario or small(), name, **{"iterations": 3, "samples": 40, **fine, **settings}
    )


def by_hand(group_size=None, iterations=3):
    layer = tt.nn.AMPLayer(tt.nn.PosteriorMeanDenoiser(), antennas=2)
    return tt.nn.UnrolledAMP(layer, iterations, group_size=group_size)


@pytest.mark.parametrize("name", ["centralized", "distributed", "joint"])
def test_a_decoder_assembled_by_hand_equals_the_presets(name):
    blocks, likelihood = BLOCKS.to(torch.float64), tt.nn.AtomLikelihood(2)
    size, options = 1 if name == "distributed" else None, {}
    fusion, decision = tt.nn.ProductFusion(likelihood, size), tt.nn.MAPDecision()
    if name == "joint":
        options = {"law": "poisson", "use_margin": True, "fine_samples": 40}
        fusion = tt.nn.EnergyFusion(tt.nn.RefinedLikelihood(2, candidates=12))
        decision = tt.nn.JointDecision([5, 5], [3, 3])
    atoms = tt.nn.Prior(small(), 40, dtype=torch.float64, **options)()
    state = by_hand(size)(blocks.received, blocks.codebook.matrix, atoms)
    verdict = decision(fusion(tt.nn.Observation.of(state, zones=2), atoms), atoms.log_prior)
    estimate = quick(name, dtype=torch.float64)(blocks.received, blocks.codebook)
    torch.testing.assert_close(verdict.log_posterior.exp(), estimate.posterior, atol=1e-10, rtol=0)
    assert torch.equal(verdict.multiplicities, estimate.multiplicities)


@pytest.mark.parametrize("transform", ["compile", "export", "vmap"])
def test_torchs_transforms_take_the_network(transform):
    blocks, network = (
        tt.simulate(TINY, 2),
        tt.nn.UnrolledAMP(tt.nn.AMPLayer(tt.nn.PosteriorMeanDenoiser(), 1), 2),
    )
    inputs = blocks.received, blocks.codebook.matrix, tt.nn.Prior(TINY, 5)()
    if transform == "compile":
        state = torch.compile(network, fullgraph=True, backend="eager")(*inputs)
    elif transform == "export":
        if torch.__version__ < "2.9":
            pytest.skip("An older torch cannot call an exported module with a record.")
        state = torch.export.export(network, inputs).module()(*inputs)
    else:
        state = torch.func.vmap(network, in_dims=(0, 0, None))(*inputs).map(lambda x: x[:, 0])
    assert relative_error(state.channels, network(*inputs).channels) < 1e-5


class Halving(tt.nn.AMPLayer):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.factor, self.calls = nn.Parameter(torch.tensor(0.5)), []

    def onsager(self, residual, jacobian, index):
        self.calls.append(index)
        return self.factor * super().onsager(residual, jacobian, index)


def test_a_layer_of_ones_own_runs_trains_and_is_saved(tmp_path):
    own, scaled = quick(layer=Halving), quick(trainable="onsager_scale")
    scaled.network.layers[0].scalars["onsager_scale"].data.fill_(torch.tensor(0.5).log())
    estimate = own(*SIGNALS)
    assert own.network.layers[0].calls == [0, 1, 2]
    assert relative_error(estimate.channels, scaled(*SIGNALS).channels) < 1e-5
    estimate.channels.abs().sum().backward()
    torch.optim.SGD(own.parameters(), lr=0.01).step()
    tt.save_decoder(own, tmp_path / "own.ckpt")
    loaded = tt.load_decoder(tmp_path / "own.ckpt", layer=Halving)
    assert loaded.network.layers[0].factor == own.network.layers[0].factor != 0.5
    with pytest.raises(tt.CheckpointError, match="Halving"):
        tt.load_decoder(tmp_path / "own.ckpt")


def test_lists_give_each_layer_its_own_class_denoiser_and_weights(tmp_path):
    settings = {"layer": [tt.nn.AMPLayer, Halving], "denoiser": [None, Shrinker]}
    decoder = tt.build_decoder(small(), "learned", samples=20, **settings)
    first, second = decoder.network.layers
    assert (type(first), type(second.denoiser.module)) == (tt.nn.AMPLayer, Shrinker)
    second.scalars["noise_scale"].data += 0.2
    second.denoiser.module.threshold.data += 1
    tt.save_decoder(decoder, tmp_path / "lists.ckpt")
    with torch.no_grad():
        assert tt.load_decoder(tmp_path / "lists.ckpt", **settings)(*SIGNALS) == decoder(*SIGNALS)
    with pytest.raises(tt.ConfigError, match="lists 2 modules"):
        quick(**settings)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad])
def test_a_denoiser_is_called_once_a_layer_and_told_which(mode):
    class Counting(nn.Module):
        def forward(self, effective, noise, atoms, index):
            calls.append(index)
            return effective / 10

    calls = []
    with mode():
        assert not quick(denoiser=Counting())(*SIGNALS).posterior.requires_grad
    assert calls == [0, 1, 2]


def test_a_denoiser_with_its_own_jacobian_need_not_be_differentiable():
    class Outside(nn.Module):
        def forward(self, effective, noise, atoms):
            mean = torch.from_numpy(effective.numpy() / 10)
            return tt.Denoised(mean, 3.2 * torch.eye(26, dtype=mean.dtype).expand(2, 1, 26, 26))

    estimate = quick(denoiser=Outside())(*SIGNALS)
    torch.testing.assert_close(estimate.channels, estimate.effective / 10)


@pytest.mark.parametrize("counts", ["known", "estimated"])
@pytest.mark.parametrize("name", [*MULTISOURCE, "amp_da"])
def test_side_information_reaches_the_layers_and_the_decision(name, counts):
    decoder = quick(name, small(snr_db=-30 if name != "amp_da" else -48), counts=counts)
    blocks = tt.simulate(decoder.scenario, 6, uplink=decoder.uplink)
    sent = blocks.multiplicities > 0
    hint = torch.where(sent, 6.0, -6.0).requires_grad_()
    blind, neutral, told = (
        decoder(blocks.received, blocks.codebook, odds) for odds in (None, 0 * hint, hint)
    )
    torch.testing.assert_close(neutral.posterior, blind.posterior, atol=2e-3, rtol=0)
    assert (
        ((told.posterior[..., 0] < 0.5) != sent).sum()
        <= 1
        < ((blind.posterior[..., 0] < 0.5) != sent).sum()
    )
    assert told.channels[~sent].norm() < blind.channels[~sent].norm() / 3
    told.posterior[..., 0].sum().backward()
    assert hint.grad.any()


def test_side_information_shifts_the_log_odds_by_itself():
    odds = torch.randn(2, 2, 16, generator=torch.Generator().manual_seed(0))
    before, after = (quick(iterations=1)(*SIGNALS, x).log_posterior for x in (None, odds.numpy()))
    shift = (after - before)[..., 1] - (after - before)[..., 0]
    torch.testing.assert_close(shift, odds, atol=2e-3, rtol=0)
    for bad, named in ((odds[..., :3], "shape"), (odds / 0 * 0, "NaN"), (odds > 0, "bool")):
        with pytest.raises(tt.DataError, match=named):
            quick()(*SIGNALS, bad)


class Held(nn.Module):
    """A popularity that returns a tensor which is no parameter of its own."""

    def __init__(self, values):
        super().__init__()
        self.values = values

    def forward(self):
        return self.values


@pytest.mark.parametrize("name", ["centralized", "distributed", "joint"])
@torch.no_grad()
def test_a_prior_follows_a_change_made_behind_its_back(name):
    def decoder(popularity, slope):
        return quick(name, samples=80, popularity=Held(popularity), density=Slope(None, slope))

    changed = decoder(torch.zeros(16), 0.0)
    before = changed(*SIGNALS)
    changed.prior.parts["popularity"].values = torch.linspace(-3, 3, 16)
    changed.prior.parts["density"].slope.data += 1
    assert before != changed(*SIGNALS) == decoder(torch.linspace(-3, 3, 16), 1.0)(*SIGNALS)


@pytest.mark.parametrize("name", ["centralized", "distributed"])
@pytest.mark.parametrize("place", ["popularity", "denoiser"])
def test_gradients_reach_a_tensor_outside_the_decoder(name, place):
    class Scaling(Held):
        def forward(self, effective, noise, atoms):
            return effective * self.values.sigmoid().mean() / 4

    embedding = torch.zeros(16, requires_grad=True)
    module = (Held if place == "popularity" else Scaling)(embedding)
    quick(name, **{place: module})(*SIGNALS).posterior[..., :8, 1].sum().backward()
    assert embedding.grad.any()


@pytest.mark.parametrize("steady", [False, True])
def test_gradcheck_passes_for_every_learned_part(steady):
    decoder = quick(
        scenario=TINY, trainable=TRAINABLE, samples=6, iterations=2, dtype=torch.float64
    )
    module, blocks = decoder.prior if steady else decoder, tt.simulate(TINY, dtype=torch.float64)
    generator = torch.Generator().manual_seed(0)
    for name, parameter in module.named_parameters():
        start = 0.2 * torch.randn(parameter.shape, generator=generator, dtype=torch.float64)

        def output(value, name=name):
            if steady:
                atoms = functional_call(module, {name: value}, kwargs={"steady": True})
                return torch.cat([atoms.log_weights.flatten(), atoms.log_prior.flatten()])
            return functional_call(
                module, {name: value}, (blocks.received, blocks.codebook)
            ).log_posterior

        assert torch.autograd.gradcheck(output, start.requires_grad_(), fast_mode=True), name


def test_steady_samples_give_a_density_its_whole_gradient():
    scenario, density = small("as_written", cols=1, max_multiplicity=2), Slope(None)
    atoms = tt.nn.Prior(scenario, 5000, density=density)(steady=True)
    (atoms.log_weights[0, 1:5001].exp() @ atoms.gains[0, 1:5001, 0]).backward()
    grid = torch.cartesian_prod(*[torch.linspace(-49.75, 49.75, 200)] * 2)
    exact = scenario.gains(grid)[:, 0] @ (grid / 50) / len(grid)
    torch.testing.assert_close(density.slope.grad, exact, atol=0, rtol=0.2)


@pytest.mark.filterwarnings("ignore:The codewords")
@pytest.mark.parametrize("offset", [0, 0.3], ids=["unequal", "correlated"])
def test_a_codebook_decodes_alike_as_a_parameter_and_its_gradient_is_right(offset):
    scenario = TINY.replace(blocklength=24, messages=30)
    matrix = tt.simulate(scenario, dtype=torch.float64).codebook.matrix[0]
    matrix = (matrix + offset) * torch.linspace(0.4, 3, 30)
    received = tt.simulate(scenario, codebook=matrix, dtype=torch.float64).received
    decoder = quick(scenario=scenario, samples=6, iterations=2, dtype=torch.float64)
    learned, fixed = (decoder(received, c).posterior for c in (nn.Parameter(matrix), matrix))
    torch.testing.assert_close(learned, fixed)
    assert torch.autograd.gradcheck(
        lambda c: decoder(received, c).posterior, matrix.requires_grad_(), fast_mode=True
    )


@pytest.mark.filterwarnings("ignore:The codewords")
def test_a_codebook_changed_in_place_is_examined_again():
    matrix, decoder = BLOCKS.codebook.matrix[0].clone(), quick()
    blocks = tt.simulate(small(), codebook=matrix)
    decoder(blocks.received, blocks.codebook)
    matrix.data *= torch.linspace(0.3, 3, 32)
    assert decoder(blocks.received, blocks.codebook) == decoder(blocks.received, matrix)


def test_a_checkpoint_keeps_given_sample_positions(tmp_path):
    positions = 30 * torch.randn(2, 7, 3, 2, generator=torch.Generator().manual_seed(0))
    decoder = quick(sample_positions=positions.numpy())
    tt.save_decoder(decoder, tmp_path / "own.ckpt")
    assert (
        tt.load_decoder(tmp_path / "own.ckpt")(*SIGNALS) == decoder(*SIGNALS) != quick()(*SIGNALS)
    )


def test_loading_freezes_all_but_the_callers_own_module(tmp_path):
    tt.save_decoder(quick("learned", density=Slope(None, 0.4)), tmp_path / "own.ckpt")
    mine = Slope(None)
    loaded = tt.load_decoder(tmp_path / "own.ckpt", density=mine)
    assert [p is mine.slope for p in loaded.parameters() if p.requires_grad] == [True]
    assert mine.slope.tolist() == pytest.approx([0.4, 0.4])
