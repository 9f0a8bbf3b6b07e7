import dataclasses
import math

import numpy as np
import pytest
import torch
from support import CAMPUS, DATA, QUICK, ROOT, arrays, relative_error, summary, table

from tumatorch import Scenario
from tumatorch.cli import launch, schema, usage
from tumatorch.decoders.config import PRESETS as DECODERS
from tumatorch.decoders.config import DecoderConfig
from tumatorch.runs.folders import flatten
from tumatorch.system.scenario_keys import PRESETS as SCENARIOS

REFERENCE = [
    f"input={DATA / 'reference.npz'}",
    *["scenario=as_written", "scenario.rows=2", "scenario.cols=3", "scenario.antennas=2"],
    *[
        "scenario.users=8",
        "scenario.active_messages=5",
        "decoder.iterations=6",
        "save_channels=true",
    ],
]


@pytest.mark.parametrize(
    ("precision", "channels", "posterior"), [(64, 1e-6, 1e-6), (32, 1e-4, 1e-3)]
)
def test_the_reference_case(cli, precision, channels, posterior):
    expected = arrays(DATA / "reference.npz")

    def errors(choice, name="expected_posterior"):
        assert "warning" not in cli(
            "decode", *REFERENCE, f"precision={precision}", choice, f"out={choice}"
        )
        estimate = arrays(f"{choice}/estimate.npz")
        assert estimate["type"].shape == (1, 24)
        pair = map(torch.tensor, (estimate["channels"][0], expected["expected_channels"]))
        return relative_error(*pair) / channels, abs(
            estimate["posterior"][0] - expected[name]
        ).max() / posterior

    assert max(errors("decoder=centralized")) < 1
    assert max(errors("decoder=learned")) < 1
    assert errors("decoder=distributed", "expected_distributed_posterior")[1] < 1
    assert min(errors("decoder.onsager=diagonal")) > 1


def test_evaluate_writes_a_summary_of_its_trials(cli):
    printed = cli("evaluate", *QUICK, "trials=6", "out=run")
    result, errors = summary("run"), [float(row["tv"]) for row in table("run/trials.csv")]
    assert result["trials"] == len(errors) == 6
    assert result["tv_mean"] == pytest.approx(np.mean(errors))
    assert result["tv_stderr"] == pytest.approx(np.std(errors, ddof=1) / math.sqrt(6))
    assert result["config"]["scenario"]["messages"] == 16
    assert {"versions", "device", "seconds_per_trial", "missed_mean", "false_mean"} < result.keys()
    assert "confidence interval" in printed
    assert "published" not in printed


def test_the_papers_setting_is_printed_beside_its_published_value(cli):
    assert "0.04008" in cli("evaluate", "scenario.messages=16", "trials=1", "trace_trials=0")


@pytest.mark.parametrize("decoder", ["centralized", "amp_da", "distributed_joint"])
def test_decoding_a_capture_equals_evaluating(cli, decoder):
    keys = [
        f"decoder={decoder}",
        *QUICK,
        "scenario=as_written",
        "scenario.phase_max=1",
        "scenario.snr_db=-22",
        "trials=5",
    ]
    cli("evaluate", *keys, "out=a")
    cli("simulate", *keys, "batch_size=2", "out=b")
    cli("decode", "input=b/capture.npz", f"decoder={decoder}", *QUICK[-2:], "out=b")
    assert summary("b")["tv_mean"] == summary("a")["tv_mean"] > 0
    assert summary("b")["config"]["scenario"]["max_multiplicity"] is None


@pytest.mark.usefixtures("blocks_folder")
def test_an_empty_estimate_scores_one_and_is_counted(cli):
    np.savez("silent.npz", **arrays("blocks/capture.npz") | {"received": np.zeros((7, 64, 26))})
    printed = cli("decode", "input=silent.npz", *QUICK[-2:], "trials=2", "out=run")
    assert "warning: received has none of the power" in printed
    assert (summary("run")["tv_mean"], summary("run")["empty_trials"]) == (1, 2)
    assert not arrays("run/estimate.npz")["type"].any()


