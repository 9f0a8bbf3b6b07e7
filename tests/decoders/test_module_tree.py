"""The modules that a decoder holds are the decoder: a user's part is never lost without a word."""

import functools
import subprocess
import sys
import warnings
from dataclasses import dataclass

import pytest
import torch
from own_parts import Relaxed
from support import ROOT, SMALL_KEYS, relative_error, small, summary
from torch import Tensor, nn

import tumatorch as tt

QUICK = {"samples": 40, "iterations": 3}
BLOCKS = tt.simulate(small(), 3)
SIGNALS = BLOCKS.received, BLOCKS.codebook


def quick(name="centralized", scenario=None, **settings):
    return tt.build_decoder(scenario or small(), name, **QUICK | settings)


def reloaded(decoder, folder, *arguments, **settings):
    tt.save_decoder(decoder, folder / "saved.ckpt")
    return tt.load_decoder(folder / "saved.ckpt", *arguments, **settings)


@torch.no_grad()
def decode_alike(first, second):
    return first(*SIGNALS) == second(*SIGNALS)


def by_hand(scenario):
    prior = tt.nn.Prior(scenario, 30, law="poisson", seed=4, popularity=tt.nn.Popularity(scenario))
    layers = [
        tt.nn.AMPLayer(tt.PosteriorMeanDenoiser("diagonal"), 2, trainable=["damping"]),
        tt.nn.AMPLayer(tt.PosteriorMeanDenoiser(), 2, 1e-9),
    ]
    fusion = tt.nn.ProductFusion(tt.nn.AtomLikelihood(2), 4)
    decision = tt.nn.JointDecision(scenario.users_by_zone, scenario.active_by_zone)
    return tt.MultisourceDecoder(scenario, prior, tt.nn.UnrolledAMP(layers), fusion, decision)


def test_a_decoder_built_by_hand_is_the_preset():
    layer = tt.nn.AMPLayer(tt.PosteriorMeanDenoiser(), 2)
    fusion = tt.nn.ProductFusion(tt.nn.AtomLikelihood(2))
    parts = tt.nn.Prior(small(), 40), tt.nn.UnrolledAMP(layer, 3), fusion, tt.nn.MAPDecision()
    assert decode_alike(tt.MultisourceDecoder(small(), *parts), quick())
    with pytest.raises(tt.ConfigError, match="other antennas"):
        tt.MultisourceDecoder(small(antennas=3), *parts)


def test_any_tree_of_built_in_modules_comes_back_by_itself(tmp_path):
    decoder = by_hand(small())
    for parameter in decoder.parameters():
        parameter.data.uniform_(0, 0.3, generator=torch.Generator().manual_seed(0))
    assert decode_alike(reloaded(decoder, tmp_path), decoder)
    busier = reloaded(decoder, tmp_path, small(users=6), samples=9)
    assert (busier.decision.users.tolist(), busier.prior().samples) == ([6, 6], 9)
    with pytest.raises(tt.CheckpointError, match=r"decoder\.counts does not apply"):
        reloaded(decoder, tmp_path, counts="estimated")


def test_a_tree_built_by_hand_is_evaluated_from_the_command_line(cli):
    tt.save_decoder(decoder := by_hand(small()), "hand.ckpt")
    cli("evaluate", *SMALL_KEYS, "checkpoint=hand.ckpt", "trials=6", "out=run")
    assert summary("run")["tv_mean"] == tt.evaluate(decoder, trials=6).tv_mean


@pytest.mark.parametrize(
    "edit",
    [
        lambda decoder: setattr(decoder.network, "iterations", 1),
        lambda decoder: setattr(decoder, "decision", tt.nn.LeastTVDecision()),
        lambda decoder: setattr(decoder.network.layers[0].denoiser, "onsager", "none"),
        lambda decoder: setattr(decoder, "prior", tt.nn.Prior(small(cutoff_distance=15), 9)),
    ],
)
@pytest.mark.filterwarnings("ignore::tumatorch.TumaWarning")
def test_an_edit_survives_saving(edit, tmp_path):
    edit(decoder := quick())
    twice = reloaded(reloaded(decoder, tmp_path), tmp_path)
    assert decode_alike(twice, decoder)
    assert (twice.depth, type(twice.decision)) == (decoder.depth, type(decoder.decision))


@pytest.mark.parametrize("as_instance", [False, True])
def test_an_assigned_layer_must_be_given_again_and_gets_its_weights(as_instance, tmp_path):
    decoder = quick()
    decoder.network.layers[0] = Relaxed(tt.PosteriorMeanDenoiser(), 2, start=0.3)
    with pytest.raises(tt.CheckpointError, match=r"Relaxed as decoder\.layer"):
        reloaded(decoder, tmp_path)
    layer = Relaxed(tt.PosteriorMeanDenoiser(), 2) if as_instance else Relaxed
    assert decode_alike(reloaded(decoder, tmp_path, layer=layer), decoder)
    with pytest.raises(tt.CheckpointError, match="no place"):
        reloaded(decoder, tmp_path, layer=type("Bare", (tt.nn.AMPLayer,), {}))


