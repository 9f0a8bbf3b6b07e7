"""The federated-learning example, for a few rounds."""

import csv
import gzip
import re
import struct
from pathlib import Path

import pytest
import torch
from federated import data, model
from federated.__main__ import main
from federated.curves import Link
from federated.federation import Federation
from federated.tasks import DIGITS
from federated.uplink import popularity, remembered, true_type
from safetensors.torch import load_file
from support import ROOT

import tumatorch as tt

pytestmark = pytest.mark.examples
OUT = Path("outputs/federated/digits")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def federation():
    return Federation(DIGITS, *data.digits(), seed=7)


def test_it_learns_through_a_good_uplink_and_not_through_noise(capsys):
    main(["--rounds", "3", "--snr", "10", "-50"])
    with (OUT / "rounds.csv").open() as file:
        last = {(row["uplink"], float(row["snr_db"])): row for row in csv.DictReader(file)}
    ideal = float(last["error_free", torch.inf]["accuracy"])
    assert ideal > 45
    printed = capsys.readouterr().out
    for name in ("joint", "centralized", "amp_da"):
        assert float(last[name, 10]["accuracy"]) == pytest.approx(ideal, abs=6)
        assert 0 < float(last[name, 10]["tv"]) < 0.08
        assert float(last[name, -50]["accuracy"]) < 25
        assert re.search(f"{name}.* first loses over 1 point", printed)
    assert {"rounds.png", "sweep.png"} <= {path.name for path in OUT.iterdir()}


def test_an_interrupted_run_resumes_to_the_same_result(monkeypatch):
    words = ["--rounds", "2", "--snr", "-20", "--decoders", "joint+prior"]
    main([*words, "--out", "whole"])
    advance, rounds = Federation.advance, []

    def interrupted_once(self, state, uplink, use_prior):
        advance(self, state, uplink, use_prior)
        rounds.append(len(state.history))
        if len(rounds) == 4:
            raise KeyboardInterrupt

    monkeypatch.setattr(Federation, "advance", interrupted_once)
    with pytest.raises(SystemExit, match="same command"):
        main(words)
    main(words)
    assert rounds == [1, 2, 1, 2, 2]
    name = "joint+prior_-20dB_seed0.safetensors"
    torch.testing.assert_close(load_file(OUT / name), load_file(f"whole/{name}"), rtol=0, atol=0)

    with pytest.raises(SystemExit, match=r"other settings \(decoders\)"):
        main([*words, "--presets"])
    (OUT / name).write_bytes(b"half")
    with pytest.raises(SystemExit, match="damaged"):
        main(words)


def test_the_step_and_the_kept_errors_add_up_to_the_mean_update(federation):
    state = federation.start()
    federation.advance(state, None, use_prior=False)
    weights, clients = state.weights.clone(), federation.scheduled(1)
    owed = state.errors[clients]
    updates = model.local_updates(DIGITS, weights, federation.train[federation.shards[clients]])
    federation.advance(state, None, use_prior=False)
    settled = (owed - state.errors[clients]).mean(0).flatten()[: len(weights)]
    torch.testing.assert_close(state.weights - weights, updates.mean(0) + settled)


def test_the_centres_owe_nothing_to_the_clients(federation):
    states = federation.start(), federation.start()
    states[1].errors[: DIGITS.clients] += 1
    for state in states:
        federation.advance(state, None, use_prior=False)
    assert torch.equal(states[0].centres, states[1].centres)
    assert not torch.equal(states[0].messages, states[1].messages)


def test_a_prior_from_estimates_lowers_the_tv_where_few_centres_are_used(federation):
    uplink, record = Link("joint", -20).uplink(DIGITS), federation.start().record
    positions = federation.positions[federation.scheduled(0)]

    def send(seed, record):
        random = torch.Generator().manual_seed(seed)
        messages = torch.randint(8, (len(record), len(positions)), generator=random)
        heard = uplink(positions, messages, popularity(record), random)
        return tt.total_variation(true_type(messages, 32), heard.type), heard.activity

    learned = remembered(record, send(0, record)[1])
    gain = send(1, record)[0] - send(1, learned)[0]
    assert gain.mean() > 2 * gain.std() / len(gain) ** 0.5


@pytest.mark.parametrize("packed", [False, True])
def test_a_folder_gives_its_images_and_a_bad_file_is_named(packed):
    pixels = bytes(range(196)) * 8
    images = struct.pack(">4i", 2051, 2, 28, 28) + pixels
    files = {"images-idx3": images, "labels-idx1": struct.pack(">2i", 2049, 2) + b"\x09\x03"}
    for part in ("train", "t10k"):
        for name, raw in files.items():
            path = Path(f"{part}-{name}-ubyte{'.gz' * packed}")
            path.write_bytes(gzip.compress(raw) if packed else raw)
    train, _ = data.fashion_mnist(Path())
    assert train.labels.tolist() == [9, 3]
    assert ((train.pixels + 0.6) * 128).round().flatten().tolist() == list(pixels)
    with pytest.raises(SystemExit, match="too few"):
        main(["."])
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(SystemExit, match=path.name):
        main(["."])


def test_it_keeps_to_the_public_api():
    code = "".join(p.read_text(encoding="utf-8") for p in ROOT.glob("examples/federated/*.py"))
    assert not re.search(r"(from|import) tumatorch\.|\._[a-z]", code)
    members = re.findall(r"\btt\.(?:nn\.)?(\w+)|scenario\.(\w+_\w+)", code)
    manual = "".join(
        (ROOT / "docs" / page).read_text("utf-8") for page in ("api.md", "commands.md")
    )
    assert len(members) > 10
    assert [name for name in map("".join, members) if name not in manual] == []