def test_a_codebook_file_is_used_in_every_trial(cli):
    codebook = np.random.default_rng(0).choice([-1, 1], (48, 20)) / 48**0.5
    np.save("mine.npy", codebook)
    keys = [key for key in QUICK if "blocklength" not in key and ".messages" not in key]
    cli("simulate", *keys, "scenario.codebook=mine.npy", "out=run")
    np.testing.assert_allclose(arrays("run/capture.npz")["codebook"], codebook, rtol=1e-6)
    assert "scenario.codebook is 48 x 20" in cli(
        "evaluate", *QUICK, "scenario.codebook=mine.npy", fails=True
    )


@pytest.mark.integration
def test_the_example_deployment_runs_from_its_files_alone(cli, tmp_path):
    scenario = f"scenario={CAMPUS / 'scenario.yaml'}"
    cli("simulate", scenario, "trials=8", "out=blocks")
    cli("decode", "input=blocks/capture.npz", "decoder.iterations=4", "out=decoded")
    assert summary("decoded")["tv_mean"] < 0.3
    cli(
        "train",
        "input=blocks/capture.npz",
        "decoder.samples=50",
        "trainer.max_epochs=1",
        "out=trained",
    )
    cli("plot", "input=trained")
    assert {path.stem for path in tmp_path.glob("trained/*.png")} == {
        "training",
        "density",
        "popularity",
        "topology",
    }


def test_a_path_stays_text(cli, tmp_path):
    name = "Läufe (1), ${oc.env:HOME} it's"
    cli("simulate", *QUICK, f"out={name}")
    cli("decode", f"input={name}/capture.npz", *QUICK[-2:], f"out={name}/a=b")
    assert (tmp_path / name / "a=b" / "estimate.npz").exists()


