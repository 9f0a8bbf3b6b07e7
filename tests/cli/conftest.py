import shutil

import pytest
from hydra.core.config_store import ConfigStore
from support import QUICK

from tumatorch.cli.main import main


@pytest.fixture(autouse=True)
def _shared_config_store(request, monkeypatch):
    """Lets Hydra share its store of configs, which it would copy whole each time it composes.

    The store copies each config that it hands out, so nothing can change it either way.
    """
    if not request.node.get_closest_marker("integration"):
        monkeypatch.setattr(ConfigStore, "__deepcopy__", lambda store, _: store, raising=False)


@pytest.fixture(scope="session")
def _simulated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("simulated") / "blocks"
    assert main(["simulate", *QUICK, "trials=7", "progress=false", f"out={folder}"]) == 0
    return folder


@pytest.fixture
def blocks_folder(_simulated, tmp_path):
    """Puts a capture of seven trials at ``blocks/capture.npz`` in the test's folder."""
    shutil.copytree(_simulated, tmp_path / "blocks")
