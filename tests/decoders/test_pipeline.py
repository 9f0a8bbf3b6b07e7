"""The front end and the checks are parts like any other, and their findings reach every file."""

import copy
import functools
import threading
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from own_parts import Attenuator, Loud
from support import QUICK, arrays, small, summary, table
from torch import nn

import tumatorch as tt

BLOCKS = tt.simulate(small(), 4)
SIGNALS = BLOCKS.received, BLOCKS.codebook
LOUD = "decoder.checks=[auto,{_target_:own_parts.Loud,trial_power:0}]"


def quick(name="centralized", scenario=None, **settings):
    return tt.build_decoder(scenario or small(), name, samples=30, iterations=3, **settings)


def test_a_front_end_changes_what_the_layers_see_and_reports_it():
    decoder = quick(front_end=[Attenuator(4.0), "auto"])
    with pytest.warns(tt.TumaWarning, match="was attenuated"):
        estimate = decoder(4 * BLOCKS.received, BLOCKS.codebook)
    torch.testing.assert_close(estimate.posterior, quick()(*SIGNALS).posterior)
    assert estimate.findings["attenuated"].flagged.all()
    assert estimate.flagged.all()


@pytest.mark.parametrize("name", ["centralized", "amp_da"])
def test_none_leaves_the_bare_decoder(name):
    bare, whole = quick(name, front_end="none", checks="none"), quick(name)
    blocks = tt.simulate(small(), 4, uplink=bare.uplink)
    assert (len(bare.front_end), len(bare.checks)) == (0, 0)
    clean = [one(blocks.received, blocks.codebook).log_posterior for one in (bare, whole)]
    assert torch.equal(*clean)
    assert not bare(blocks.received + 5, blocks.codebook).findings
    with pytest.warns(tt.TumaWarning, match="DC offset"):
        assert whole(blocks.received + 5, blocks.codebook).findings["dc_offset"].flagged.all()


@pytest.mark.filterwarnings("ignore:The codewords")
@pytest.mark.parametrize("container", [list, nn.Sequential])
def test_a_stage_that_makes_a_new_measurement_loses_nothing(container):
    class Anew(nn.Module):
        def forward(self, measurement):
            return tt.nn.Measurement(measurement.received, measurement.codebook, measurement.noise)

    blocks = tt.simulate(
        small(), 2, codebook=BLOCKS.codebook.matrix[0] * torch.linspace(0.3, 3, 32)
    )
    decoder = quick()
    expected = decoder(blocks.received, blocks.codebook)
    if container is list:
        decoder.front_end.append(Anew())
    else:
        decoder.front_end = nn.Sequential(*decoder.front_end, Anew())
    assert decoder(blocks.received, blocks.codebook) == expected


def test_layers_read_the_noise_that_a_front_end_measured():
    class Noisier(nn.Module):
        def forward(self, measurement):
            return measurement.replace(noise=4 * measurement.noise)

    class Watching(tt.nn.EPLayer):
        def forward(self, state, *arguments):
            seen.append((state.measurement.noise, self.noise_variance))
            return super().forward(state, *arguments)

    seen, scenario = [], small(codeword_energy=2)
    noisy = scenario.replace(snr_db=scenario.snr_db - 10 * np.log10(4))
    blocks = tt.simulate(noisy, 2)
    told = quick("ep", noisy, fine_samples=None)(blocks.received, blocks.codebook)
    decoder = quick("ep", scenario, fine_samples=None, layer=Watching, front_end=Noisier)
    torch.testing.assert_close(decoder(blocks.received, blocks.codebook).noise, told.noise)
    torch.testing.assert_close(seen[0][0], torch.full((2, 13), noisy.noise_variance / 2))
    assert seen[0][1] == pytest.approx(noisy.noise_variance / 2)


@pytest.mark.filterwarnings("ignore:The codewords")
def test_trials_that_whitening_leaves_with_other_ranks_decode_as_they_do_alone():
    matrices = BLOCKS.codebook.matrix[:3].clone()
    matrices[1] += 0.3
    blocks, decoder = tt.simulate(small(), 3, codebook=matrices), quick()
    together = decoder(blocks.received, blocks.codebook)
    assert together.findings["awkward_codebook"].flagged.tolist() == [False, True, False]
    for trial, alone in enumerate(blocks):
        expected = decoder(alone.received, alone.codebook)
        torch.testing.assert_close(together.channels[trial], expected.channels[0])


