import warnings

import numpy as np
import pytest
import torch
from support import SHORT_MESSAGES

import tumatorch as tt
from tumatorch.decoders.config import PRESETS
from tumatorch.system.tiles import Tiling

SLOT = tt.Scenario.named(
    "nr_slot",
    **{"rows": 1, "cols": 2, "messages": 16, "users": 5, "active_messages": 3},
    **{"subcarriers": 96, "blocklength": 288, "snr_db": -5},
)
FLAT = SLOT.replace(subcarriers=None, delay_spread_ns=0, timing_error_ns=0, carrier_error_hz=0)
QUICK = {"samples": 60, "iterations": 6}


def decoded(decoder, blocks):
    with torch.no_grad(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimate = decoder(blocks.received, blocks.codebook)
    tv = tt.total_variation(blocks.type, estimate.type).mean()
    return estimate, tv, " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("tile", [(12, 14), (12, 7), (7, 4), (25, 5), (100, 3)])
def test_tiles_are_equal_and_compact_and_leave_few_rows_out_on_any_grid(tile):
    tiling = Tiling.of(tt.Scenario.named("nr_slot"), tile)
    rows = tiling.rows
    assert len(np.unique(rows)) == rows.size > 1008 - tiling.count
    assert np.ptp(rows % 72, axis=1).max() <= 1.25 * tile[0]
    assert np.ptp(rows // 72, axis=1).max() < 2 * tile[1]


def test_the_default_tile_shrinks_with_the_spread_the_carrier_error_and_the_snr():
    def tile(**keys):
        return Tiling.of(tt.Scenario.named("nr_slot", **{"snr_db": 0} | keys), "auto").tile

    assert tile(delay_spread_ns=450)[0] < tile()[0] < tile(snr_db=-30)[0]
    assert tile(carrier_error_hz=1500)[1] < tile()[1] == 14


@pytest.mark.parametrize("kernels", ["plain", "fast"])
def test_the_denoiser_takes_tiles_as_so_many_more_antennas(kernels):
    decoder = tt.build_decoder(SLOT, tile=[32, 3], samples=20, kernels=kernels, iterations=1)
    blocks, atoms = tt.simulate(SLOT, 2), decoder.prior()
    state = decoder.network(atoms.tiling.aligned(blocks.received), blocks.codebook, atoms)
    sites = SLOT.site_count

    def as_antennas(rows):
        return rows.view(2, 3, 2, 16, sites, 4).movedim(1, -2).flatten(-3)

    denoiser = tt.PosteriorMeanDenoiser("diagonal")
    wide = denoiser(as_antennas(state.tiles.effective), state.noise, atoms.replace(tiling=None))
    torch.testing.assert_close(as_antennas(state.tiles.channels), wide.mean, atol=1e-6, rtol=1e-3)
    means = wide.mean.unflatten(-1, (sites, 3, 4)).mean(-2).flatten(-2)
    torch.testing.assert_close(decoded(decoder, blocks)[0].channels, means, atol=1e-6, rtol=1e-3)
    jacobian = denoiser(
        state.tiles.effective.view(6, 2, 16, -1), state.tiles.noise.flatten(0, 1), atoms
    ).jacobian
    by_site = wide.jacobian.diagonal(dim1=-2, dim2=-1).view(2, sites, -1).mean(-1)
    ours = jacobian[::3].diagonal(dim1=-2, dim2=-1)[:, ::4]
    torch.testing.assert_close(ours, by_site, atol=1e-3, rtol=1e-3)


def test_a_tiled_energy_has_the_gamma_law_that_its_likelihood_takes():
    atoms = tt.build_decoder(SLOT, samples=3, dtype=torch.float64).prior()
    noise = torch.full((1, SLOT.site_count), 1e-3, dtype=torch.float64)
    energies = 4e-3 * (1 + 9 * torch.rand(1, 2, 1, SLOT.site_count, dtype=torch.float64))
    looks = atoms.tiling.looks(atoms.shares(noise), 4)
    law = torch.distributions.Gamma(looks, looks / (4 * (noise + atoms.gains)))
    exact = law.log_prob(energies).sum(-1) + atoms.log_weights
    scores = atoms.final_scores(energies, noise, 4, exact=True)[:, :, 0]
    torch.testing.assert_close(scores - scores[..., :1], exact - exact[..., :1], atol=1e-3, rtol=0)


@pytest.mark.parametrize("name", [name for name in SHORT_MESSAGES if name != "amp_da"])
def test_every_multisource_decoder_gains_by_tiles_and_flags_their_absence(name):
    blocks = tt.simulate(SLOT, 6)
    keys = QUICK | {"progress": False} | ({"fit_steps": 60} if name == "neural" else {})
    keys |= {"fine_samples": 500} if PRESETS[name].get("fine_samples") else {}
    estimate, tv, _ = decoded(tt.build_decoder(SLOT, name, **keys), blocks)
    assert not estimate.varying.any()
    assert tv < (0.2 if name == "distributed" else 0.09)
    if name not in ("ep", "covariance", "neural"):  # These take long on a whole block.
        whole, worse, said = decoded(tt.build_decoder(SLOT, name, tile="none", **keys), blocks)
        assert worse > tv
        assert whole.mismatched.float().mean() > 0.8
        assert "decoder.tile" in said
        assert "shadowing" not in said


def test_a_decoder_that_knows_of_no_grid_names_the_keys_and_a_flat_block_is_let_be():
    decoder = tt.build_decoder(FLAT, "joint", **QUICK)
    estimate, _, said = decoded(decoder, tt.simulate(SLOT, 6))
    assert estimate.mismatched.all()
    assert "scenario.subcarriers" in said
    assert "contradicts" not in said
    for scenario in (FLAT, FLAT.replace(shadowing_db=8), FLAT.replace(channel="rician")):
        assert not decoded(decoder, tt.simulate(scenario, 12))[0].varying.any()


def test_amp_da_flags_a_slot_whose_users_are_out_of_step():
    blocks = tt.simulate(SLOT, 2, uplink="inverted")
    estimate, _, said = decoded(tt.build_decoder(SLOT, "amp_da"), blocks)
    assert estimate.mismatched.all()
    assert "timing_error_ns" in said


def test_a_users_own_layer_runs_on_tiles_unchanged():
    class ByHand(tt.nn.AMPLayer):
        needs_gaussian_codebook = True

        def correlate(self, residual, codebook, index):
            return codebook.matrix.mH @ residual

    blocks = tt.simulate(SLOT, 3)
    own = decoded(tt.build_decoder(SLOT, layer=ByHand, **QUICK), blocks)[0]
    stock = decoded(tt.build_decoder(SLOT, **QUICK), blocks)[0]
    torch.testing.assert_close(own.posterior, stock.posterior, atol=1e-3, rtol=0)


@pytest.mark.parametrize("keys", [{}, {"counts": "estimated"}, {"group_size": 5, "tile": [25, 2]}])
def test_a_slot_is_decoded_alike_in_any_batch_and_precision(keys):
    codebook = tt.simulate(SLOT).codebook.matrix[0]
    blocks, log_odds = tt.simulate(SLOT, 3, codebook=codebook), torch.randn(3, 2, 16)
    exact = tt.build_decoder(SLOT, dtype=torch.float64, **QUICK | keys)
    together = exact(blocks.received.cdouble(), codebook.cdouble(), log_odds.double())
    alone = tt.build_decoder(SLOT, **QUICK | keys)(blocks.received[1], codebook, log_odds[1])
    torch.testing.assert_close(alone.posterior[0], together.posterior[1].float(), atol=1e-3, rtol=0)
    assert (alone.channels[0] - together.channels[1]).norm() < 1e-4 * alone.channels.norm()


def test_an_on_off_codebook_is_whitened_within_each_tile():
    codebook = (torch.rand(288, 32, generator=torch.Generator().manual_seed(0)) < 0.5) / 12 + 0j
    blocks = tt.simulate(SLOT, 6, codebook=codebook)
    blocks = blocks.replace(codebook=codebook)
    estimate, tv, said = decoded(tt.build_decoder(SLOT, "joint", **QUICK), blocks)
    assert "whitened" in said
    assert tv < 0.06
    assert not estimate.diverged.any()


def test_tiles_train_and_come_back_from_a_checkpoint(tmp_path):
    decoder, blocks = tt.build_decoder(SLOT, "lamp", tile=[24, 3], **QUICK), tt.simulate(SLOT, 2)
    tt.loss(decoder, blocks).backward()
    assert all(weight.grad.isfinite().all() for weight in decoder.parameters())
    assert decoder.network.layers[0].offset.grad.any()
    tt.save_decoder(decoder, tmp_path / "slot.ckpt")
    loaded = tt.load_decoder(tmp_path / "slot.ckpt")
    assert loaded.prior.tiling == decoder.prior.tiling


@pytest.mark.integration
@pytest.mark.filterwarnings("ignore:received has about")
def test_neural_learns_from_unlabelled_slots():
    world = SLOT.replace(shadowing_db=10, users=8, active_messages=4, snr_db=-12)
    decoder = tt.build_decoder(world, "neural", fit_steps=300, progress=False, **QUICK)
    learning, unseen = tt.simulate(world, 200, seed=1), tt.simulate(world, 200, seed=2)
    before = decoded(decoder, unseen)[1]
    tt.learn_likelihood(decoder, learning.received, learning.codebook, rounds=3, progress=False)
    after = decoded(decoder, unseen)[1]
    assert after < 0.95 * before


@pytest.mark.parametrize("tile", ["12x14", [12], [0, 3], [1.5, 2]])
def test_a_bad_tile_is_refused(tile):
    with pytest.raises(tt.ConfigError, match=r"decoder\.tile"):
        tt.build_decoder(SLOT, tile=tile)


def test_a_tile_needs_a_grid():
    with pytest.raises(tt.ConfigError, match=r"scenario\.subcarriers"):
        tt.build_decoder(FLAT, tile=[12, 3])


def on_off(density):
    world = tt.Scenario.named(
        "as_written",
        **{"rows": 1, "cols": 2, "antennas": 2, "users": 3, "active_messages": 2, "messages": 32},
        **{"blocklength": 168, "subcarriers": 12, "delay_spread_ns": 300, "snr_db": 0},
    )
    chances = torch.rand(168, 64, generator=torch.Generator().manual_seed(0))
    blocks = tt.simulate(world, 24, codebook=(chances < density).cfloat())
    return decoded(tt.build_decoder(world, samples=100), blocks)


def test_whitening_does_not_blow_up_what_varies_inside_a_tile():
    _, tv, said = on_off(0.5)
    assert tv < 0.05
    assert "in one tile" not in said


def test_codewords_too_sparse_for_the_tiles_draw_a_warning():
    assert "in one tile" in on_off(0.05)[2]
