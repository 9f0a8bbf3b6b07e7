"""The manual's examples, the notebooks, the scripts and the wheel all run."""

import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest
from support import QUICK, ROOT, small, table

from tumatorch.cli import launch

pytestmark = pytest.mark.examples
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BRIEF = ["trainer.max_epochs=1", "trainer.blocks_per_epoch=2", "trainer.validation_blocks=2"]


def shrunk(words):
    """A command of the manual, on a system small enough to take a moment."""
    words = [word for word in words if not word.startswith("hydra")]
    sized = any(re.match(r"input=|scenario=\S+\.yaml", word) for word in words)
    extra = [key for key in (QUICK[-2:] if sized else QUICK) if "snr" not in key]
    extra += [*BRIEF, "trials=3" if "simulate" in words else "trials=2"]
    extra += [] if "predict" in words else ["decoder.fit_steps=4"]
    if any(re.match(r"decoder=\S+\.yaml|decoder\._target_", word) for word in words):
        extra = [key for key in extra if not key.startswith("decoder.")]  # It has its own keys.
    if "scenario=nr_slot" in words:  # The small block must fill its grid.
        extra.append("scenario.subcarriers=16")
    replaced = {key.partition("=")[0] for key in extra}
    return [word for word in words if word.partition("=")[0] not in replaced] + extra


def run_commands(cli, code, written):
    """Run tumatorch's commands, and the scripts that the page has written."""
    for line in code.replace("\\\n", " ").splitlines():
        match shlex.split(line.removeprefix("./run "), comments=True):
            case ["python", script] if script in written:
                runpy.run_path(script, run_name="__main__")
            case ["tumatorch", *words]:
                cli(*shrunk(words))
                if any(word.startswith("hydra") for word in words):  # At least their keys exist.
                    launch.compose([word for word in words if word.startswith("hydra")])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_a_pages_examples_run_and_its_links_lead_somewhere(cli, page, monkeypatch):
    """A block that starts with a file's name is that file. A `py` block is only shown."""
    text, namespace, written = page.read_text(encoding="utf-8"), {}, set()
    monkeypatch.syspath_prepend(Path.cwd())
    if page.parent.name != "how-to":  # Those must work from an empty folder.
        shutil.copytree(ROOT / "examples", "examples")
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if named := re.match(r"# (\S+\.(?:py|yaml|csv))\n", code):
            Path(named[1]).write_text(code, encoding="utf-8")
            written.add(named[1])
        elif language == "python":
            exec(code, namespace)
        elif language == "sh":
            run_commands(cli, code, written)
    for target in re.findall(r"\]\((?!http|#)([^)#]+)", text):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.name)
def test_a_notebook_runs(path, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    notebook = nbformat.read(path, as_version=4)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    assert "error:" not in str([cell.get("outputs") for cell in notebook.cells])


@pytest.mark.filterwarnings("default::tumatorch.TumaWarning")
@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/recipes/*.py")), ids=lambda p: p.name)
def test_a_recipe_gains_on_the_public_api(path, tmp_path, monkeypatch):
    code = path.read_text(encoding="utf-8")
    assert not re.search(r"(from|import) tumatorch\.|\._[a-z]", code)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [path.name])
    gain = runpy.run_path(str(path))["gain"]
    assert gain.mean() > 2 * gain.std() / len(gain) ** 0.5


def test_the_manual_includes_every_recipe():
    page = (ROOT / "docs" / "extending.md").read_text(encoding="utf-8")
    included = re.findall(r'^--8<-- "(.*)"$', page, re.MULTILINE)
    assert {ROOT / name for name in included} == set(ROOT.glob("examples/recipes/*.py"))


def test_the_ablation_script_runs():
    printed = subprocess.check_output(
        [sys.executable, ROOT / "scripts" / "ablation.py", "-30", "2"]
    )
    assert b"least expected TV" in printed


@pytest.mark.filterwarnings("ignore::tumatorch.TumaWarning")
def test_the_learning_curve_script_runs(tmp_path):
    main = runpy.run_path(str(ROOT / "scripts" / "learning_curve.py"))["main"]
    main(tmp_path, 2, [2], small("shadowed"), fit_steps=4)
    assert [row["blocks"] for row in table(tmp_path / "blocks.csv")] == ["0", "0", "2"]


@pytest.mark.filterwarnings("ignore::tumatorch.TumaWarning")
def test_the_training_gains_script_runs(tmp_path):
    main = runpy.run_path(str(ROOT / "scripts" / "training_gains.py"))["main"]
    main(tmp_path, 2, [2], {"max_epochs": 1, "blocks_per_epoch": 2, "validation_blocks": 2})
    assert [row["decoder"] for row in table(tmp_path / "gains.csv")] == ["lamp", "vamp", "ep"]


def test_the_wheel_runs_from_another_folder(tmp_path):
    source, target = tmp_path / "source", tmp_path / "installed"
    shutil.copytree(
        ROOT, source, ignore=shutil.ignore_patterns(".*", "build", "*.egg-info", "outputs")
    )
    pip = [sys.executable, "-m", "pip", "--quiet"]
    subprocess.run(
        [*pip, "wheel", "--no-deps", "--no-build-isolation", "-w", tmp_path, source], check=True
    )
    subprocess.run(
        [*pip, "install", "--no-deps", "--target", target, *tmp_path.glob("*.whl")], check=True
    )
    shipped = {path.relative_to(target / "tumatorch") for path in (target / "tumatorch").rglob("*")}
    assert {
        Path("py.typed"),
        *(path.relative_to(ROOT / "tumatorch") for path in ROOT.glob("tumatorch/conf/**/*.yaml")),
    } <= shipped
    command = [target / "bin" / "tumatorch", "evaluate", "scenario.messages=16", "trials=1"]
    environment = os.environ | {"PYTHONPATH": str(target)}
    assert b"published" in subprocess.check_output(command, cwd=tmp_path, env=environment)

    shutil.rmtree(source)
    subprocess.run([command[0], "copy", "out=mine"], cwd=tmp_path, env=environment, check=True)
    for pattern in (
        "conf/*/*",
        "examples/**/*.py",
        "examples/*/*.csv",
        "*/*.ipynb",
        "scripts/*.py",
    ):
        copied = {path.relative_to(tmp_path / "mine") for path in tmp_path.glob(f"mine/{pattern}")}
        assert copied == {path.relative_to(ROOT) for path in ROOT.glob(pattern)}
    study = [command[0], "evaluate", "experiment=slot_snr", "--cfg", "job"]
    printed = subprocess.check_output(study, cwd=tmp_path / "mine", env=environment)
    assert b"subcarriers: 72" in printed