@pytest.mark.filterwarnings("ignore::tumatorch.TumaWarning")
@pytest.mark.parametrize("by", ["key", "append"])
def test_a_front_end_and_a_check_are_saved_and_trained(by, tmp_path):
    keys = {"front_end": ["auto", Attenuator], "checks": ["auto", Loud]}
    decoder = quick(**keys) if by == "key" else quick()
    if by == "append":
        decoder.front_end.append(Attenuator()), decoder.checks.append(Loud())
    tt.loss(decoder, BLOCKS).backward()
    torch.optim.SGD(decoder.parameters(), 0.01).step()
    assert decoder.front_end[-1].factor != 1
    tt.save_decoder(decoder, path := tmp_path / "saved.ckpt")
    with pytest.raises(tt.CheckpointError, match=r"Loud as decoder\.checks"):
        tt.load_decoder(path, front_end=Attenuator)
    with torch.no_grad():
        for given in (keys, {"front_end": Attenuator, "checks": Loud}):
            assert tt.load_decoder(path, **given)(*SIGNALS) == decoder(*SIGNALS)
    assert not len(tt.load_decoder(path, front_end=Attenuator, checks="none").checks)


def test_a_removed_stage_stays_removed_in_a_checkpoint(tmp_path):
    decoder = quick("amp_da", checks="none")
    del decoder.front_end[:-1]
    tt.save_decoder(decoder, tmp_path / "saved.ckpt")
    loaded = tt.load_decoder(tmp_path / "saved.ckpt")
    assert ([*map(type, loaded.front_end)], len(loaded.checks)) == ([tt.nn.Whitening], 0)


class Doubtful(tt.MultisourceDecoder):
    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.doubt = nn.Parameter(torch.tensor(0.0))

    def forward(self, received, codebook):
        return super().forward(received, codebook, self.doubt.expand(2, 16))


def test_a_subclass_of_a_decoder_is_saved_and_given_again(tmp_path):
    stock = quick()
    parts = small(), stock.prior, stock.network, stock.fusion, stock.decision
    decoder = Doubtful(*parts).requires_grad_(False)
    decoder.doubt -= 3
    tt.save_decoder(decoder, path := tmp_path / "saved.ckpt")
    with pytest.raises(tt.CheckpointError, match=r"Doubtful.*decoder="):
        tt.load_decoder(path)
    for given in (Doubtful, Doubtful(*parts).requires_grad_(False)):
        assert tt.load_decoder(path, decoder=given)(*SIGNALS) == decoder(*SIGNALS)


@pytest.mark.parametrize(
    ("key", "part"),
    [
        ("decision", nn.Linear(1, 1)),
        ("fusion", tt.nn.MAPDecision()),
        ("network", tt.nn.AMPLayer(tt.PosteriorMeanDenoiser(), 2)),
        ("front_end", nn.Sequential(Loud())),
        ("front_end", nn.Linear(1, 1)),
        ("checks", nn.ModuleList([Attenuator()])),
        ("checks", nn.ModuleList([tt.nn.MAPDecision()])),
    ],
)
def test_an_assigned_module_of_the_wrong_kind_is_named(key, part):
    setattr(decoder := quick(), key, part)
    with pytest.raises(tt.ConfigError, match=rf"decoder\.{key} is a"):
        decoder(*SIGNALS)


@pytest.mark.parametrize(
    ("result", "cause"),
    [
        (torch.ones(4, dtype=torch.bool), "Return a tt.Finding"),
        (tt.Finding("loud", torch.ones(4), ""), "a boolean for each trial"),
        (tt.Finding("loud", torch.tensor(True), ""), "a boolean for each trial"),
        (tt.Finding("../loud", torch.ones(4, dtype=torch.bool), ""), "only letters"),
        (tt.Finding("tv", torch.ones(4, dtype=torch.bool), ""), "Rename it"),
    ],
)
def test_a_malformed_finding_is_refused(result, cause):
    class Careless(nn.Module):
        def forward(self, measurement, estimate):
            return result

    with pytest.raises(tt.ConfigError, match=cause):
        tt.evaluate(quick(checks=Careless), trials=4)


