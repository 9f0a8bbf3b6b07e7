import runpy
from pathlib import Path

import h5py
import numpy as np
import pytest
import safetensors.numpy
import scipy.io
import torch
from support import QUICK, ROOT, small, summary, tv

import tumatorch as tt
from tumatorch.evaluation.points import Point
from tumatorch.io.map_files import read_gain_map

TOWN = runpy.run_path(str(ROOT / "examples" / "town.py"))["town"](rows=1, cols=2)
SITES, POSITIONS = TOWN["sites"], TOWN["cell_centers"].reshape(-1, 3)
GAINS = TOWN["path_gain"].reshape(len(SITES), -1).T
MAP = tt.GainMap(POSITIONS, GAINS, SITES)


def write_hdf5(path):
    with h5py.File(path, "w") as file:
        file.update({f"map/{name}": values.T for name, values in TOWN.items()})


def write_table(path):
    header = ",".join(["x", "y", "z", *(f"AP {site}" for site in range(len(SITES)))])
    np.savetxt(path, np.hstack([POSITIONS, GAINS]), delimiter=",", header=header, comments="")


WRITERS = {
    "sionna.npz": lambda path: np.savez(path, **TOWN),
    "points.npz": lambda path: np.savez(path, positions=POSITIONS[:, :2], gains=GAINS),
    "map.mat": lambda path: scipy.io.savemat(path, TOWN),
    "map.pt": lambda path: torch.save({k: torch.tensor(v) for k, v in TOWN.items()}, path),
    "map.safetensors": lambda path: safetensors.numpy.save_file(TOWN, path),
    "map.h5": write_hdf5,
    "map.csv": write_table,
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_gains(tmp_path, name):
    WRITERS[name](tmp_path / name)
    scenario = small(gain_map=tmp_path / name)
    assert np.array_equal(scenario.gains(POSITIONS[:, :2] + 2), GAINS)
    assert not scenario.gains([0, 51]).any()
    assert tt.Scenario.from_dict(scenario.to_dict()) == scenario


def test_a_tables_sites_may_have_any_name_and_gains_of_any_size(tmp_path):
    path = tmp_path / "map.csv"
    path.write_text("x,y,north,east,high mast\n0,0,1e-7,2e-7,1e-120\n5,0,3e-7,4e-7,0\n")
    assert read_gain_map(path).gains[1] == pytest.approx([3e-7, 4e-7, 0])
    path.write_text("x,y,north\n0,0,weak\n5,0,0\n")
    with pytest.raises(tt.DataError, match=r"north \(column 3\) is 'weak'. Give a number\.$"):
        read_gain_map(path)


def test_scattered_points_give_the_nearest_ones_gains():
    random = np.random.default_rng(0)
    points, places = (random.uniform([-100, -50], [100, 50], (n, 2)) for n in (300, 50))
    gains = small().gains(points)
    nearest = torch.cdist(torch.tensor(places), torch.tensor(points)).argmin(-1)
    assert torch.equal(small(gain_map=tt.GainMap(points, gains)).gains(places), gains[nearest])


SWAPPED = [1, 0, *range(2, len(SITES))]


@pytest.mark.parametrize(
    ("arrays", "keys", "words"),
    [
        ((POSITIONS, GAINS[:, 1:]), {}, "gains for 12 sites, but the scenario has 13"),
        ((POSITIONS, 10 * np.log10(GAINS + 1e-20)), {}, "decibels"),
        ((POSITIONS, -10 * np.log10(GAINS + 1e-20)), {}, "decibels"),
        ((POSITIONS, GAINS[:, SWAPPED]), {}, "another order"),
        ((POSITIONS, GAINS, SITES), {"sites": SITES[::-1]}, "another order"),
        ((POSITIONS, GAINS * (POSITIONS[:, :1] < 0)), {}, "does not cover zone 1"),
        ((POSITIONS, GAINS), {"margin": 49}, "scenario.margin"),
        ((POSITIONS, GAINS * np.nan), {}, "NaN"),
        ((POSITIONS, GAINS[1:]), {}, "positions"),
    ],
)
def test_a_bad_map_is_named(arrays, keys, words):
    with pytest.raises(tt.DataError, match=words):
        small(gain_map=tt.GainMap(*arrays), **keys)


@pytest.mark.parametrize("spots", [0, 2])
def test_users_stand_on_covered_ground_within_the_margin(spots):
    scenario = small(gain_map=MAP, spots=spots)
    positions = tt.simulate(scenario, 30).positions
    assert (scenario.gains(positions).amax(-1) > 0).all()
    assert (positions - torch.tensor([[[-50, 0]], [[50, 0]]])).abs().max() <= 40
    assert tt.simulate(scenario, device="meta").received.is_meta
    with pytest.raises(tt.DataError, match="no coverage"):
        tt.transmit(scenario, [[25, 25]], [0])


def test_the_map_alone_sets_the_world_and_the_noise():
    world = small(gain_map=MAP, path_loss="urban_micro", shadowing_db=12)
    assert tt.simulate(world) == tt.simulate(small(gain_map=MAP))
    central = world.gains([[-52.5, -2.5], [47.5, -2.5]]).amax(-1).prod().sqrt()
    assert world.noise_variance / float(central / 64 / 10**-1.2) == pytest.approx(1)
    blind, place = world.as_known(False), [[25.0, 25.0]]
    assert (blind.gain_map, blind.noise_variance) == (None, world.noise_variance)
    assert torch.equal(blind.gains(place), small(sites=SITES, path_loss="urban_micro").gains(place))


@pytest.mark.parametrize("name", ["centralized", "distributed", "joint"])
def test_float32_decodes_tiny_and_zero_gains_as_float64_does(name):
    scenario = small(gain_map=tt.GainMap(POSITIONS, 1e-6 * GAINS), snr_db=0)
    single, double = (
        tv(tt.build_decoder(scenario, name, samples=60, dtype=d), tt.simulate(scenario, 4, dtype=d))
        for d in (torch.float32, torch.float64)
    )
    torch.testing.assert_close(single, double.float())
    assert single.mean() < 0.2


def test_stored_data_finds_its_map_and_notices_a_change(cli):
    np.savez("town.npz", **TOWN)
    np.savez("copy.npz", **TOWN)
    for name in ("town", "copy"):
        cli("evaluate", *QUICK, f"scenario.gain_map={name}.npz", "trials=2", f"out={name}")
    assert len({Point(summary(name)["config"], Path()).blocks for name in ("town", "copy")}) == 1
    cli("simulate", *QUICK, "scenario.gain_map=town.npz", "trials=2", "out=blocks")
    decode = ("decode", f"input={next(Path('blocks').glob('*.npz'))}", *QUICK[-2:])
    cli(*decode, "out=decoded")
    assert summary("decoded")["tv_mean"] == summary("town")["tv_mean"]
    tt.save_decoder(tt.build_decoder(small(gain_map="town.npz"), samples=5), "one.ckpt")
    assert tt.load_decoder("one.ckpt").scenario.gain_map == MAP

    np.savez("town.npz", **TOWN | {"path_gain": 2 * TOWN["path_gain"]})
    assert "has changed" in cli(*decode, fails=True)
    cli(*decode, "scenario.gain_map=copy.npz", "out=again")
    rerun = ("evaluate", *QUICK, "scenario.gain_map=town.npz", "trials=2", "out=town")
    assert "gain_map" in cli(*rerun, fails=True)


def test_a_map_is_not_sent_to_keys_that_it_lacks(tmp_path):
    np.savez(tmp_path / "map.npz", positions=np.eye(3), gains=np.eye(3) / 9, gains_old=np.eye(3))
    with pytest.warns(UserWarning, match=r"gains_old left unused.* Rename it in the file\.$"):
        read_gain_map(tmp_path / "map.npz")
