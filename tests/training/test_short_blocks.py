"""The layers for short blocks, trained from the command line."""

import numpy as np
import pytest
import torch
from support import QUICK, small

import tumatorch as tt

BRIEF = [
    *QUICK,
    "scenario.blocklength=12",
    "trainer.max_epochs=1",
    "trainer.blocks_per_epoch=4",
    "trainer.validation_blocks=2",
]
SCALARS = "decoder.trainable=[damping,noise_scale,onsager_scale]"
NEURAL = ["decoder=neural", "decoder.fit_steps=2", "decoder.onsager=diagonal"]


@pytest.mark.integration
@pytest.mark.parametrize(
    "words",
    [
        ["decoder=lamp", "decoder.group_size=5"],
        ["decoder=vamp", "decoder.counts=estimated", "decoder.fine_samples=100"],
        ["decoder=ep", "decoder.group_size=5", "decoder.fine_samples=100"],
        [*NEURAL, "decoder.layer=nn.EPLayer"],
    ],
    ids=lambda words: words[0],
)
def test_a_layer_trains_and_loads(cli, words):
    cli("train", *BRIEF, SCALARS, *words, "out=run")
    decoder = tt.load_decoder("run/last.ckpt")
    assert all(values.any() for values in decoder.network.layers[0].scalars.values())
    blocks = tt.simulate(decoder.scenario, 2, codebook=decoder.codebook)
    assert decoder(blocks.received, blocks.codebook).log_posterior.isfinite().all()


@pytest.mark.integration
def test_lamp_goes_on_from_a_checkpoint_on_its_codebook(cli):
    cli("train", *BRIEF, "decoder=lamp", "out=first")
    cli("train", *BRIEF, "decoder=lamp", "checkpoint=first/last.ckpt", "seed=5", "out=second")
    first, second = np.load("first/codebook.npy"), np.load("second/codebook.npy")
    np.testing.assert_allclose(second, first, atol=1e-6)
    np.testing.assert_allclose(tt.load_decoder("second/best.ckpt").codebook, first, atol=1e-6)


@pytest.mark.parametrize("blocklength", [12, 40])
def test_vamp_has_a_gradient_in_a_codebook_whose_eigenvalues_repeat(blocklength):
    scenario = small(blocklength=blocklength)
    decoder = tt.build_decoder(
        scenario, "vamp", iterations=2, samples=30, fine_samples=None, dtype=torch.float64
    )
    blocks = tt.simulate(scenario, 2, dtype=torch.float64)
    # Orthonormal rows or columns, whichever are fewer.
    left, _, right = torch.linalg.svd(blocks.codebook.matrix[0], full_matrices=False)
    matrix, direction = (left @ right).requires_grad_(), blocks.codebook.matrix[1]

    def value(codebook):
        return decoder.network(blocks.received, codebook, decoder.prior()).effective.real.sum()

    (gradient,) = torch.autograd.grad(value(matrix), matrix)
    with torch.no_grad():
        slope = (value(matrix + 1e-6 * direction) - value(matrix - 1e-6 * direction)) / 2e-6
    torch.testing.assert_close((gradient.conj() * direction).real.sum(), slope, rtol=1e-4, atol=0)
