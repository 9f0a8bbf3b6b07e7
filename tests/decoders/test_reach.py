"""Under a reach, each zone is decoded at its strongest access points alone."""

import pytest
import torch
from support import MULTISOURCE, relative_error, summary

import tumatorch as tt
from tumatorch.kernels import zonal

pytestmark = pytest.mark.filterwarnings("ignore::tumatorch.TumaWarning")
KEYS = {"rows": 1, "cols": 3, "blocklength": 48, "messages": 16, "users": 5, "active_messages": 3}
WORLD = tt.Scenario(**KEYS, snr_db=-5)
SLOT = WORLD.replace(subcarriers=24, delay_spread_ns=300)
QUICK = {"samples": 40, "iterations": 4, "reach": 8, "progress": False}


def decoded(decoder, blocks):
    return decoder(blocks.received, blocks.codebook)


@pytest.fixture(autouse=True)
def two_zones_at_once(monkeypatch):
    monkeypatch.setattr(zonal, "_ZONES_ON_CPU", 2)


def test_a_zone_keeps_the_access_points_on_its_own_border():
    reach = tt.nn.Prior(WORLD, 10, reach=8)().reach
    centres = torch.tensor([[-100.0, 0], [0, 0], [100, 0]])
    assert ((WORLD.site_positions[reach.sites, :2] - centres[:, None]).abs().amax(-1) == 50).all()
    assert torch.equal(reach.far_gains == 0, reach.put(torch.ones(3, 1, 8))[:, 0] == 1)


@pytest.mark.parametrize("world", [WORLD, SLOT], ids=["flat", "slot"])
@pytest.mark.parametrize(
    ("name", "keys", "limit"),
    [
        ("centralized", {"counts": "estimated"}, 1e-6),
        ("centralized", {"onsager": "diagonal"}, 1e-6),
        ("distributed", {}, 1e-6),
        ("gamp", {"fine_samples": 100}, 1e-6),
        # EP scales rows to their mean τ, which is then that of one zone and not of all.
        ("ep", {"fine_samples": 100, "tolerance": 0}, 0.02),
    ],
)
def test_zone_by_zone_equals_all_access_points_with_no_gain_out_of_reach(world, name, keys, limit):
    blocks = tt.simulate(world, 2, dtype=torch.float64)
    decoder = tt.build_decoder(world, name, dtype=torch.float64, **QUICK | keys)
    by_zone = decoded(decoder, blocks)
    decoder.network.layers[0].works_by_zone = False
    everywhere = decoded(decoder, blocks)
    assert by_zone.channels.shape == (2, 3, 16, 32)
    assert relative_error(by_zone.channels, everywhere.channels) < limit
    torch.testing.assert_close(by_zone.posterior, everywhere.posterior, atol=limit, rtol=0)


@pytest.mark.parametrize("kernels", ["fast", "static", "plain"])
@pytest.mark.parametrize(
    "keys", [{}, {"group_size": 1}, {"group_size": 4}, {"onsager": "diagonal"}]
)
def test_every_route_keeps_the_tolerances(kernels, keys):
    world = WORLD.replace(blocklength=128)
    blocks = tt.simulate(world, 2)
    exact = decoded(
        tt.build_decoder(world, dtype=torch.float64, **QUICK | keys), blocks.to(torch.float64)
    )
    found = decoded(tt.build_decoder(world, kernels=kernels, **QUICK | keys), blocks)
    assert relative_error(found.channels, exact.channels) < 1e-4
    assert (found.posterior - exact.posterior).abs().max() < 1e-3


@pytest.mark.parametrize("name", MULTISOURCE)
def test_every_preset_finds_the_type(name):
    keys = {"fit_steps": 150} if name == "neural" else {}
    decoder = tt.build_decoder(WORLD, name, reach=10, samples=60, progress=False, **keys)
    assert tt.evaluate(decoder, trials=4).tv_mean < 0.15


def test_payloads_are_found():
    pytest.importorskip("sionna.phy")
    world = WORLD.replace(blocklength=192, payload_bits=32, snr_db=0)
    decoder = tt.build_decoder(world, "payload", reach=10, fine_samples=500)
    assert tt.evaluate(decoder, trials=2).tv_mean < 0.1


def test_a_reach_of_all_access_points_changes_nothing():
    blocks = tt.simulate(WORLD, 2)
    plain, wide = (tt.build_decoder(WORLD, **QUICK | {"reach": n}) for n in (None, 99))
    assert torch.equal(decoded(plain, blocks).channels, decoded(wide, blocks).channels)


def test_it_trains_saves_and_decodes(cli):
    words = [f"scenario.{key}={value}" for key, value in KEYS.items()] + ["scenario.snr_db=-10"]
    brief = ["trainer.max_epochs=1", "trainer.blocks_per_epoch=2", "trainer.validation_blocks=2"]
    cli("train", *words, *brief, "decoder.reach=8", "decoder.iterations=3", "out=trained")
    assert tt.load_decoder("trained/best.ckpt").prior().gains.shape[-1] == 8
    cli("simulate", *words, "trials=2", "out=blocks")
    given = ["input=blocks/capture.npz", "checkpoint=trained/best.ckpt", "save_channels=true"]
    cli("decode", *given, "out=decoded")
    assert summary("decoded")["tv_mean"] < 0.3


def test_a_city_is_refused_before_it_is_built_and_the_message_names_reach():
    with pytest.raises(tt.ResourceError, match=r"decoder\.reach=40"):
        tt.build_decoder(tt.Scenario(rows=40, cols=40), "joint")
