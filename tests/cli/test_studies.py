"""The studies in conf/, the script that runs them, and the command that copies them."""

import re
import runpy
import shutil
from pathlib import Path

import pytest
from support import QUICK, ROOT, table

from tumatorch.cli import launch, user_configs
from tumatorch.cli.main import main
from tumatorch.cli.overrides import Grid

SCRIPT = ROOT / "scripts" / "results.py"
STUDIES = sorted(path.stem for path in ROOT.glob("conf/experiment/*.yaml"))


@pytest.mark.parametrize("name", STUDIES)
def test_a_study_composes_with_enough_trials_and_the_script_runs_it(name, monkeypatch):
    monkeypatch.chdir(ROOT)
    words, _ = user_configs.register([f"experiment={name}"])
    config = launch.compose(words)
    assert config.trials >= 20
    if swept := config.hydra.sweeper.params:
        grid = Grid.parse([f"{key}={values}" for key, values in swept.items()])
        launch.compose([*words, *(options[-1] for options in grid.choices.values())])
    assert f'"{name}"' in SCRIPT.read_text(encoding="utf-8")


def test_the_manual_names_each_of_the_scripts_studies_and_no_other(monkeypatch):
    monkeypatch.chdir(ROOT)
    pages = Path("docs/results.md").read_text("utf-8")
    named = " ".join(re.findall(r"scripts/results\.py((?: \w+\b(?!/))+)", pages)).split()
    assert set(named) == set(runpy.run_path(str(SCRIPT))["STUDIES"])


@pytest.mark.integration
@pytest.mark.filterwarnings("ignore::tumatorch.TumaWarning")
def test_the_script_resumes_to_the_digits_of_an_unbroken_run(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "conf", tmp_path / "conf").parent)
    script = runpy.run_path(str(SCRIPT))["main"]
    words = ["headline", *QUICK, "scenario=as_written", "decoder=centralized,distributed"]
    script([*words, "trials=2"])
    script([*words, "trials=3"])
    resumed = table("docs/figures/headline_paired.csv")
    shutil.rmtree("outputs")
    shutil.rmtree("docs")
    script([*words, "trials=3"])
    assert table("docs/figures/headline_paired.csv") == resumed
    assert [row["trials"] for row in resumed] == ["3"]


def test_conf_in_the_working_folder_adds_names_and_replaces_no_preset(cli, monkeypatch):
    Path("it's [a], b/conf/scenario").mkdir(parents=True)
    monkeypatch.chdir("it's [a], b")
    for name in ("mine", "as_written"):
        Path(f"conf/scenario/{name}.yaml").write_text("rows: 7\n")
    assert "rows: 7" in cli("evaluate", "scenario=mine", "--cfg", "job")
    assert "rows: 3" in cli("evaluate", "scenario=as_written", "--cfg", "job")


def test_copying_restores_a_missing_file_and_keeps_and_names_a_changed_one(tmp_path, capsys):
    changed, missing = tmp_path / "conf/experiment/joint.yaml", tmp_path / "scripts/results.py"
    assert main(["copy", f"out={tmp_path}"]) == 0
    changed.write_text("mine")
    missing.unlink()
    assert main(["copy", f"out={tmp_path}"]) == 0
    assert changed.read_text() == "mine"
    assert missing.read_bytes() == SCRIPT.read_bytes()
    assert re.findall(r"Kept (.*), which", capsys.readouterr().out) == [str(changed)]


def test_copying_writes_nothing_when_asked_only_to_show(tmp_path):
    assert main(["copy", f"out={tmp_path}", "--cfg", "job"]) == 1
    assert not list(tmp_path.iterdir())


def test_copying_needs_a_folder(cli):
    assert "tumatorch copy out=DIR" in cli("copy", fails=True)
