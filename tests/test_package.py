import ast
import re
import subprocess
import sys

import pytest
from support import ROOT

import tumatorch

LAYERS = {
    "system": 0,
    "io": 1,
    "nn": 1,
    "kernels": 2,
    "decoders": 3,
    "training": 4,
    "evaluation": 4,
    "plots": 5,
    "cli": 6,
    "conf": 0,
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module


def loaded_by(code, folder=ROOT):
    """The packages that ``code`` imports in a new process."""
    report = "print(*{name.split('.')[0] for name in sys.modules})"
    whole = f"import sys; sys.path.insert(0, {str(ROOT)!r})\n{code}\n{report}"
    output = subprocess.check_output([sys.executable, "-c", whole], text=True, cwd=folder)
    return set(output.splitlines()[-1].split())


def test_importing_loads_no_heavy_library():
    loaded = loaded_by("from tumatorch import *; nn.AMPLayer")
    assert "torch" in loaded
    assert not {"lightning", "pytorch_lightning", "hydra", "omegaconf", "matplotlib"} & loaded


def test_help_and_refused_keys_load_no_torch(tmp_path):
    (tmp_path / "mine.yaml").write_text("snr: 3")
    refused = [
        "evaluate scenario.snr=3",
        "evaluate -m decoder=joynt,joint",
        "train trainer.max_epochs=many",
        "reproduce figure=3 scenario=mine.yaml",
        "reproduce figure=3 sead=1",
    ]
    code = f"""
from tumatorch.cli.main import main
assert main(["--help"]) == main(["--version"]) == 0
assert all(main(line.split()) == 1 for line in {refused})
"""
    loaded = loaded_by(code, tmp_path)
    assert "hydra" in loaded
    assert not {"torch", "scipy", "lightning"} & loaded


@pytest.mark.integration
def test_a_command_reads_a_gain_map_with_no_public_name_loaded(tmp_path):
    (tmp_path / "sites.csv").write_text("x,y\n-30,0\n30,0\n")
    (tmp_path / "map.csv").write_text("x,y,west,east\n-20,0,0.1,0.01\n20,0,0.01,0.1\n")
    line = "simulate scenario.rows=1 scenario.cols=1 scenario.blocklength=16 trials=1 out=blocks"
    words = [*line.split(), "scenario.sites=sites.csv", "scenario.gain_map=map.csv"]
    loaded_by(f"from tumatorch.cli.main import main\nassert main({words}) == 0", tmp_path)
    assert (tmp_path / "blocks" / "capture.npz").exists()


def test_the_lazy_package_lists_its_names_and_has_no_others():
    assert {*tumatorch.__all__, "__version__"} <= set(dir(tumatorch))
    assert not hasattr(tumatorch, "build_decodr")


def test_imports_run_one_way_and_only_the_cli_knows_hydra():
    paths = list((ROOT / "tumatorch").glob("*/*.py"))
    assert len(paths) > 40
    for path in paths:
        for module in imports(path):
            top, _, below = module.partition(".")
            assert top not in ("hydra", "omegaconf") or path.parent.name == "cli", path
            if top == "tumatorch":
                assert LAYERS.get(below.split(".")[0], 0) <= LAYERS[path.parent.name], (
                    path,
                    module,
                )


def test_every_public_name_is_in_the_api_reference():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    names = [*tumatorch.__all__, *tumatorch.nn.__all__]
    assert [name for name in names if not re.search(rf"`(nn\.)?{name}\b", reference)] == []
