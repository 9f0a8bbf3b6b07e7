import dataclasses
import json
import shutil

import pytest
from support import DATA, QUICK, table

from tumatorch.cli import launch, schema
from tumatorch.compat import keys as old_keys
from tumatorch.decoders.checkpoints import Checkpoint
from tumatorch.runs import folders, trial_table
from tumatorch.system.captures import Capture

FORMAT1 = DATA / "format1"
FORMAT1_TRAINER = (
    *("max_epochs", "max_minutes", "patience", "blocks_per_epoch", "validation_blocks"),
    *("batch_size", "learning_rate", "decay", "loss", "through_layers"),
    *("gradient_checkpointing", "devices"),
)


@pytest.fixture
def run(tmp_path):
    return shutil.copytree(FORMAT1 / "run", tmp_path / "run")


def test_every_key_that_format_1_lacks_is_in_the_table():
    stored = json.loads((FORMAT1 / "run" / "run.json").read_text())["commands"]["evaluate"]
    known = folders.flatten(stored | {"trainer": dict.fromkeys(FORMAT1_TRAINER)})
    keys = folders.flatten(dataclasses.asdict(schema.Config()))
    grouped = {key for key in keys if key.startswith(("scenario.", "decoder.", "trainer."))}
    assert grouped - known.keys() - old_keys.ADDED_KEYS.keys() == set()


def test_a_stored_run_resumes_only_with_an_added_key_at_its_old_value(run, monkeypatch):
    config = folders.read_claims(run)["evaluate"]
    monkeypatch.setitem(old_keys.ADDED_KEYS, "scenario.rain", 0)
    monkeypatch.setitem(old_keys.ADDED_KEYS, "trainer.warm_up", 0)
    folders.check(run, "evaluate", config | {"scenario": config["scenario"] | {"rain": 0}})
    with pytest.raises(folders.DataError, match=r"scenario\.rain was 0 and is now 2"):
        folders.check(run, "evaluate", config | {"scenario": config["scenario"] | {"rain": 2}})


def test_a_capture_and_a_checkpoint_take_the_old_value_and_not_the_default(monkeypatch):
    stored = Checkpoint.read(FORMAT1 / "last.ckpt").scenario

    def spy(group, values):
        return upgrade_group(group, {k: v for k, v in values.items() if k != "zipf"})

    upgrade_group = old_keys.upgrade_group
    monkeypatch.setattr(old_keys, "upgrade_group", spy)  # As if zipf had come later.
    monkeypatch.setitem(old_keys.ADDED_KEYS, "scenario.zipf", 7.0)
    assert Checkpoint.read(FORMAT1 / "last.ckpt").scenario == stored | {"zipf": 7.0}
    with Capture(FORMAT1 / "capture.npz") as capture:
        assert capture.scenario["zipf"] == 7


def test_the_default_folder_is_the_one_that_format_1_chose():
    assert launch.output_folder("evaluate", [], launch.compose([])).name == "evaluate-44c63363"


def test_an_added_key_leaves_the_default_folder_where_it_was(monkeypatch):
    monkeypatch.setitem(old_keys.ADDED_KEYS, "rain", 0)
    before, same, other = (
        launch.output_folder("evaluate", QUICK, launch.compose([*QUICK, *added]))
        for added in ([], ["+rain=0"], ["+rain=1"])
    )
    assert before == same != other


def test_trials_without_an_added_column_are_read_and_extended(run):
    before = table(run / "trials.csv")
    trial_table.append_trials(run, [trial_table.read_trials(run)[0] | {"trial": 3, "wet": 1}])
    after = table(run / "trials.csv")
    assert [row["wet"] for row in after] == ["", "", "", "1"]
    assert [{key: row[key] for key in before[0]} for row in after[:3]] == before
