import ast
import re
import subprocess
import sys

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


def test_importing_loads_no_heavy_library():
    code = "import sys, tumatorch; print(*{name.split('.')[0] for name in sys.modules})"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "torch" in loaded
    assert not {"lightning", "pytorch_lightning", "hydra", "omegaconf", "matplotlib"} & set(loaded)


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
