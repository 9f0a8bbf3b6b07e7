"""Captures: received blocks with their codebook, and optionally the truth and the scenario."""

import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tumatorch.compat import keys as old_keys
from tumatorch.errors import DataError, warn
from tumatorch.io.arrays import open_arrays
from tumatorch.io.capture_axes import Reading, choose_reading, with_trials
from tumatorch.io.files import fingerprint, require_version
from tumatorch.io.finding import Stored, find_arrays, unused
from tumatorch.io.formats.base import ALL
from tumatorch.io.matching import Wanted
from tumatorch.io.notes import listing, note
from tumatorch.system.codebooks import Codebook, CodebookFile, MatrixCodebook
from tumatorch.system.scenario import Scenario

FORMAT_VERSION = 2
_AXES = {"received": "(trials, N, F) or (N, F)", "codebook": "(trials, N, U·M) or (N, U·M)"}
_RECEIVED = Wanted(
    "received", ("Y", "rx", "Y_rx", "rx_signal", "rx_sig", "received_signal", "received_signals")
)
_CODEBOOK = Wanted("codebook", ("C", "codebooks", "codewords", "codebook_matrix"))
_TRUTH = Wanted(
    "multiplicities",
    ("multiplicity", "true_multiplicities", "truth", "ground_truth", "k", "k_true"),
    required=False,
)
_SAMPLES = Wanted("sample_positions", required=False)


