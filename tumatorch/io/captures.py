"""Captures: received blocks with their codebook, and optionally the truth and the scenario."""

import difflib
import json
import os
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tumatorch._checks import suggestion
from tumatorch.errors import DataError, warn
from tumatorch.io import migration
from tumatorch.io.arrays import ArrayFile, open_arrays
from tumatorch.io.files import fingerprint, require_version
from tumatorch.system.codebooks import Codebook, MatrixCodebook
from tumatorch.system.scenario import Scenario

FORMAT_VERSION = 1
_AXES = {
    "received": "(trials, N, F) or (N, F)",
    "codebook": "(trials, N, U·M) or (N, U·M)",
    "multiplicities": "(trials, U, M) or (U, M)",
}
_NAMES = (*_AXES, "sample_positions", "scenario", "format_version")


class Capture:
    """An open capture, whose trials are read on demand. Use it in a ``with`` block.

    Attributes:
        trials: How many blocks it holds.
        scenario: The settings that ``simulate`` stored, if it wrote this file.
    """

    def __init__(self, path: str | os.PathLike[str], codebook: Tensor | None = None) -> None:
        """``codebook`` ``(N, U * M)`` stands in for the file's own."""
        self.path, self._codebook = Path(path), codebook
        self._file = open_arrays(self.path, "input")
        self._names = {name.strip().lower(): name for name in sorted(self._file.shapes)}
        self._shared: dict[tuple[torch.dtype, torch.device], Codebook] = {}
        try:
            self._file.check_sizes([self._names[name] for name in _NAMES if name in self._names])
            self._check_version()
            self.scenario = self._read_scenario()
            self.shapes = self._check_shapes()
        except BaseException:
            self._file.close()
            raise
        self.trials = self.shapes["received"][0]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def __reduce__(self) -> tuple[type, tuple[Path, Tensor | None]]:
        return type(self), (self.path, self._codebook)  # Each process opens the file itself.

    @property
    def has_truth(self) -> bool:
        return "multiplicities" in self.shapes

    def fingerprint(self) -> str:
        return fingerprint(self.path)

    def sizes(self, layout: Scenario) -> dict[str, int]:
        """``N`` and ``M`` as the arrays give them, for a scenario's zones."""
        _, blocklength, size = self.shapes["codebook"]
        zones = layout.zone_count
        if size % zones:
            raise DataError(
                f"codebook in {self.path} has {size} columns, which {zones} zones cannot share "
                "equally. Set scenario.rows and scenario.cols, or scenario.zones, to match."
            )
        if self.has_truth and self.shapes["multiplicities"] != (self.trials, zones, size // zones):
            found = self.shapes["multiplicities"]
            hint = " It looks transposed." if found == (self.trials, size // zones, zones) else ""
            raise DataError(
                f"multiplicities in {self.path} has shape {found}, and (trials, U, M) is "
                f"{(self.trials, zones, size // zones)}.{hint} Mend it, or leave it out."
            )
        return {"blocklength": blocklength, "messages": size // zones}

    def signals(
        self, trials: slice, dtype: torch.dtype, device: torch.device
    ) -> tuple[Tensor, Codebook]:
        """``received`` and ``codebook`` of some trials, as the complex kin of ``dtype``."""

        def load(name: str, some: slice) -> Tensor:
            return _as_tensor(
                self._trials(name, some), f"{name} in {self.path}", dtype.to_complex()
            ).to(device)

        if self.shapes["codebook"][0] > 1:
            return load("received", trials), MatrixCodebook(load("codebook", trials))
        if (dtype, device) not in self._shared:  # One object, so that it is examined only once.
            self._shared[dtype, device] = MatrixCodebook(load("codebook", slice(1)))
        return load("received", trials), self._shared[dtype, device]

    def truth(self, trials: slice) -> Tensor | None:
        """``multiplicities`` of some trials, if the capture has them."""
        if not self.has_truth:
            return None
        counts = _as_tensor(
            self._trials("multiplicities", trials), f"multiplicities in {self.path}", torch.float64
        )
        if (counts < 0).any() or (counts != counts.round()).any():
            raise DataError(
                f"multiplicities in {self.path} must be whole numbers from 0 up. Mend it, or leave "
                "it out."
            )
        return counts.long()

    def sample_positions(self) -> Tensor | None:
        if "sample_positions" not in self._names:
            return None
        positions = self._file.read(self._names["sample_positions"])
        return _as_tensor(positions, f"sample_positions in {self.path}", torch.float64)

    def _trials(self, name: str, trials: slice) -> NDArray[Any]:
        if name == "codebook" and self._codebook is not None:
            return self._codebook.numpy()[None]
        stored = self._names[name]
        if len(self._file.shapes[stored]) == 2:
            return self._file.read(stored)[None]
        return self._file.read(stored, trials)

    def _check_version(self) -> None:
        if "format_version" in self._names:
            version = self._file.read(self._names["format_version"])
            if (
                version.size != 1
                or version.dtype.kind not in "iuf"
                or not np.isfinite(version).all()
            ):
                raise DataError(f"format_version in {self.path} is not a number. Leave it out.")
            require_version(self.path, int(version.item()), FORMAT_VERSION)

    def _read_scenario(self) -> dict[str, Any] | None:
        # Only our own files have a version; another's `scenario` may be anything.
        if "scenario" not in self._names or "format_version" not in self._names:
            return None
        try:
            return Scenario().to_dict() | migration.upgrade_group(
                "scenario", json.loads(self._file.read_text(self._names["scenario"]))
            )
        except (ValueError, TypeError) as error:
            raise DataError(
                f"scenario in {self.path} is damaged. Leave it out, and set the scenario's keys."
            ) from error

    def _check_shapes(self) -> dict[str, tuple[int, ...]]:
        stored = {
            name: self._file.shapes[self._names[name]] for name in _AXES if name in self._names
        }
        if self._codebook is not None:
            stored["codebook"] = tuple(self._codebook.shape)
        for name in ("received", "codebook"):
            if name not in stored:
                raise DataError(
                    f"{self.path} has no array named {name}.{suggestion(name, self._names)} It "
                    f"holds: {', '.join(list(self._file.shapes)[:12]) or 'nothing'}. "
                    f"Save {name} as {_AXES[name]}."
                )
        for name, shape in stored.items():
            if len(shape) not in (2, 3) or min(shape) < 1:
                raise DataError(
                    f"{name} in {self.path} has shape {shape}. Save it as {_AXES[name]}."
                )
        for name in {"multiplicities", "sample_positions"} - self._names.keys():
            for near in difflib.get_close_matches(name, self._names, n=1, cutoff=0.8):
                warn(f"{near} in {self.path} is ignored. Did you mean to name it {name}?")
        shapes = {name: shape if len(shape) == 3 else (1, *shape) for name, shape in stored.items()}
        received, codebook = stored["received"], stored["codebook"]
        if (
            len(received) == 3
            and received[0] == codebook[0] != received[1]
            and received[1] != codebook[-2]
        ):
            raise DataError(
                f"received in {self.path} has shape {received}, which looks transposed, with the "
                "trials last. Save it as (trials, N, F); in MATLAB, permute(received, [3 1 2])."
            )
        return shapes


def read_codebook(path: Path) -> Tensor:
    """``(N, U * M)``: the array named ``codebook``, or a file's only array."""
    file: ArrayFile = open_arrays(path, "scenario.codebook")
    try:
        names = [name for name in file.shapes if name.lower() == "codebook"] or list(file.shapes)
        if len(names) != 1:
            raise DataError(
                f"{path} has no array named codebook. Save the (N, U·M) matrix under that name."
            )
        shape = file.shapes[names[0]]
        if len(shape) < 2 or shape[:-2] not in ((), (1,)) or min(shape) < 1:
            raise DataError(f"codebook in {path} has shape {shape}. Save one (N, U·M) matrix.")
        return _as_tensor(file.read(names[0]), f"codebook in {path}", torch.complex128).reshape(
            shape[-2:]
        )
    finally:
        file.close()


def _as_tensor(values: NDArray[Any], what: str, dtype: torch.dtype) -> Tensor:
    if values.dtype.kind not in ("biufc" if dtype.is_complex else "biuf"):
        raise DataError(
            f"{what} has type {values.dtype}. Save it as "
            f"{'' if dtype.is_complex else 'real '}numbers."
        )
    with np.errstate(over="ignore"):
        values = np.array(values, dtype=torch.empty(0, dtype=dtype).numpy().dtype, order="C")
    if not np.isfinite(values).all():
        raise DataError(
            f"{what} holds NaN or infinity. Replace those entries, or drop their trials."
        )
    return torch.from_numpy(values)
