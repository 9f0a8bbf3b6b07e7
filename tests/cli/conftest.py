import shutil

import pytest
from support import QUICK

from tumatorch.cli.main import main


@pytest.fixture(scope="session")
def _simulated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("simulated") / "blocks"
    assert main(["simulate", *QUICK, "trials=7", "progress=false", f"out={folder}"]) == 0
    return folder


@pytest.fixture
def blocks_folder(_simulated, tmp_path):
    """Puts a capture of seven trials at ``blocks/capture.npz`` in the test's folder."""
    shutil.copytree(_simulated, tmp_path / "blocks")
