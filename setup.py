"""Puts the folders that `tumatorch copy` hands out into the wheel. All else is in pyproject.toml.

They lie beside the package, where setuptools cannot take them for package data.
"""

import shutil
from pathlib import Path

from setuptools import setup
from setuptools.command.build_py import build_py


class BuildWithBundle(build_py):
    def run(self) -> None:
        super().run()
        if self.editable_mode:  # The command then reads the folders where they are.
            return
        bundle = Path(self.build_lib, "tumatorch", "bundled")
        shutil.rmtree(bundle, ignore_errors=True)  # An earlier build may hold deleted files.
        unwanted = shutil.ignore_patterns(".*", "__pycache__", "outputs", "manual")
        for folder in ("conf", "examples", "notebooks", "scripts"):
            shutil.copytree(folder, bundle / folder, ignore=unwanted)


setup(cmdclass={"build_py": BuildWithBundle})