class Capture:
    """An open capture, whose trials are read on demand. Use it in a ``with`` block.

    Attributes:
        trials: How many blocks it holds.
        shapes: Of ``received``, ``codebook`` and ``multiplicities``, with the trials first.
        scenario: The settings that ``simulate`` stored, if it wrote this file.
        names: The names of sites and zones that ``simulate`` stored.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        codebook: Tensor | None = None,
        chosen: Mapping[str, Any] | None = None,
        system: tuple[int, int] | None = None,
    ) -> None:
        """
        Args:
            codebook: ``(N, U * M)``; stands in for the file's own.
            chosen: The keys under ``arrays`` that the user set.
            system: The arguments of :meth:`fit`, if they are known already.
        """
        self.path, self._codebook, self._chosen = Path(path), codebook, dict(chosen or {})
        self._file = open_arrays(self.path, "input")
        self._names = {name.strip().lower(): name for name in sorted(self._file.shapes)}
        self._shared: dict[tuple[torch.dtype, torch.device], Codebook] = {}
        try:
            self._check_version()
            self.scenario = self._read_scenario()
            self.names: dict[str, list[str]] = self._read_json("names") or {}
            self._found = self._find()
            self._arrange(system)
        except BaseException:
            self._file.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        # Each process opens the file itself.
        return type(self), (self.path, self._codebook, self._chosen, self._system)

    @property
    def has_truth(self) -> bool:
        return "multiplicities" in self.shapes

    def fingerprint(self) -> str:
        return fingerprint(self.path)

    def fit(self, columns: int, zones: int) -> None:
        """Settle the axes by the scenario's ``F`` and ``U``, and say how the file is read."""
        remarks, reversal = self._arrange((columns, zones)), self._chosen.get("reversed")
        if self._codebook is not None and self._names.keys() & {"codebook", "c"}:
            remarks.append("scenario.codebook in place of its own codebook")
        elif self._codebook is None and reversal and not self._file.may_be_reversed:
            warn(f"arrays.reversed is ignored: {self.path} records the order of its axes.")
        _note_reading(self._arrays, remarks)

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
                f"{(self.trials, zones, size // zones)}.{hint} Mend it, or set "
                "arrays.multiplicities=none."
            )
        return {"blocklength": blocklength, "messages": size // zones}

    def signals(
        self, trials: slice, dtype: torch.dtype, device: torch.device
    ) -> tuple[Tensor, Codebook]:
        """``received`` and ``codebook`` of some trials, as the complex kin of ``dtype``."""

        def load(name: str, some: slice) -> Tensor:
            return self._trials(name, some, dtype.to_complex()).to(device)

        if self.shapes["codebook"][0] > 1:
            return load("received", trials), MatrixCodebook(load("codebook", trials))
        if (dtype, device) not in self._shared:  # One object, so that it is examined only once.
            self._shared[dtype, device] = MatrixCodebook(load("codebook", slice(1)))
        return load("received", trials), self._shared[dtype, device]

    def truth(self, trials: slice) -> Tensor | None:
        """``multiplicities`` of some trials, if the capture has them."""
        if not self.has_truth:
            return None
        counts = self._trials("multiplicities", trials, torch.float64)
        if (counts < 0).any() or (counts != counts.round()).any():
            raise DataError(
                f"multiplicities in {self.path} must be whole numbers from 0 up. Mend it, or set "
                "arrays.multiplicities=none."
            )
        return counts.long()

    def sample_positions(self) -> Tensor | None:
        if "sample_positions" not in self._arrays:
            return None
        positions = self._arrays["sample_positions"].read()
        return _as_tensor(positions, f"sample_positions in {self.path}", torch.float64)

    def _trials(self, name: str, trials: slice, dtype: torch.dtype) -> Tensor:
        count, *block = self.shapes[name]
        if name == "codebook" and self._codebook is not None:
            values = self._codebook.numpy()
        else:
            values = self._arrays[name].read(ALL if count == 1 else trials)
        return _as_tensor(values.reshape(-1, *block), f"{name} in {self.path}", dtype)

    def _check_version(self) -> None:
        if "format_version" in self._names:
            version = self._file.read(self._names["format_version"])
            is_number = version.size == 1 and version.dtype.kind in "iuf"
            if not (is_number and np.isfinite(version).all()):
                raise DataError(f"format_version in {self.path} is not a number. Leave it out.")
            require_version(self.path, int(version.item()), FORMAT_VERSION)

    def _read_scenario(self) -> dict[str, Any] | None:
        if (stored := self._read_json("scenario")) is None:
            return None
        return Scenario().to_dict() | old_keys.upgrade_group("scenario", stored)

    def _read_json(self, name: str) -> dict[str, Any] | None:
        # Only our own files have a version; another's `scenario` may be anything.
        if name not in self._names or "format_version" not in self._names:
            return None
        try:
            return dict(json.loads(self._file.read_text(self._names[name])))
        except (ValueError, TypeError) as error:
            raise DataError(
                f"{name} in {self.path} is damaged. Leave it out, and set the scenario's keys."
            ) from error

    def _find(self) -> dict[str, Stored]:
        if self._codebook is None:
            if len(self._file.shapes) == 1 and "array" in self._file.shapes:
                raise DataError(
                    f"{self.path} holds one array, and no array named codebook. Add "
                    "scenario.codebook=FILE."
                )
            return find_arrays(self._file, [_RECEIVED, _CODEBOOK, _TRUTH, _SAMPLES], self._chosen)
        wanted = [_RECEIVED, _TRUTH, _SAMPLES]
        return find_arrays(self._file, wanted, self._chosen, lone=True)

    def _arrange(self, system: tuple[int, int] | None) -> list[str]:
        """Set the arrays' axes and shapes. Returns what was unusual about them."""
        self._system = system
        given = None if self._codebook is None else tuple(self._codebook.shape)
        signals = {name: self._found[name] for name in _AXES if name in self._found}
        reading = choose_reading(signals, self._chosen, given, system[0] if system else None)
        self._arrays, self.shapes = self._found | reading.arrays, reading.shapes
        for name, shape in self.shapes.items():
            if len(shape) != 3 or min(shape) < 1:
                raise DataError(
                    f"{name} in {self.path} has shape {signals[name].shape}. Save it as "
                    f"{_AXES[name]}, or name another array with arrays.{name}=NAME."
                )
        if given is not None:
            self.shapes["codebook"] = with_trials(given)
        self.trials, remarks = self.shapes["received"][0], reading.remarks()
        if reading.reversed_axes and (samples := self._found.get("sample_positions")):
            self._arrays["sample_positions"] = samples.reversed()
        if (truth := self._found.get("multiplicities")) is None:
            return remarks
        self.shapes["multiplicities"], size = with_trials(truth.shape), self.shapes["codebook"][2]
        if system is None or size % (zones := system[1]):
            return remarks
        if view := reading.truth(truth, self.trials, zones, size):
            self._arrays["multiplicities"] = view
            self.shapes["multiplicities"] = (self.trials, zones, size // zones)
            if view.shape[-1] != size // zones or view.axes[0] != 0:
                remarks.append(f"{truth} {truth.shape} as {self.shapes['multiplicities']}")
        elif "multiplicities" not in str(truth).lower() and "multiplicities" not in self._chosen:
            warn(
                f"{truth} in {self.path} is left unused: as the true multiplicities it would be "
                f"{(self.trials, zones, size // zones)}, and it is {truth.shape}. Mend it, or set "
                "arrays.multiplicities=none."
            )
            del self._arrays["multiplicities"], self.shapes["multiplicities"]
        return remarks


def read_codebook(path: Path, chosen: Mapping[str, Any] | None = None) -> Tensor:
    """``(N, U * M)``: a file's codebook, found as a capture's is, or its only matrix."""
    chosen = chosen or {}
    with open_arrays(path, "scenario.codebook") as file:
        array = find_arrays(file, [_CODEBOOK], chosen, lone=True)["codebook"]
        stored, reverse = array.shape, file.may_be_reversed and chosen.get("reversed")
        if reverse is None:
            reverse = _has_unit_rows(array)
        array = array.reversed() if reverse else array
        if len(stored) > 2 and array.shape[-1] == 2 and array.is_real:
            array = array.joined_along(-1)
        shape = array.shape
        if len(shape) < 2 or shape[:-2] not in ((), (1,)) or min(shape) < 1:
            raise DataError(f"codebook in {path} has shape {stored}. Save one (N, U·M) matrix.")
        reading = Reading({"codebook": array}, bool(reverse), trials_last=False)
        _note_reading(reading.arrays, reading.remarks())
        return _as_tensor(array.read(), f"codebook in {path}", torch.complex128).reshape(shape[-2:])


def read_codebook_file(path: Path, chosen: Mapping[str, Any] | None = None) -> CodebookFile:
    """``scenario.codebook`` from a file. ``chosen`` has the keys under ``arrays`` that are set."""
    return CodebookFile.holding(path.expanduser(), read_codebook(path.expanduser(), chosen))


def _has_unit_rows(array: Stored) -> bool:
    """Whether the stored rows, and not the columns, have a codeword's unit energy."""
    if len(array.shape) != 2 or 0 in array.shape or (values := array.read()).dtype.kind not in "fc":
        return False
    energy = np.abs(values) ** 2
    by_column, by_row = (float(np.abs(energy.sum(axis) - 1).mean()) for axis in (0, 1))
    return by_row < 1 / math.sqrt(array.shape[1]) and by_row < by_column / 2 - 1e-4


def _note_reading(arrays: Mapping[str, Stored], remarks: list[str]) -> None:
    file = next(iter(arrays.values())).file
    renamed = [f"{name} from {a}" for name, a in arrays.items() if str(a) not in (name, "array")]
    left = [f"not {listing(names)}"] if (names := unused(file, arrays)) else []
    if said := renamed + remarks + left:
        note(f"Read {file.path}: {'; '.join(said)}.")


def _as_tensor(values: NDArray[Any], what: str, dtype: torch.dtype) -> Tensor:
    if values.dtype.kind not in ("biufc" if dtype.is_complex else "biuf"):
        kind = "numbers" if dtype.is_complex else "real numbers"
        raise DataError(f"{what} has type {values.dtype}. Save it as {kind}.")
    with np.errstate(over="ignore"):
        values = np.array(values, dtype=torch.empty(0, dtype=dtype).numpy().dtype, order="C")
    if not np.isfinite(values).all():
        raise DataError(
            f"{what} holds NaN or infinity. Replace those entries, or drop their trials."
        )
    return torch.from_numpy(values)
