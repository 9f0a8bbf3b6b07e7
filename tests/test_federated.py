"""The federated-learning example, for a few rounds."""

import csv
import dataclasses
import gzip
import itertools
import re
import struct
from pathlib import Path

import pytest
import torch
from federated import data, model, pictures, tasks
from federated.__main__ import main, parse
from federated.authors import COUNTED, SENT, THRESHOLD, AuthorsFederation
from federated.curves import Link
from federated.federation import Federation
from federated.shortlist import ScheduledDecision
from federated.tasks import AUTHORS, DIGITS, FASHION_MNIST
from federated.uplink import SILENT, Heard, popularity, remembered, true_type
from safetensors.torch import load_file
from support import ROOT

import tumatorch as tt

pytestmark = pytest.mark.examples
OUT = Path("outputs/federated/digits")
# The authors' rules at the digits' size. The server aims for 12 of about 24 candidates.
TINY = dataclasses.replace(
    AUTHORS,
    **vars(DIGITS)
    | {"name": "authors", "clients": 40, "scenario": DIGITS.scenario.replace(max_multiplicity=12)},
    candidates=24,
    batch=16,
)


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
    for name in ("ep", "joint", "centralized", "amp_da"):
        assert float(last[name, 10]["accuracy"]) == pytest.approx(ideal, abs=6)
        assert 0 < float(last[name, 10]["tv"]) < 0.08
        assert float(last[name, -50]["accuracy"]) < ideal - 15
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


def test_the_scheduled_decision_is_the_posterior_over_all_ways_to_seat_the_clients():
    users, random = [3, 2], torch.Generator().manual_seed(0)
    scores = 3 * torch.randn(2, 4, 4, generator=random)
    exact = torch.zeros_like(scores)
    for zone, seats in itertools.product(range(2), itertools.product(range(4), repeat=4)):
        if sum(seats) == users[zone]:
            exact[zone, range(4), seats] += scores[zone, range(4), seats].sum().exp()
    verdict = ScheduledDecision(users)(scores[None], torch.zeros(2, 1, 4))
    torch.testing.assert_close(verdict.log_posterior[0].exp(), exact / exact.sum(-1, keepdim=True))


@pytest.mark.parametrize("task", [FASHION_MNIST, AUTHORS], ids=lambda task: task.name)
def test_a_shortlist_keeps_lone_clients_beside_a_popular_centre(task):
    random = torch.Generator().manual_seed(0)
    zones = torch.arange(9).repeat_interleave(torch.tensor(task.scenario.users))
    corners = torch.tensor(task.scenario.zone_outlines)[zones].aminmax(dim=1)
    positions = torch.lerp(*corners, torch.rand(100, 2, generator=random))
    messages, popular = torch.randint(128, (32, 100), generator=random).split([99, 1], 1)
    messages = torch.cat([messages.where(messages % 5 == 0, popular), popular], 1)
    heard = Link("ep", 10).uplink(task)(positions, messages, torch.zeros(32, 128), random)
    truth = true_type(messages, 128)
    assert torch.equal(heard.type > 0, truth > 0)
    assert torch.equal(heard.activity > 0.05, truth > 0)
    assert tt.total_variation(truth, heard.type).mean() < 0.06


def test_the_picture_shows_paired_differences_and_the_tv():
    ideal = torch.tensor([[[20.0, 0, 0], [60, 0, 0]], [[40, 0, 0], [90, 0, 0]]])
    heard = ideal + torch.tensor([[-1, 0.25, 0], [2, 0.5, 0]])
    figure = pictures.draw_rounds({Link(): ideal, Link("ep", 10): heard}, Path("rounds.png"))
    drawn = [axes.lines[0].get_ydata().tolist() for axes in figure.axes]
    assert drawn == [[30, 75], [-1, 2], [0.25, 0.5]]
    # The seeds differ by tens of points, but not in what the uplink changes: the band is empty.
    assert set(figure.axes[1].collections[0].get_paths()[0].vertices[:, 1]) == {-1, 2}


def test_a_slow_curve_must_be_asked_for():
    assert set(parse(["folder"]).decoders) == {"ep", "amp_da"}
    assert not parse(["folder", "--authors"]).decoders
    assert "ep" in parse(["folder", "--authors", "--sample", "4"]).decoders
    assert parse(["folder", "--authors", "--decoders", "joint"]).decoders == ["joint"]
    with pytest.raises(SystemExit):
        parse(["--authors"])


def authors(**changes):
    return AuthorsFederation(dataclasses.replace(TINY, **changes), *data.digits(), seed=7)


