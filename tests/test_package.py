import ast
import functools
import re
import subprocess
import sys
from importlib.util import resolve_name

import pytest
from support import ROOT

import tumatorch

# From low to high. A file may import from its own level and from those below it.
LEVELS = (
    {"errors", "conf", "compat"},
    {"devices"},
    {"io"},
    {"system"},
    {"nn"},
    {"kernels", "checks", "front_end", "runs"},
    {"decoders"},
    {"training", "evaluation"},
    {"plots"},
    {"cli"},
    {"_api", "__init__", "__main__", *tumatorch.__all__} - {"nn"},
)


def level(module):
    """The level of a dotted name in tumatorch. Private helpers and the version are the lowest."""
    room = module.split(".")[1]
    levels = [index for index, rooms in enumerate(LEVELS) if room in rooms]
    assert levels or room.startswith("_"), f"{module} has no level"
    return max(levels, default=0)


@functools.cache
def imports(source, package):
    """The names that :func:`reached_names` yields. Two checks of a file share one parse."""
    return list(reached_names(source, package))


def reached_names(source, package):
    """The dotted names that ``source`` reaches, at any depth and by any form of import."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value) == "tumatorch":
            yield f"tumatorch.{node.attr}"
        elif isinstance(node, ast.Call) and "import" in ast.unparse(node.func).split(".")[-1]:
            for name in re.findall(r"'((?:tumatorch)?\.+\w[\w.]*)", ast.unparse(node)):
                yield resolve_name(name, package)


def upward_imports(source, module):
    reached = imports(source, module.rpartition(".")[0])
    return [n for n in reached if n.startswith("tumatorch.") and level(n) > level(module)]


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
    paths = list((ROOT / "tumatorch").rglob("*.py"))
    assert len(paths) > 40
    for path in paths:
        parts, source = path.relative_to(ROOT).with_suffix("").parts, path.read_text("utf-8")
        assert upward_imports(source, ".".join(parts)) == [], path
        libraries = {name.split(".")[0] for name in imports(source, ".".join(parts[:-1]))}
        assert not libraries & {"unittest", "mock"}, path
        assert parts[1] == "cli" or not libraries & {"hydra", "omegaconf"}, path


@pytest.mark.parametrize(
    "source",
    [
        "def late():\n    import tumatorch.runs.spool",
        "if TYPE_CHECKING:\n    from tumatorch.runs.folders import claim",
        "from tumatorch import runs",
        "from tumatorch import Scenario",
        "from ..runs import folders",
        "import tumatorch\ntumatorch.read_sites",
        "importlib.import_module('tumatorch.runs.folders').claim",
        "import_module(f'tumatorch.runs.{name}')",
        "__import__('tumatorch.runs')",
    ],
)
def test_every_form_of_an_upward_import_is_seen(source):
    assert upward_imports(source, "tumatorch.system.scenario")


@pytest.mark.integration
def test_a_scenario_reads_its_files_whatever_was_imported_first(tmp_path):
    (tmp_path / "map.csv").write_text("x,y,west,east\n-20,0,0.1,0.01\n20,0,0.01,0.1\n")
    keys = "rows=1, cols=1, sites=[(-30, 0), (30, 0)], gain_map='map.csv'"
    loaded_by(f"from tumatorch.system.scenario import Scenario\nScenario({keys})", tmp_path)


def test_every_public_name_is_in_the_api_reference():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    names = [*tumatorch.__all__, *tumatorch.nn.__all__]
    assert [name for name in names if not re.search(rf"`(nn\.)?{name}\b", reference)] == []