def test_a_checks_column_reaches_a_sweep_and_a_repeat_warns_again(cli):
    words = ["evaluate", "-m", *QUICK, LOUD, "seed=0,1", "trials=3", "trace_trials=0", "out=sweep"]
    for printed in (cli(*words), cli(*words)):
        assert "warning: A block is too loud" in printed
        assert ", 3 loud" in printed
    rows = table("sweep/table.csv")
    assert [(row["loud_trials"], row["flagged_trials"]) for row in rows] == [("3", "3")] * 2
    assert {(row["loud"], row["varying"]) for row in table("sweep/seed=0/trials.csv")} == {
        ("1", "0")
    }
    expected = [{"name": "loud", "share": 1.0, "message": "A block is too loud."}]
    assert summary("sweep/seed=0")["findings"] == expected


def test_a_killed_run_keeps_the_message_of_its_earlier_trials(cli):
    words = ["evaluate", *QUICK, LOUD, "trials=2", "trace_trials=0", "out=run"]
    cli(*words)
    Path("run/summary.json").unlink()
    assert "A block is too loud" in cli(*words)


def test_a_conjugated_capture_is_named_in_every_file_and_on_a_repeat(cli):
    blocks = tt.simulate(small(snr_db=0), 4)
    np.savez("swapped.npz", Y=blocks.received.conj().numpy(force=True), C=blocks.codebook.matrix)
    words = ["decode", *QUICK, "scenario.snr_db=0", "input=swapped.npz", "out=run"]
    for printed in (cli(*words), cli(*words)):
        assert printed.count("warning:") == printed.count("is conjugated, as") == 1
    assert [finding["name"] for finding in summary("run")["findings"]] == ["conjugated"]
    stored = arrays("run/estimate.npz")
    assert stored["conjugated"].all()
    assert stored["flagged"].all()


def test_a_finding_that_only_later_batches_report_is_zero_before(cli):
    blocks = tt.simulate(small(), 4)
    received = blocks.received * torch.tensor([1, 1, 4, 1])[:, None, None]
    np.savez("capture.npz", Y=received, C=blocks.codebook.matrix)
    limit = 4 * float(blocks.received.abs().square().mean())
    stage = f"decoder.front_end={{_target_:own_parts.Sometimes,limit:{limit}}}"
    cli("decode", *QUICK, stage, "input=capture.npz", "batch_size=1", "out=run")
    assert arrays("run/estimate.npz")["sometimes"].tolist() == [False, False, True, False]


SLOT = small(subcarriers=24, blocklength=192, delay_spread_ns=400, snr_db=0)


class Unchanged(tt.nn.AMPLayer):
    pass


class Inline(tt.nn.AMPLayer):
    def forward(self, state, received, codebook, atoms, index=0):
        noise = self.noise_level(state.residual, index)
        effective = codebook.correlate(state.residual) + state.channels
        denoised = self.denoise(effective, noise, atoms, index)
        residual = received - codebook.superpose(denoised.mean)
        residual = residual + self.onsager(state.residual, denoised.jacobian, index)
        return tt.nn.AMPState(denoised.mean, residual, effective, noise, denoised.posterior)


class ByAnotherMethod(tt.nn.AMPLayer):
    def forward(self, *arguments):
        return self.iterate(*arguments)

    iterate = Inline.forward


@pytest.mark.parametrize("scenario", [small(snr_db=0), SLOT], ids=["flat", "slot"])
@pytest.mark.parametrize("offset", [0, 0.3], ids=["gaussian", "awkward"])
@torch.no_grad()
def test_every_spelling_of_the_papers_layer_gives_one_result(scenario, offset):
    matrix = tt.simulate(scenario).codebook.matrix[0] + offset * scenario.blocklength**-0.5 * 8
    blocks = tt.simulate(scenario, 2, codebook=matrix)

    def decoded(layer):
        decoder = tt.build_decoder(scenario, layer=layer, samples=30, iterations=10)
        with warnings.catch_warnings(record=True, action="always") as caught:
            estimate = decoder(blocks.received, blocks.codebook)
        return estimate, any("needs_gaussian_codebook" in str(one.message) for one in caught)

    papers, unchanged, inline, indirect = map(
        decoded, (tt.nn.AMPLayer, Unchanged, Inline, ByAnotherMethod)
    )
    assert unchanged == papers
    assert inline[0].channels.equal(indirect[0].channels)
    assert (papers[1], inline[1], indirect[1]) == (False, bool(offset), bool(offset))
    assert inline[0].noise.shape == papers[0].noise.shape
    torch.testing.assert_close(inline[0].posterior, papers[0].posterior, atol=1e-3, rtol=0)


