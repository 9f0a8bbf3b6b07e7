"""The codebook of a scenario whose ``codebook`` key names a file."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from tumatorch.io import references
from tumatorch.io.arrays import finite_tensor, open_arrays
from tumatorch.io.capture_axes import name_codebook
from tumatorch.io.finding import find_arrays, note_arrays
from tumatorch.io.matching import Wanted

CODEBOOK = Wanted("codebook", ("C", "codebooks", "codewords", "codebook_matrix"))


@dataclass(frozen=True)
class CodebookFile:
    """The one ``(N, U * M)`` matrix of a scenario whose ``codebook`` names a file.

    That of a stored scenario is read on first use, so a checkpoint opens without the file.
    """

    path: Path = field(compare=False)
    digest: str

    @classmethod
    def of(cls, source: str | os.PathLike[str]) -> "CodebookFile":
        """That of a path, or of what :meth:`stored` gave."""
        if stored := references.STORED.fullmatch(os.fspath(source)):
            return cls(Path(stored[1]), stored[2])
        return read_codebook_file(Path(source))

    @classmethod
    def holding(cls, path: Path, matrix: Tensor) -> "CodebookFile":
        """The file at ``path``, from which ``matrix`` has just been read."""
        file = cls(path.resolve(), references.digest(matrix.numpy().tobytes()))
        vars(file)["matrix"] = matrix
        return file

    @property
    def is_read(self) -> bool:
        return "matrix" in vars(self)

    @cached_property
    def matrix(self) -> Tensor:
        """The codewords, as complex128 on the CPU."""
        return references.load("codebook", "codebook", self.stored(), read_codebook_file).matrix

    def stored(self) -> str:
        """Its path, and a digest of its matrix."""
        return f"{self.path}#{self.digest}"


def read_codebook_file(
    path: Path, chosen: Mapping[str, Any] | None = None, subcarriers: int | None = None
) -> CodebookFile:
    """``scenario.codebook``: a file's codebook, found as a capture's is, or its only matrix.

    ``chosen`` has the keys under ``arrays`` that are set.
    """
    path, chosen = path.expanduser(), chosen or {}
    with open_arrays(path, "scenario.codebook") as file:
        found = find_arrays(file, [CODEBOOK], chosen, lone=True)
        naming = name_codebook(found["codebook"], chosen, subcarriers)
        note_arrays(found, naming.remarks())
        matrix = finite_tensor(naming.read()[0], f"codebook in {path}", torch.complex128)
    return CodebookFile.holding(path, matrix)