@pytest.mark.parametrize(
    ("words", "named"),
    [
        ("evaluate scenario.snr=3", "Did you mean scenario.snr_db"),
        ("evaluate decoder=centralised", "Did you mean centralized"),
        ("evaluate trials=many", "trials"),
        ("evaluate trials=0", "trials is 0"),
        ("evaluate seed=-1", "seed is -1"),
        ("evaluate precision=16", "precision is 16"),
        ("evaluate scenario.users=5", "scenario.active_messages"),
        ("evaluate scenario.users=50", "scenario.max_multiplicity"),
        ("evaluate device=cuda:99", "device=cuda:99"),
        ("evaluate device=abacus", "device is"),
        ("evaluate seed=1,2", "Add -m"),
        ("evaluate nonsense", "key=value"),
        ("evaluate scenario.messages=10000000", "scenario.messages"),
        ("evaluate scenario.sites=gone.csv", "gone.csv does not exist"),
        ("evaluate checkpoint=gone.ckpt", "gone.ckpt does not exist"),
        ("evaluate decoder.density={_target_:gone.Prior}", "gone.Prior"),
        ("evaluate decoder.name=joint", "decoder=joint"),
        ("evaluate input=capture.npz", "use decode"),
        ("evaluate snr_db=3", "Did you mean scenario.snr_db"),
        ("evaluate --trials=3", "no dashes"),
        ("evaluate -precision=64", "no dashes"),
        ("decode", "input is not set"),
        ("decode input=gone.npz", "gone.npz does not exist"),
        ("train decoder=centralized", "nothing to train"),
        ("train decoder.trainable=[densty]", "Did you mean density"),
        ("predict decoder=joint", "centralized"),
        ("reproduce figure=6", "3, 4, 5"),
        ("plot input=.", "no results"),
        ("evalute", "Did you mean evaluate"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_nothing(cli, tmp_path, words, named):
    message = cli(*words.split(), fails=True)
    assert named in message
    assert len(message.splitlines()) == 1
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("command", usage.COMMANDS)
def test_help_has_examples(cli, command):
    assert f"Examples:\n  tumatorch {command}" in cli(command, "--help")


def test_a_value_in_place_of_a_tables_columns_is_refused_by_its_key(cli):
    assert "columns.sites" in cli("evaluate", "columns.sites=x", fails=True)


def test_hydras_option_for_help_is_still_taken(cli):
    assert cli("evaluate", "--hydra-help") == cli("evaluate", "--help")


@pytest.mark.parametrize("group", ["scenario", "decoder"])
def test_help_lists_every_preset_in_the_folder(cli, group):
    (line,) = (line for line in cli("--help").splitlines() if line.startswith(f"  {group}="))
    files = (ROOT / "tumatorch" / "conf" / group).glob("*.yaml")
    assert {file.stem for file in files} <= set(line.replace(",", " ").split())


def test_a_sweep_shows_the_keys_of_its_first_job_and_runs_none(cli, tmp_path):
    assert "\nseed: 3\n" in cli("evaluate", "-m", "seed=3,4", "--cfg", "job")
    assert cli("evaluate", "-m", "seed=3,4", "-p", "seed") == "3\n"
    assert not list(tmp_path.iterdir())


def test_the_yaml_presets_are_the_librarys():
    for name in SCENARIOS:
        assert Scenario(**launch.compose([f"scenario={name}"]).scenario) == Scenario.named(name)
    for name in DECODERS:
        assert DecoderConfig(**launch.compose([f"decoder={name}"]).decoder) == DecoderConfig.named(
            name
        )


def test_the_manual_has_every_key():
    manual = "".join(
        (ROOT / "docs" / page).read_text(encoding="utf-8")
        for page in ("commands.md", "training.md")
    )
    assert [
        key
        for key in flatten(dataclasses.asdict(schema.Config()))
        if f"`{key.split('.')[-1]}`" not in manual
    ] == []


def test_a_files_keys_override_a_captures_even_at_their_defaults(cli, tmp_path):
    cli("simulate", *QUICK, "scenario=as_written", "out=.")
    (tmp_path / "mine.yaml").write_text("snr_db: -30")
    cli("decode", "input=capture.npz", "scenario=mine.yaml", *QUICK[-2:], "trials=2", "out=run")
    scenario = summary("run")["config"]["scenario"]
    assert (scenario["snr_db"], scenario["margin"], summary("run")["trials"]) == (-30, 0, 2)


def test_a_file_that_extends_a_flat_preset_leaves_a_slot_its_grid(cli, tmp_path):
    cli("simulate", *QUICK, "scenario.subcarriers=16", "trials=1", "out=.")
    (tmp_path / "mine.yaml").write_text("defaults: [as_written]")
    printed = cli("decode", "input=capture.npz", "scenario=mine.yaml", *QUICK[-2:], "out=run")
    scenario = summary("run")["config"]["scenario"]
    assert (scenario["subcarriers"], scenario["margin"]) == (16, 0)
    assert "ignored" not in printed


def test_a_capture_may_take_its_codebook_from_another_file(cli):
    cli("simulate", *QUICK, "trials=1", "out=whole")
    content = arrays("whole/capture.npz")
    np.save("codebook.npy", content.pop("codebook"))
    np.savez("signal.npz", **content)
    cli("decode", "input=whole/capture.npz", *QUICK[-2:], "out=whole")
    cli("decode", "input=signal.npz", "scenario.codebook=codebook.npy", *QUICK[-2:], "out=parts")
    np.testing.assert_array_equal(
        *(arrays(f"{name}/estimate.npz")["posterior"] for name in ("whole", "parts"))
    )


def test_an_edited_scenario_file_gets_a_new_default_folder(cli, tmp_path):
    for margin in (1, 2):
        (tmp_path / "mine.yaml").write_text(f"margin: {margin}")
        cli("evaluate", "scenario=mine.yaml", *QUICK, "trials=1")
    assert len(list(tmp_path.glob("outputs/*/summary.json"))) == 2