@pytest.mark.parametrize("states", [False, True])
def test_only_a_layer_that_says_so_is_tied_to_its_codebook(states):
    class Hidden(tt.nn.AMPLayer):
        needs_fixed_codebook = states

        def __init__(self, *arguments):
            super().__init__(*arguments)
            self.weight = nn.Parameter(torch.zeros(64))  # As many as the blocklength.

        def noise_level(self, residual, index):
            return self.weight.mean().exp() * super().noise_level(residual, index)

    decoder = quick(layer=Hidden)
    tt.loss(decoder, tt.simulate(small(), 2, codebook=BLOCKS.codebook.matrix[0])).backward()
    assert (decoder.codebook is not None) == states


@pytest.mark.filterwarnings("ignore::tumatorch.TumaWarning")
@pytest.mark.parametrize("name", ["centralized", "ep", "lamp"])
def test_no_call_and_no_evaluation_writes_to_a_module(name, monkeypatch):
    decoder, written = quick(name, SLOT), []
    blocks = tt.simulate(SLOT, 2, codebook=tt.simulate(SLOT).codebook.matrix[0] + 0.1)
    own, write = {*map(id, decoder.modules())}, nn.Module.__setattr__

    def watched(module, name, value):
        written.extend([name] * (id(module) in own and name != "training"))
        write(module, name, value)

    monkeypatch.setattr(nn.Module, "__setattr__", watched)
    decoder(blocks.received, blocks.codebook)
    tt.evaluate(decoder, SLOT.replace(snr_db=-9, users=6), trials=1)
    assert written == []


@pytest.mark.filterwarnings("ignore::tumatorch.TumaWarning")
def test_two_threads_share_a_decoder_at_different_snrs():
    class Meeting(tt.nn.AMPLayer):
        def noise_level(self, residual, index):
            meet()  # Both threads are now inside a call.
            return super().noise_level(residual, index).clamp(min=3 * self.noise_variance)

    def run(snr_db):
        found[snr_db] = tt.evaluate(decoder, small(snr_db=snr_db), trials=2).trials

    decoder, found, meet = quick(layer=Meeting), {}, lambda: None
    run(-25), run(0)
    alone, meet = copy.deepcopy(found), functools.partial(threading.Barrier(2).wait, 20)
    found.clear()
    threads = [threading.Thread(target=run, args=[snr_db]) for snr_db in alone]
    for action in (threading.Thread.start, threading.Thread.join):
        for thread in threads:
            action(thread)
    assert found == alone


@pytest.mark.parametrize(
    ("key", "constructor", "expected"),
    [
        ("density", lambda world=None: [world.messages], [16]),
        ("density", lambda scenario, features=3: [features], [3]),
        ("density", lambda zones, *, blocklength: [zones, blocklength], [2, 64]),
        ("density", lambda: [], []),
        ("decision", lambda anything, users=None, heat=2: [anything.messages, users], [16, (5, 5)]),
        ("decision", lambda heat=2: [heat], [2]),
        ("checks", lambda antennas: [antennas], [2]),
    ],
)
def test_a_constructor_gets_what_it_asks_for(key, constructor, expected):
    class Built(Exception):
        pass

    @functools.wraps(constructor)
    def source(*arguments, **options):
        raise Built(constructor(*arguments, **options))

    with pytest.raises(Built) as built:
        quick(**{key: source})
    assert built.value.args == (expected,)


def test_an_argument_that_nothing_gives_is_named():
    with pytest.raises(tt.ConfigError, match=r"decoder\.checks .* its argument limit"):
        quick(checks=lambda scenario, limit: Loud())