def test_an_untrained_learned_decoder_comes_back_whole(tmp_path):
    decoder = quick("learned")
    reloaded(decoder, tmp_path).load_state_dict(decoder.state_dict())
    assert reloaded(decoder, tmp_path, iterations=7).depth == 7


class Tempered(tt.nn.ProductFusion):
    def __init__(self, *arguments, power=1.0):
        super().__init__(*arguments)
        self.power = nn.Parameter(torch.tensor(power))

    def forward(self, observation, atoms):
        return self.power * super().forward(observation, atoms)


def test_a_fusion_and_a_decision_are_keys(tmp_path):
    joint = {"decision": tt.nn.JointDecision, "fusion": tt.nn.EnergyFusion}
    assert decode_alike(quick(**joint), quick(decision="joint", fronthaul="energies"))
    decoder = quick("distributed", fusion=functools.partial(Tempered, power=0.5))
    assert decoder.fusion.group_size == 1
    assert decode_alike(reloaded(decoder, tmp_path, fusion=Tempered), decoder)
    with pytest.raises(tt.CheckpointError, match=r"decoder\.fusion"):
        reloaded(decoder, tmp_path)


class Louder(tt.PosteriorMeanDenoiser):
    def forward(self, effective, noise, atoms):
        return super().forward(effective, noise, atoms.replace(gains=atoms.gains**0.8))


@pytest.mark.parametrize("kernels", ["fast", "static"])
@pytest.mark.parametrize("by", ["assignment", "hook"])
def test_a_change_of_the_atoms_counts_on_every_route(kernels, by):
    def channels(kernels):
        decoder = quick("distributed", samples=100, kernels=kernels)
        if by == "hook":
            decoder.network.layers[0].denoiser.register_forward_pre_hook(
                lambda _, given: (*given[:2], given[2].replace(gains=given[2].gains ** 0.8))
            )
        else:
            decoder.network.layers[0].denoiser = Louder()
        return decoder(*SIGNALS).channels

    assert relative_error(channels(kernels), channels("plain")) < 1e-4
    assert (
        relative_error(quick("distributed", samples=100)(*SIGNALS).channels, channels(kernels))
        > 0.01
    )


class Turned(tt.nn.AMPLayer):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.turn = nn.Parameter(torch.tensor(1 + 0.25j))

    def onsager(self, residual, jacobian, index):
        return self.turn * super().onsager(residual, jacobian, index)


class Rotating(nn.Module):
    def __init__(self, scenario=None):
        super().__init__()
        self.register_buffer("turn", torch.tensor(0.125 + 0.0625j))

    def forward(self, effective, noise, atoms):
        return self.turn * effective


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_complex_weights_stay_complex(dtype, tmp_path):
    mine = Rotating()
    decoder = quick(layer=Turned, denoiser=mine, dtype=dtype)
    loaded = reloaded(decoder, tmp_path, layer=Turned, denoiser=Rotating, dtype=dtype)
    for layer in (decoder.network.layers[0], loaded.double().to(dtype).network.layers[0]):
        assert (layer.turn.item(), layer.turn.dtype) == (1 + 0.25j, dtype.to_complex())
    assert mine.turn.item() == 0.125 + 0.0625j


class Mixing(nn.Module):
    """Each row gets a share of itself, and of the mean over its zone's rows."""

    def forward(self, effective, noise=None, atoms=None):
        return 0.3 * effective + 0.5 * effective.mean(-2, keepdim=True) + 0.2 * effective.conj()

    @staticmethod
    def diagonal(zones, messages):
        return zones * messages * 0.3 + zones * 0.5


def test_the_onsager_term_of_a_denoiser_that_mixes_rows():
    rows = torch.randn(
        2, 1, 2, 200, 3, dtype=torch.cdouble, generator=torch.Generator().manual_seed(0)
    )
    exact = Mixing.diagonal(2, 200) * torch.eye(3).expand(2, 1, 3, 3)
    arguments = rows, torch.ones(2, 1, 3).double(), quick().prior()
    assert (
        relative_error(tt.nn.AutogradDenoiser(Mixing(), "probe")(*arguments).jacobian, exact) < 0.03
    )
    with pytest.warns(tt.TumaWarning, match="onsager=probe"):
        assert relative_error(tt.nn.AutogradDenoiser(Mixing())(*arguments).jacobian, exact) < 0.03


