"""Two models of GPU may draw different blocks, so their trials are not paired."""

import pytest
from support import QUICK, small

import tumatorch as tt
from tumatorch.decoders.config import DecoderConfig
from tumatorch.devices import resolve_device
from tumatorch.evaluation.setup import Setup
from tumatorch.evaluation.tables import collect
from tumatorch.evaluation.trials import Plan, run_trials

pytestmark = pytest.mark.filterwarnings("ignore::tumatorch.TumaWarning")


@pytest.fixture
def run(cuda, tmp_path):
    def on(model, folder, iterations, trials, **shard):
        cuda.model = model
        decoder = DecoderConfig(samples=10, iterations=iterations)
        setup = Setup(small(), decoder, device=resolve_device("cuda"))
        plan = Plan(trials, trace_trials=0, **shard)
        return run_trials(setup, plan, tmp_path / folder)

    return on


def paired_trials(folder):
    return [row["trials"] for row in collect(folder).paired()]


def test_runs_on_two_models_are_not_paired_and_that_is_said(run, tmp_path):
    run("A", "first", 1, 2)
    run("A", "second", 2, 2)
    assert (paired_trials(tmp_path), collect(tmp_path).gaps) == ([2], [])
    run("B", "third", 3, 2)
    assert paired_trials(tmp_path) == [2]
    assert "several models of GPU (A, B)" in collect(tmp_path).gaps[0]


@pytest.mark.parametrize("from_an_earlier_release", [False, True])
def test_a_run_resumes_on_another_model_and_pairs_what_it_can(
    run, tmp_path, from_an_earlier_release
):
    run("A", "first", 1, 5)
    run("A", "second", 2, 2)
    if from_an_earlier_release:
        (tmp_path / "first/gpus.json").unlink()
        (tmp_path / "second/gpus.json").unlink()
    assert run("B", "second", 2, 4)["resumed_trials"] == 2
    assert paired_trials(tmp_path) == [2]
    run("A", "second", 2, 5)
    assert paired_trials(tmp_path) == [3]


def test_shards_on_two_models_merge(run, tmp_path):
    run("A", "whole", 1, 4)
    for shard, model in enumerate("AB"):
        run(model, f"shard{shard}", 2, 4, shard=shard, shards=2)
    assert [row["trials"] for row in collect(tmp_path).table()] == [4, 4]
    assert paired_trials(tmp_path) == [2]


def test_a_damaged_record_is_a_gap(run, tmp_path):
    run("A", "first", 1, 2)
    (tmp_path / "first/gpus.json").write_text("{")
    assert "gpus.json" in collect(tmp_path).gaps[0]


@pytest.mark.integration
def test_a_sweep_says_why_a_pair_is_missing(cuda, cli):
    words = ["evaluate", "-m", *QUICK, "trials=2", "trace_trials=0", "out=sweep"]
    assert "paired:" in cli(*words, "decoder.seed=0,1")
    cuda.model = "Another"
    printed = cli(*words, "decoder.seed=0,1,2")
    assert printed.count("paired:") == 1
    assert "several models of GPU" in printed


def test_compare_refuses_two_models(cuda):
    decoder = tt.build_decoder(small(), samples=10, iterations=1, device="cuda")
    first = tt.evaluate(decoder, trials=2)
    assert tt.compare(first, tt.evaluate(decoder, trials=2)).trials == 2
    cuda.model = "Another"
    with pytest.raises(tt.ConfigError, match="model of GPU"):
        tt.compare(first, tt.evaluate(decoder, trials=2))