def test_the_authors_clients_hold_dirichlet_shares_and_stand_anywhere():
    federation = authors()
    labels = federation.train.labels
    assert sorted(torch.cat(federation.shards).tolist()) == list(range(len(labels)))
    counts = torch.stack([labels[shard].bincount(minlength=10) for shard in federation.shards])
    # Over its mean, a Dirichlet(2) share has a variance near 1/2. Rounding adds a little.
    assert float((counts / counts.double().mean(0)).var()) == pytest.approx(0.5, abs=0.1)
    # A schedule would keep every second client in one zone. Here they fill both.
    low, high = authors(clients=1000).positions[::2].aminmax(dim=0)
    assert [*low.tolist(), *high.tolist()] == pytest.approx([-100, -50, 100, 50], abs=3)


def test_without_dropout_and_on_whole_shards_sgd_is_gradient_descent(federation):
    weights, images = federation.start().weights, federation.train[federation.shards[:1]]
    exact = model.local_updates(TINY, weights, images)[0]

    def update(**changes):
        task = dataclasses.replace(TINY, **{"dropout": 0.0, "batch": 64} | changes)
        return model.stochastic_update(task, weights, images[0], torch.Generator().manual_seed(0))

    torch.testing.assert_close(update(), exact)
    for change in ({"dropout": 0.5}, {"batch": 8}):
        assert (update(**change) - exact).norm() > 0.1 * exact.norm()


def test_the_candidates_with_the_higher_loss_send():
    federation = authors(sharpness=1e6)
    state, candidates = federation.start(), federation.scheduled(0)
    shards = [federation.train[federation.shards[client]] for client in candidates]
    above = [model.loss(TINY, state.weights, own) > TINY.first_threshold for own in shards]
    federation.advance(state, None, use_prior=False)
    assert 0 < sum(above) < len(above)
    assert (state.messages[0] != SILENT).tolist() == above
    assert state.history[0, SENT] == state.history[0, COUNTED] == sum(above)
    assert not state.errors[candidates[~torch.tensor(above)]].any()


@pytest.mark.parametrize(("counted", "move"), [(2, -0.04), (17, 0.02), (500, 0.1)])
def test_the_threshold_follows_the_estimated_number_of_clients(counted, move):
    def miscounting(positions, messages, log_odds, generator):
        types, blocks = true_type(messages, 32), len(messages)
        return Heard(types, types, torch.zeros(blocks), torch.full((blocks,), counted))

    federation = authors()
    state = federation.start()
    for _ in range(2):
        federation.advance(state, miscounting, use_prior=False)
    assert state.history[:, THRESHOLD].tolist() == pytest.approx([2.32 + move, 2.32 + 2 * move])


@pytest.mark.parametrize("name", ["ep", "amp_da"])
def test_a_decoder_counts_far_more_or_fewer_clients_than_it_expects(name):
    federation, uplink = authors(), Link(name, 10).uplink(TINY)
    messages = torch.arange(20).repeat(8, 1) % 4
    messages[4:, 5:] = SILENT
    random = torch.Generator().manual_seed(0)
    heard = uplink(federation.positions[:20], messages, torch.zeros(8, 32), random)
    assert heard.clients.view(2, 4).double().mean(1).tolist() == pytest.approx([20, 5], rel=0.2)


def test_a_round_that_nobody_joins_only_lowers_the_threshold():
    federation = authors(first_threshold=10.0, threshold_gain=1.0)
    state = federation.start()
    federation.advance(state, None, use_prior=False)
    assert torch.equal(state.weights, federation.start().weights)
    federation.advance(state, Link("amp_da", 10).uplink(TINY), use_prior=False)
    assert state.history[:, THRESHOLD].tolist() == pytest.approx([9.9, 9.8])


def test_the_authors_setting_resumes_and_reports_its_clients(monkeypatch, capsys):
    monkeypatch.setattr(tasks, "AUTHORS", TINY)
    monkeypatch.setattr(data, "fashion_mnist", lambda folder: data.digits())
    words = [".", "--authors", "--decoders", "amp_da", "--rounds"]
    main([*words, "2", "--out", "whole"])
    for rounds in "12":
        main([*words, rounds, "--out", "resumed"])
    whole, resumed = (Path(out, "rounds.csv").read_text() for out in ("whole", "resumed"))
    assert whole == resumed
    last = list(csv.DictReader(whole.splitlines()))[1]
    main([*words, "2", "--out", "whole", "--sample", "2"])
    assert f"in which {float(last['clients']):.0f} clients sent" in capsys.readouterr().out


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