def test_onsager_error_knows_the_right_term_of_a_denoiser_that_mixes_rows():
    rows = torch.randn(2, 5, 3, dtype=torch.cdouble, generator=torch.Generator().manual_seed(0))

    def claiming(diagonal):
        return lambda rows: tt.Denoised(Mixing()(rows), diagonal * torch.eye(3, dtype=rows.dtype))

    assert tt.onsager_error(claiming(Mixing.diagonal(2, 5)), rows) < 1e-12
    assert tt.onsager_error(claiming(10 * 0.8), rows) > 0.5


class Filtered(tt.nn.AMPLayer):
    needs_fixed_codebook = True

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.change = nn.Parameter(torch.zeros(32, 64, dtype=torch.cfloat))

    def correlate(self, residual, codebook, index):
        return codebook.correlate(residual) + self.change @ residual


def test_a_checkpoint_knows_the_codebook_that_it_was_trained_on(tmp_path):
    matrix, decoder = BLOCKS.codebook.matrix[0], quick(layer=Filtered)
    tt.loss(decoder, BLOCKS).backward()
    assert decoder.codebook is None
    tt.loss(decoder, tt.simulate(small(), 2, codebook=matrix)).backward()
    loaded = reloaded(decoder, tmp_path, layer=Filtered)
    assert torch.equal(loaded.codebook, matrix)
    tt.evaluate(loaded, trials=2, codebook=matrix)
    with pytest.warns(tt.TumaWarning, match="trained on one fixed codebook"):
        tt.evaluate(loaded, trials=2)


def test_a_layer_of_another_algorithm_gets_the_codebook_and_noise_as_they_are():
    class Linear(tt.nn.AMPLayer):
        needs_gaussian_codebook = False

        def forward(self, state, received, codebook, atoms, index=0):
            seen.append((received, codebook.matrix[0], self.noise_variance))
            return state.replace(effective=codebook.correlate(received))

    seen, scenario = [], small(codeword_energy=4)
    matrix = BLOCKS.codebook.matrix[0] + 0.2
    received = tt.simulate(scenario, codebook=matrix).received
    quick(scenario=scenario, layer=Linear, checks="none")(received, matrix)
    with pytest.warns(tt.TumaWarning, match="Filtered gets them as they are"):
        quick(scenario=scenario, layer=Filtered, checks="none")(received, matrix)
    assert torch.equal(seen[0][0], received / 2)
    assert torch.equal(seen[0][1], matrix)
    assert seen[0][2] == scenario.noise_variance / 4


@pytest.mark.parametrize("name", ["centralized", "joint", "amp_da"])
@pytest.mark.parametrize("change", [{"users": 7}, {"snr_db": -32}, {"blocklength": 48}])
def test_evaluate_tells_the_decoder_what_an_operator_would(name, change):
    scenario, settings = small("as_written"), {"fine_samples": 99} if name == "joint" else {}
    world, decoder = scenario.replace(**change), quick(name, scenario, **settings)
    right = tt.evaluate(quick(name, world, **settings), trials=8)
    assert tt.evaluate(decoder, world, trials=8).trials == right.trials
    assert (
        decode_alike(decoder, quick(name, scenario, **settings))
        if name != "amp_da"
        else decoder.scenario == scenario
    )


@pytest.mark.parametrize(
    ("change", "named"), [({"seed": 1}, "seed"), ({"scenario": small(zone_size=80)}, "zones")]
)
def test_a_state_dict_of_another_seed_or_layout_is_refused(change, named):
    state, other = quick("learned").state_dict(), quick("learned", **change)
    with pytest.raises(RuntimeError, match=f"other {named}"):
        other.load_state_dict(state)
    assert other.load_state_dict(state, strict=False).unexpected_keys
    quick("learned", small(snr_db=0, users=4)).load_state_dict(state)


@pytest.mark.parametrize("key", [{"layer": Relaxed}, {"trainable": ["damping"]}])
def test_amp_da_refuses_what_it_has_no_place_for(key):
    with pytest.raises(tt.ConfigError, match="does not apply to decoder=amp_da"):
        quick("amp_da", **key)


def test_an_untrained_prior_adds_nothing_to_a_neural_decoders_loss():
    decoder = quick("neural", trainable=["popularity"], fit_steps=30, progress=False)
    assert abs(tt.loss(decoder, BLOCKS, through_layers=False).item()) < 1e-2


@pytest.mark.parametrize("name", ["noise_levle", "estimate_tau"])
def test_a_misspelt_step_is_pointed_out(name):
    kind = type("Mine", (tt.nn.AMPLayer,), {name: lambda self, residual, index: residual})
    with pytest.warns(tt.TumaWarning, match=f"{name} is never called. Did you mean noise_level"):
        quick(layer=kind)


