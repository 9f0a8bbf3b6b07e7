"""Paired differences, the channel NMSE, the ROC and the SNR for a target TV."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from support import DATA, QUICK, arrays, small, summary, table

import tumatorch as tt
from tumatorch.evaluation.measures import channel_terms, ratio
from tumatorch.evaluation.target import find_target

pytestmark = pytest.mark.filterwarnings("ignore::tumatorch.TumaWarning")


def quick(name="centralized", **keys):
    return tt.build_decoder(small(), name, samples=30, iterations=3, **keys)


def decibels(estimate, truth):
    return 10 * np.log10(
        float((estimate - truth).abs().square().sum() / truth.abs().square().sum())
    )


def numbers(path):
    return [{key: float(cell) for key, cell in row.items()} for row in table(path)]


@pytest.mark.usefixtures("png_only")
def test_compare_is_the_mean_difference_on_shared_trials_as_in_a_sweep(cli):
    first, second = tt.evaluate(quick(), trials=12), tt.evaluate(quick("distributed"), trials=15)
    found, differences = tt.compare(first, second), second.tv[:12] - first.tv
    assert found.mean == pytest.approx(differences.mean().item()) != 0
    assert found.stderr == pytest.approx(differences.std().item() / 12**0.5)
    cli("evaluate", "-m", *QUICK, "decoder=centralized,distributed", "trials=12", "out=sweep")
    (row,) = table("sweep/paired.csv")
    for part in ("mean", "stderr", "low", "high"):
        assert getattr(found, part) == pytest.approx(float(row[f"difference_{part}"]))
    cli("plot", "input=sweep")
    assert {path.stem for path in Path("sweep").glob("*.png")} == {"tv", "paired", "nmse", "roc"}


def test_compare_refuses_other_blocks_but_not_another_precision():
    decoder, codebook = quick(), tt.simulate(small()).codebook.matrix[0]
    first = tt.evaluate(decoder, trials=2, codebook=codebook)
    others = {
        "seed": (decoder, {"seed": 1}),
        "scenario.snr_db": (decoder, {"scenario": small(snr_db=0)}),
        "uplink": (tt.build_decoder(small(), "amp_da"), {}),
    }
    for key, (other, keys) in others.items():
        with pytest.raises(tt.ConfigError, match=f"same blocks: they differ in {key}"):
            tt.compare(first, tt.evaluate(other, trials=2, **{"codebook": codebook} | keys))
    double = tt.evaluate(quick(dtype=torch.float64), trials=1, codebook=codebook)
    assert tt.compare(first, double) == tt.Comparison(0, None, None, None, 1)


@pytest.mark.parametrize("name", ["centralized", "distributed"])
def test_the_nmse_is_summed_errors_over_summed_energies_at_every_layer(cli, name):
    blocks = tt.simulate(small(), 4)
    estimate = quick(name)(blocks.received, blocks.codebook, trace=True)
    expected = [decibels(layer.channels, blocks.channels) for layer in estimate.layers]
    cli("evaluate", *QUICK, f"decoder={name}", "trials=4", "trace_trials=4", "out=run")
    assert summary("run")["channel_nmse_db"] == pytest.approx(expected[-1], abs=0.01)
    assert arrays("run/trace.npz")["channel_nmse_db"] == pytest.approx(expected, abs=0.01)
    assert expected[-1] < -5


def test_a_ratios_standard_error_is_the_jackknifes():
    below, factor = np.random.default_rng(0).uniform(0.5, 3, (2, 500))
    above = below * factor
    left_out = (above.sum() - above) / (below.sum() - below)
    found = ratio([{"a": a, "b": b} for a, b in zip(above, below, strict=True)], "a", "b")
    assert found == pytest.approx((above.sum() / below.sum(), left_out.std() * 499**0.5), rel=0.01)


def test_there_is_no_nmse_without_channels_and_a_runaway_counts_as_zero():
    class Silent(torch.nn.Module):
        def forward(self, received, codebook):
            return torch.zeros(len(received), 2, 16)

    for decoder in (Silent(), tt.build_decoder(small(), "amp_da")):
        assert "channel_nmse_db" not in tt.evaluate(decoder, small(), trials=2).summary
    blocks = tt.simulate(small())
    estimate = quick()(blocks.received, blocks.codebook)
    terms = channel_terms(estimate.replace(channels=estimate.channels / 0), blocks, "fading")
    assert terms["channel_error"] == terms["channel_energy"] > 0


def test_the_roc_counts_codewords_on_each_side_of_the_threshold():
    decoder, blocks = quick(dtype=torch.float64), tt.simulate(small(), 6, dtype=torch.float64)
    active = 1 - decoder(blocks.received, blocks.codebook).posterior[..., 0]
    sent, curve = blocks.multiplicities > 0, tt.evaluate(decoder, trials=6).roc
    for line in curve:
        missed, false = active[sent] <= line["threshold"], active[~sent] > line["threshold"]
        assert line["missed_rate"] == pytest.approx(missed.double().mean().item())
        assert line["false_rate"] == pytest.approx(false.double().mean().item())
        assert line["false_mean"] == pytest.approx(false.sum().item() / 6)
    assert curve[0]["false_rate"] > 0 < curve[-1]["missed_rate"]


def test_the_measures_survive_more_trials_and_shards(cli):
    whole, words = tt.evaluate(quick(), trials=6), [*QUICK, "trace_trials=0"]
    for trials in (2, 6):
        cli("evaluate", *words, f"trials={trials}", "out=grown")
    cli("evaluate", "-m", *words, "trials=6", "shards=2", "shard=0,1", "out=sharded")
    for folder in ("grown", "sharded"):
        assert numbers(f"{folder}/roc.csv") == [pytest.approx(line) for line in whole.roc]
    for key in ("channel_nmse_db", "channel_nmse_stderr_db"):
        found = [summary("grown")[key], float(table("sharded/table.csv")[0][key])]
        assert found == pytest.approx([whole.summary[key]] * 2, abs=0.01)


def test_an_earlier_releases_trials_are_left_out_of_the_measures(cli):
    shutil.copytree(DATA / "format2" / "run", "run")
    printed = cli("evaluate", *QUICK, "device=cpu", "trials=5", "out=run")
    assert "in the 2 trials that recorded it" in printed
    assert {row["trials"] for row in table("run/roc.csv")} == {"2"}


def search(curve, tv, start):
    tried = []

    def run(snr_db):
        tried.append(snr_db)
        ends = {"tv_low": 0.9 * curve(snr_db), "tv_high": 1.1 * curve(snr_db)}
        return ends | {"tv_mean": curve(snr_db), "tv_stderr": 0.1, "trials": 9, "error_trials": 9}

    target = find_target(tv, start, run(start), run)
    assert sorted(set(tried)) == sorted(tried) == [point["snr_db"] for point in target.points]
    assert max(map(abs, tried)) <= 100
    return target


@pytest.mark.parametrize("start", [-30, -4.5, -4, 25])
def test_the_search_inverts_a_known_curve_and_its_interval(start):
    target = search(lambda snr_db: 0.03 * 10 ** (-snr_db / 20), 0.05, start)
    expected = [20 * np.log10(0.03 * factor / 0.05) for factor in (0.9, 1, 1.1)]
    assert [target.low, target.snr_db, target.high] == pytest.approx(expected, abs=0.02)


def test_the_search_says_when_the_tv_does_not_cross():
    def floored(snr_db):
        return 0.1 + 0.5 / (1 + 10 ** (snr_db / 10))

    for tv, start, words in ((0.05, 70, "never reached.*floor"), (0.9, 0, "at every SNR")):
        target = search(floored, tv, start)
        assert (target.snr_db, target.low, target.high) == (None, None, None)
        assert all(part in str(target) for part in words.split(".*"))
    assert "to open; more trials" in str(search(floored, 0.105, 0))


@pytest.mark.usefixtures("png_only")
def test_a_target_is_the_same_from_python_and_resumes(cli, monkeypatch):
    target = tt.evaluate(quick(), trials=10, target_tv=0.25).target
    there = tt.evaluate(quick(), small(snr_db=target.snr_db), trials=10)
    assert there.tv_mean == pytest.approx(0.25, abs=0.03)
    assert target.low < target.snr_db < target.high
    words = ["evaluate", *QUICK, "trials=10", "target_tv=0.25", "out=run"]
    assert str(target) in cli(*words)
    monkeypatch.setattr("tumatorch.evaluation.trials.run_batch", lambda *_, **__: 1 / 0)
    assert str(target) in cli(*words)
    printed = cli("plot", "input=run")
    assert "target.png" in printed
    assert "warning" not in printed
    assert float(table("run/target.csv")[0]["snr_db"]) == pytest.approx(target.snr_db)


def test_a_target_out_of_reach_warns_and_a_senseless_one_is_refused(cli):
    with pytest.warns(tt.TumaWarning, match="never reached"):
        assert tt.evaluate(quick(), trials=4, target_tv=1e-6).target.snr_db is None
    assert "above 0 and below 1" in cli("evaluate", *QUICK, "target_tv=0", fails=True)
    assert "in one job" in cli("evaluate", *QUICK, "target_tv=0.1", "shards=2", fails=True)


def test_a_rows_trial_is_an_integer():
    result = tt.evaluate(tt.build_decoder(small(), samples=5, iterations=1), trials=2)
    assert [type(row["trial"]) for row in result.trials] == [int, int]
