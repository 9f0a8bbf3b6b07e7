"""The localisation example: its scenes, its scores, and a small run from end to end."""

import csv
import math
import re
from types import SimpleNamespace

import pytest
import torch
from localisation import store
from localisation.__main__ import main
from localisation.scoring import score, true_type
from localisation.traffic import Scene
from localisation.uplink import Point, decode
from support import ROOT

import tumatorch as tt

pytestmark = pytest.mark.examples


def run(words, out):
    main([*words.split(), "--out", str(out)])
    with (out / "results.csv").open(encoding="utf-8") as file:
        return [
            {key: value if key == "uplink" else float(value) for key, value in row.items()}
            for row in csv.DictReader(file)
        ]


def test_error_free_figures_are_those_of_the_papers_authors():
    scenes = [Point(6, 1000).scene(trial)[0] for trial in range(600)]
    for bits, distance in [(6, 15.2), (10, 3.8)]:
        scores = [score(scene, true_type(scene, bits), bits) for scene in scenes]
        for name, theirs in {"active": 122.6, "missed": 0.122, "wasserstein": distance}.items():
            assert sum(one[name] for one in scores) / len(scores) == pytest.approx(theirs, rel=0.05)


def test_scores_equal_a_calculation_by_hand():
    # One bit has cells at (∓75, 0). Three reports come from 10 m off one, and one from the other.
    targets = torch.tensor([[-75.0, 10.0], [75.0, 0.0], [0.0, 100.0]])
    scene = Scene(torch.zeros(5, 2), targets, torch.tensor([0, 0, 0, 1, -1]))
    squared = 10**2 / 2 + (150**2 + 10**2) / 4  # A quarter of the mass must cross the square.
    cost = math.sqrt(squared + 37.5**2 / 3)
    expected = {"active": 4, "tv": 0.25, "wasserstein": squared**0.5, "missed": 1 / 3, "cost": cost}
    assert score(scene, torch.tensor([0.5, 0.5]), 1) == pytest.approx(expected | {"lost": 0})
    assert score(scene, torch.zeros(2), 1) == pytest.approx(expected | {"tv": 1, "lost": 1})
    silent = Scene(scene.sensors, targets, torch.full((5,), -1))
    assert score(silent, torch.zeros(2), 1)["cost"] == 37.5


def test_longer_sensing_only_adds_detections_on_the_same_ground():
    (brief, _), (long, _) = Point(4, 100).scene(3), Point(8, 1900).scene(3)
    assert torch.equal(brief.targets, long.targets)
    assert (long.reported >= 0)[brief.reported >= 0].all()
    assert long.reports().sum() > 1.2 * brief.reports().sum()


def test_the_decoder_can_count_the_crowds_that_few_bits_make():
    scenario = Point(2, 1960).scenario()
    blocks = tt.simulate(scenario, trials=20)
    decoder = tt.build_decoder(scenario, samples=4, iterations=1)
    one = tt.simulate(scenario)
    largest = decoder(one.received, one.codebook).posterior.shape[-1] - 1
    assert largest >= blocks.multiplicities.max() > 20


def test_a_block_that_diverged_is_dropped(monkeypatch):
    failed = SimpleNamespace(type=torch.ones(1, 4) / 4, diverged=torch.tensor([True]))
    monkeypatch.setattr(tt, "build_decoder", lambda *_, **__: lambda *_: failed)
    assert not next(decode(Point(2, 1960), "centralized", range(1), 1)).any()


def test_a_small_run_decodes_draws_and_resumes(tmp_path, monkeypatch):
    words = "--bits 6 --sensing --fit-steps 40 --trials 2"
    rows = run(words, tmp_path)
    assert [row["uplink"] for row in rows] == ["error-free", "centralized", "neural"]
    for row in rows[1:]:  # The type of another scene has a TV near 0.7.
        assert 0 < row["tv"] < 0.15
        assert row["missed"] == rows[0]["missed"]
        assert row["extra_cost"] == pytest.approx(row["cost"] - rows[0]["cost"], abs=1e-3)
    assert {path.name for path in tmp_path.glob("*.png")} == {"bits.png", "ground.png"}

    asked = []

    def record(point, name, trials, fit_steps):
        asked.append((name, *trials))
        return (torch.ones(64) / 64 for _ in trials)

    monkeypatch.setattr(store, "decode", record)
    assert run(words, tmp_path) == rows
    run(f"{words} --trials 3", tmp_path)
    run(f"{words} --fit-steps 41", tmp_path)
    run(f"{words} --decoders centralized --snr 0", tmp_path)
    assert asked == [("centralized", 2), ("neural", 2), ("neural", 0, 1), ("centralized", 0, 1)]

    next(tmp_path.glob("estimates/*neural40.npy")).write_bytes(b"")
    with pytest.raises(SystemExit, match=r"neural40\.npy is damaged"):
        run(words, tmp_path)


def test_the_example_keeps_to_the_public_api():
    code = "".join(path.read_text("utf-8") for path in ROOT.glob("examples/localisation/*.py"))
    assert set(re.findall(r"\btt\.(\w+)", code)) <= set(tt.__all__)
    assert not re.search(r"(from|import) tumatorch\.|from tumatorch|\._[a-z]", code)
