"""A run's identity covers the code that its ``_target_`` keys name."""

import importlib
import shutil
import sys
from pathlib import Path

import pytest
from support import DATA, QUICK, SMALL_KEYS, summary, table, write_run

from tumatorch.cli import commands
from tumatorch.evaluation.tables import collect
from tumatorch.runs import user_code

SOURCES = {
    "lab/__init__.py": "",
    "lab/parts.py": """
import tumatorch as tt

from . import values

class Layer(tt.nn.AMPLayer):
    def noise_level(self, residual, index):
        return values.SCALE * super().noise_level(residual, index)

def path_loss(ground, height):
    return 1 / (values.SCALE + ground**2)

def loss(decoder, blocks):
    return values.SCALE * tt.loss(decoder, blocks)
""",
    "lab/values.py": "from lab_scale import SCALE",
    "lab_scale.py": "SCALE = 1",
}
LAYER = "decoder.layer._target_=lab.parts.Layer"
EVALUATE = ["evaluate", *QUICK, "trials=2", "trace_trials=0"]
PATH_LOSS = "scenario.path_loss={_target_:lab.parts.path_loss,_partial_:true}"
BRIEF = ["trainer.blocks_per_epoch=2", "trainer.validation_blocks=2", "trainer.max_epochs=1"]


def forget_imports():
    """Each real command starts in a new process."""
    for name in [name for name in sys.modules if name.partition(".")[0] in ("lab", "lab_scale")]:
        del sys.modules[name]
    sys.path_importer_cache.clear()
    importlib.invalidate_caches()


def edit(text="SCALE = 1e6", file="lab_scale.py"):
    Path(file).parent.mkdir(exist_ok=True)
    Path(file).write_text(text)
    forget_imports()


@pytest.fixture(autouse=True)
def _lab(cli, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(sys, "path", list(sys.path))
    for file, text in SOURCES.items():
        edit(text, file)
    yield
    forget_imports()


def test_an_edit_makes_a_new_default_folder_and_undoing_it_finds_the_old_one(cli):
    cli(*EVALUATE, LAYER)
    edit()
    assert "already" not in cli(*EVALUATE, LAYER)
    assert len({summary(folder)["tv_mean"] for folder in Path("outputs").iterdir()}) == 2
    edit("SCALE  =  1  # Comments and spacing change no result.")
    assert "2 trials were already" in cli(*EVALUATE, LAYER)


@pytest.mark.parametrize(
    "words",
    [
        [*EVALUATE, LAYER],
        [*EVALUATE, "decoder.layer=[null,{_target_:lab.parts.Layer},null]"],
        ["simulate", *SMALL_KEYS, PATH_LOSS],
        ["train", *QUICK, *BRIEF, "trainer.loss._target_=lab.parts.loss"],
    ],
)
def test_a_named_folder_is_refused_with_the_edited_file(cli, words):
    cli(*words, "out=run")
    edit()
    assert "another version of lab_scale.py" in cli(*words, "out=run", fails=True)


def test_a_sweep_never_holds_two_versions(cli):
    Path("lab/mine.yaml").write_text("layer: {_target_: lab.parts.Layer}")
    words = [*EVALUATE, "-m", "decoder=centralized,lab/mine.yaml"]
    cli(*words, "seed=0,1", "out=sweep")
    assert not [key for key in table("sweep/table.csv")[0] if key.startswith("code")]
    assert len(table("sweep/paired.csv")) == 2
    cli(*words)
    edit()
    assert "another version of lab_scale.py" in cli(*words, "seed=2,3", "out=sweep", fails=True)
    assert "already" not in cli(*words)


def test_an_edit_during_a_sweep_fails_the_jobs_that_follow(cli, monkeypatch):
    def evaluate_and_edit(job):
        commands.evaluate(job)
        Path("lab_scale.py").write_text("SCALE = 2")

    monkeypatch.setitem(commands.COMMANDS, "evaluate", evaluate_and_edit)
    printed = cli(*EVALUATE, "-m", LAYER, "seed=0,1", fails=True)
    assert "seed=1: lab_scale.py was edited after" in printed


def test_code_that_failed_before_any_result_may_be_mended(cli):
    words = [*EVALUATE, "-m", LAYER, "seed=0,1", "out=sweep"]
    edit("SCALE = None")
    assert "2 of 2 jobs failed" in cli(*words, fails=True)
    edit("SCALE = 1")
    cli(*words)


def test_a_module_beside_a_config_file_counts(cli):
    edit("from lab.parts import Layer", "study/lab_beside.py")
    edit("layer: {_target_: lab_beside.Layer}", "study/mine.yaml")
    cli(*EVALUATE, "decoder=study/mine.yaml", "out=run")
    edit("from lab.parts import Layer, loss", "study/lab_beside.py")
    assert "lab_beside.py" in cli(*EVALUATE, "decoder=study/mine.yaml", "out=run", fails=True)
    del sys.modules["lab_beside"]


def test_libraries_are_no_part_of_the_identity():
    edit("import json, yaml, torch\n\ndef late():\n    import lab.parts, absent")
    targets = ["lab_scale.late", "torch.optim.SGD", "tumatorch.nn.AMPLayer", "math.sin", "no.such"]
    found = user_code.digests([{"_target_": name} for name in targets], [Path.cwd()])
    assert found.keys() == SOURCES.keys()


@pytest.mark.parametrize(("group", "same_blocks"), [("decoder", True), ("scenario", False)])
def test_two_versions_are_two_points_that_pair_only_on_the_same_blocks(group, same_blocks):
    for version in "ab":
        write_run(Path("both", version), [0.1, 0.2], code={group: {"mine.py": version}})
    results = collect(Path("both"))
    assert results.keys == [f"code.{group}.mine.py"]
    assert len(results.paired()) == same_blocks


@pytest.mark.parametrize("out", [["out=layer", "decoder.layer.start=0.5"], []])
def test_an_earlier_releases_folder_resumes_with_a_warning_and_is_checked_from_then_on(
    cli, monkeypatch, out
):
    shutil.copytree(DATA / "release2", ".", dirs_exist_ok=True)
    words = [*EVALUATE, "decoder.layer._target_=second_release_parts.Smoothed", "device=cpu", *out]
    printed = cli(*words)
    assert "2 trials were already" in printed
    assert "cannot be checked" in printed
    assert "cannot be checked" not in cli(*words)
    monkeypatch.setattr(user_code, "_parsed", lambda _: (b"edited", []))
    assert "already" not in cli(*words, fails=bool(out))
