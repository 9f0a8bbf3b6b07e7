import pytest
import torch
from support import small, tv

from tumatorch import Scenario, TumaWarning, build_decoder, simulate

LOADED = small(blocklength=128, messages=256, antennas=4, users=8, active_messages=6, snr_db=0)


def awkward(kind, rows, columns):
    generator = torch.Generator().manual_seed(0)
    matrix = torch.randn(rows, columns, dtype=torch.cfloat, generator=generator) / rows**0.5
    if kind == "on-off":
        return (matrix.real > 0) * (2 / rows) ** 0.5
    if kind == "unequal":
        return matrix * 2 ** (3 * torch.rand(columns, generator=generator) - 1.5)
    if kind == "rank-deficient":
        return matrix[: rows // 2].repeat(2, 1)
    for row in range(1, rows):
        matrix[row] = 0.5 * matrix[row - 1] + 0.75**0.5 * matrix[row]
    return matrix


@pytest.mark.parametrize("kind", ["on-off", "correlated", "unequal", "rank-deficient"])
def test_an_awkward_codebook_is_treated_and_otherwise_flagged(kind):
    blocks = simulate(LOADED, 4, codebook=awkward(kind, 128, 512))
    with pytest.warns(TumaWarning, match="conditioning=off"):
        treated = build_decoder(LOADED, samples=200)(blocks.received, blocks.codebook)
    assert (treated.multiplicities != blocks.multiplicities).sum() <= 3
    assert (treated.channels - blocks.channels).norm() < 0.15 * blocks.channels.norm()
    with pytest.warns(TumaWarning, match="diverged"):
        plain = build_decoder(LOADED, samples=20, conditioning="off")(
            blocks.received, blocks.codebook
        )
    assert plain.diverged.any()


@pytest.mark.filterwarnings("ignore:The codewords")
@pytest.mark.parametrize("name", ["distributed", "joint", "distributed_joint"])
@pytest.mark.parametrize("kind", ["on-off", "unequal"])
def test_every_decoder_survives_a_tall_awkward_codebook(name, kind):
    scenario = small(snr_db=0, antennas=4)
    blocks = simulate(scenario, 8, codebook=8 * awkward(kind, 64, 32))
    fine = {"fine_samples": 500} if "joint" in name else {}
    assert tv(build_decoder(scenario, name, iterations=8, **fine), blocks).mean() < (
        0.15 if name == "distributed" else 0.03
    )


@pytest.mark.parametrize("ensemble", ["gaussian", "unit_norm", "binary", "dft"])
@pytest.mark.parametrize("blocklength", [12, 32, 200])
def test_a_well_behaved_codebook_is_left_exactly_as_it_is(ensemble, blocklength):
    scenario = small(codebook=ensemble, blocklength=blocklength)
    blocks = simulate(scenario)
    auto, off = (
        build_decoder(scenario, conditioning=c, iterations=2, samples=20)(
            blocks.received, blocks.codebook.matrix
        )
        for c in ("auto", "off")
    )
    assert torch.equal(auto.posterior, off.posterior)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The codewords")
@pytest.mark.parametrize("kind", ["on-off", "correlated", "binary", "dft"])
def test_four_codebooks_at_the_papers_size(kind):
    built_in = kind in ("binary", "dft")
    scenario = Scenario(blocklength=512, snr_db=0, codebook=kind if built_in else "gaussian")
    errors = tv(
        build_decoder(scenario),
        simulate(scenario, 20, codebook=None if built_in else awkward(kind, 512, 2304)),
    )
    print(kind, errors.mean().item(), errors.std().item() / 20**0.5)
    assert errors.mean() <= 0.015
