import gc
import os
import warnings

import pytest
import torch
from hydra.core.config_store import ConfigStore
from hypothesis import HealthCheck, settings

from tumatorch import TumaWarning
from tumatorch.cli.main import main

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=12,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")

# Hydra makes many small objects, and each full collection walks all that torch has loaded.
gc.set_threshold(100_000)

if "PYTEST_XDIST_WORKER" in os.environ:  # The workers already fill the cores.
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _shared_config_store(request, monkeypatch):
    """Lets Hydra share its store of configs, which it would copy whole each time it composes.

    The store copies each config that it hands out, so nothing can change it either way.
    """
    if not request.node.get_closest_marker("integration"):
        monkeypatch.setattr(ConfigStore, "__deepcopy__", lambda store, _: store, raising=False)


@pytest.fixture
def one_em_step(monkeypatch):
    """For tests that watch each operation, to which the other steps add only time."""
    monkeypatch.setattr("tumatorch.nn.prior._EM_STEPS", 1)


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command line in an empty folder, and returns what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*words, fails=False):
        with warnings.catch_warnings():
            warnings.simplefilter("always", TumaWarning)
            status = main([*map(str, words), "progress=false"])
        printed = capsys.readouterr()
        assert bool(status) == fails, printed.err
        assert "Traceback" not in printed.err
        return printed.err if fails else printed.out + printed.err

    return run


@pytest.fixture
def png_only(monkeypatch):
    """Leaves each PDF empty, since it shows what its PNG does and takes as long to draw."""
    from matplotlib.figure import Figure

    save = Figure.savefig

    def save_png(figure, path, format, **options):
        return save(figure, path, format=format, **options) if format == "png" else path.touch()

    monkeypatch.setattr(Figure, "savefig", save_png)
