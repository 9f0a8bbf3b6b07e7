"""The manual's two uses of Sionna. Each is skipped where its part of Sionna is not installed."""

import re
import runpy
import shutil

import matplotlib.pyplot as plt
import pytest
import torch
from support import ROOT, small

import tumatorch as tt

pytestmark = pytest.mark.examples
EXAMPLE = ROOT / "examples" / "sionna_umi.py"


@pytest.fixture
def example():
    pytest.importorskip("sionna.phy")
    with torch.random.fork_rng(devices=[]):
        yield runpy.run_path(str(EXAMPLE))
    plt.close("all")


def test_the_umi_example_is_short_and_on_the_public_api():
    code = EXAMPLE.read_text(encoding="utf-8")
    assert len(code.splitlines()) < 60
    assert not re.search(r"(from|import) tumatorch\.|\._[a-z]", code)


def test_umi_brings_each_antenna_the_power_of_the_path_loss(example):
    example["config"].device, example["config"].seed = "cpu", 0
    scenario = small("nr_slot", blocklength=144, subcarriers=72)
    blocks = tt.simulate(scenario, 12)
    heard = torch.cat([example["through_umi"](scenario, block) for block in blocks])
    energies = heard.abs().square().sum(1).unflatten(1, (-1, scenario.antennas)).mean(-1)
    expected = scenario.codeword_energy * scenario.gains(blocks.positions).sum((1, 2))
    assert float((energies / expected).mean()) == pytest.approx(1, abs=0.15)


@pytest.mark.filterwarnings("ignore::tumatorch.TumaWarning")
def test_tiles_gain_on_umi(example, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    example["main"](small("nr_slot", blocklength=288, subcarriers=144), slots=8, snrs=[0])
    gain, error = re.search(r"gain (\S+) ± (\S+),", capsys.readouterr().out).groups()
    assert float(gain) > 2 * float(error)
    assert (tmp_path / "sionna_umi.png").exists()


def test_the_traced_map_covers_the_street_and_not_the_buildings(tmp_path, monkeypatch):
    pytest.importorskip("sionna.rt")
    page = (ROOT / "docs" / "channels.md").read_text(encoding="utf-8")
    code = re.search(r"### From Sionna RT.*?```py\n(.*?)```", page, re.DOTALL)[1]
    canyon = "rt.scene.simple_street_canyon, merge_shapes=False"
    code = code.replace('"city.xml"', canyon).replace("10**7", "10**5")
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "examples" / "campus" / "sites.csv", tmp_path)
    exec(code, names := {})
    scenario = tt.Scenario(rows=1, cols=1, sites=tt.read_sites("sites.csv"), gain_map="city.npz")
    centres, traced = names["centres"][..., :2], names["found"].path_gain.numpy().max(0)
    box = names["scene"].objects["building_1"].mi_mesh.bbox()  # Each building is a box.
    inside = ((centres > list(box.min)[:2]) & (centres < list(box.max)[:2])).all(-1)
    assert traced[inside].any()
    assert not scenario.gains(centres[inside]).any()
    assert scenario.gains([[0.0, 0.0]]).any()