@dataclass(frozen=True, eq=False)
class Counted(tt.nn.AMPState):
    count: Tensor | None = None


class Counting(tt.nn.AMPLayer):
    def initial_state(self, received, codebook, atoms):
        plain = super().initial_state(received, codebook, atoms)
        return Counted(**vars(plain), count=received.real.new_zeros(len(received)))

    def damp(self, new, old, index):
        return super().damp(new, old, index).replace(count=new.count + 1)


def test_a_states_own_fields_pass_through_every_built_in_step():
    decoder = quick(
        layer=[None, Counting, None, Counting],
        iterations=4,
        trainable=["damping"],
        group_size=5,
        tolerance=1e-9,
    )
    assert decoder.network(*SIGNALS, decoder.prior()).count.tolist() == [2, 2, 2]


def test_a_users_layer_sees_the_whole_batch_on_a_cpu():
    class Watching(tt.nn.AMPLayer):
        def noise_level(self, residual, index):
            sizes.add(len(residual))
            return super().noise_level(residual, index)

    sizes = set()
    quick(layer=Watching, samples=6000, iterations=1)(*SIGNALS)
    assert sizes == {3}


def test_a_noise_for_each_row_is_each_row_decoded_alone():
    atoms, generator = quick(dtype=torch.float64).prior(), torch.Generator().manual_seed(0)
    rows = 0.05 * torch.randn(1, 2, 3, 26, dtype=torch.cdouble, generator=generator)
    noise = 0.001 + 0.01 * torch.rand(1, 2, 3, 13, dtype=torch.double, generator=generator)
    energies = rows.abs().square().unflatten(-1, (13, 2)).sum(-1)
    denoiser, fusion = tt.PosteriorMeanDenoiser(), tt.nn.ProductFusion(tt.nn.AtomLikelihood(2), 5)
    together, scores = (
        denoiser(rows, noise, atoms),
        fusion(tt.nn.Observation(energies, noise), atoms),
    )
    for zone, row in ((0, 0), (1, 2)):
        tau, place = noise[:, zone, row], (0, zone, row)
        torch.testing.assert_close(together.mean[place], denoiser(rows, tau, atoms).mean[place])
        torch.testing.assert_close(
            scores[place], fusion(tt.nn.Observation(energies, tau), atoms)[place]
        )
    assert tt.onsager_error(denoiser, rows, noise, atoms) < 1e-9


def test_hard_counts_are_an_output():
    class Everyone(nn.Module):
        def forward(self, received, codebook):
            return torch.ones(len(received), 2, 16, dtype=torch.long)

    expected = tt.total_variation(BLOCKS.type, torch.full((16,), 1 / 16))
    for decoder in (Everyone(), tt.build_decoder(small(), module=Everyone())):
        torch.testing.assert_close(tt.evaluate(decoder, small(), trials=3).tv.float(), expected)


def test_a_decoder_is_built_on_its_device():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert all(
            x.is_meta for x in quick("neural", fit_steps=2, device="meta", progress=False).buffers()
        )


@pytest.mark.integration
def test_mypy_follows_a_decoder(tmp_path):
    (tmp_path / "program.py").write_text(
        "import torch\nimport tumatorch as tt\n"
        "decoder = tt.build_decoder(tt.Scenario())\n"
        "reveal_type(decoder(torch.ones(1), torch.ones(1)))\n"
        "reveal_type(decoder.prior())\n"
        "reveal_type(decoder.network.layers[0])\n"
    )
    command = [sys.executable, "-m", "mypy", tmp_path / "program.py"]
    said = subprocess.run(command, cwd=ROOT, text=True, capture_output=True).stdout
    assert all(f'.{name}"' in said for name in ("Estimate", "Atoms", "AMPLayer")), said


@pytest.mark.parametrize(
    ("name", "settings", "cause"),
    [
        ("distributed_joint", {"fusion": "nn.ProductFusion"}, "takes no quantiser"),
        ("amp_da", {"decision": tt.nn.MAPDecision}, "decoder.decision does not apply"),
        ("centralized", {"family": "own"}, "decoder.module"),
    ],
)
def test_a_key_that_would_have_no_effect_is_refused(name, settings, cause):
    with pytest.raises(tt.ConfigError, match=cause):
        tt.build_decoder(small(), name, **settings)


def test_saving_tells_that_hooks_stay_behind(tmp_path):
    decoder = quick()
    decoder.network.layers[0].register_forward_pre_hook(lambda *_: None)
    with pytest.warns(tt.TumaWarning, match="hooks"):
        tt.save_decoder(decoder, tmp_path / "saved.ckpt")
