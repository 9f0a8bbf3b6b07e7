import pytest
import torch
from own_parts import Matched, Relaxed
from support import Shrinker, small
from torch import nn

import tumatorch as tt
from tumatorch.decoders.config import TRAINABLE
from tumatorch.training.losses import cross_entropy

pytestmark = pytest.mark.filterwarnings("ignore:The codewords")
TINY = {"iterations": 2, "samples": 8, "dtype": torch.float64}


class Loss(nn.Module):
    def __init__(self, scenario, decoder):
        super().__init__()
        self.scenario, self.decoder = scenario, decoder
        self.codebook = tt.nn.LearnedCodebook(tt.simulate(scenario).codebook.matrix[0]).double()
        self.log_odds = nn.Parameter(torch.zeros(2, scenario.messages, dtype=torch.float64))

    def forward(self):
        blocks = tt.simulate(self.scenario, codebook=self.codebook(), dtype=torch.float64)
        return tt.loss(self.decoder, blocks, log_odds=self.log_odds)


@pytest.mark.parametrize(
    "parts", [{"trainable": TRAINABLE, "layer": Relaxed}, {"denoiser": Shrinker}]
)
def test_the_gradient_is_the_derivative_in_every_learned_part(parts):
    scenario, generator = small(snr_db=-22), torch.Generator().manual_seed(0)
    module = Loss(scenario, tt.build_decoder(scenario, **TINY, **parts))
    names, values = zip(*module.named_parameters(), strict=True)
    directions = [torch.randn(v.shape, generator=generator, dtype=v.dtype) for v in values]

    def along(steps):
        moved = [v.detach() + s * d for v, s, d in zip(values, steps, directions, strict=True)]
        return torch.func.functional_call(module, dict(zip(names, moved, strict=True)), ())

    steps = torch.full([len(names)], 0.05, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.grad(along(steps), steps)[0].count_nonzero() >= len(names) - 1
    assert torch.autograd.gradcheck(along, steps, eps=1e-7)


def test_the_prior_term_weighs_each_codeword_at_its_own_energy():
    scenario = small()
    energies = torch.linspace(0.3, 3, 2 * scenario.messages)
    codebook = tt.simulate(scenario).codebook.matrix[0] * energies.sqrt()
    blocks = tt.simulate(scenario, 2, codebook=codebook, dtype=torch.float64)
    decoder = tt.build_decoder(scenario, trainable="density", **TINY)
    plain = tt.build_decoder(scenario, tolerance=0.05, **TINY)
    decoder.prior.parts["density"].grids[0].data[..., :3] = 2
    seen = plain.observe(blocks.received, blocks.codebook)

    def expected(observation):
        def joint(atoms):
            return tt.nn.AtomLikelihood(2)(observation, atoms) + atoms.log_prior

        ratio = joint(decoder.prior(steady=True)) - joint(plain.prior())
        return cross_entropy(ratio, blocks.multiplicities).item()

    value = tt.loss(decoder, blocks, through_layers=False).item()
    assert value == pytest.approx(expected(seen))
    assert value != pytest.approx(expected(seen.replace(codeword_energies=None)), rel=0.01)


def test_any_module_has_a_loss_and_a_wrong_result_is_explained():
    module, blocks = Matched(small()), tt.simulate(small(), 2)
    scores = module(blocks.received, blocks.codebook).movedim(-1, 1)
    summed = nn.functional.cross_entropy(scores, blocks.multiplicities, reduction="sum")
    assert tt.loss(module, blocks).item() == pytest.approx(summed.item() / 2)
    with pytest.raises(tt.ConfigError, match="must return an Estimate"):
        tt.loss(lambda received, codebook: received, blocks)
    with pytest.raises(tt.ConfigError, match="no learned prior"):
        tt.loss(module, blocks, through_layers=False)


@pytest.mark.parametrize("power", ["each", "mean"])
def test_a_learned_codebook_keeps_its_power(power):
    codebook = tt.nn.LearnedCodebook(tt.simulate(small()).codebook.matrix[0], power)
    codebook.parts.data[:, :5] *= 7
    energies = codebook().detach().abs().square().sum(0)
    assert energies.mean() == pytest.approx(1, abs=1e-5)
    assert (energies.std() < 1e-5) == (power == "each")
