"""Captures: received blocks with their codebook, and optionally the truth and the scenario."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from tumatorch.compat import keys as old_keys
from tumatorch.errors import DataError, warn
from tumatorch.io.arrays import finite_tensor, open_arrays
from tumatorch.io.capture_axes import is_about_one, name_signals, name_truth
from tumatorch.io.codebook_files import CODEBOOK
from tumatorch.io.files import fingerprint, require_version
from tumatorch.io.finding import Stored, find_arrays, note_arrays
from tumatorch.io.matching import Wanted
from tumatorch.io.named_axes import KEYS, Naming, System
from tumatorch.io.proof import proven_reading
from tumatorch.system.blocks import Blocks
from tumatorch.system.codebooks import Codebook, MatrixCodebook
from tumatorch.system.payloads import PayloadCode
from tumatorch.system.scenario import Scenario
from tumatorch.system.scenario_keys import NO_FAULTS

FORMAT_VERSION = 2
_RECEIVED = Wanted(
    "received", ("Y", "rx", "Y_rx", "rx_signal", "rx_sig", "received_signal", "received_signals")
)
_TRUTH = Wanted(
    "multiplicities",
    ("multiplicity", "true_multiplicities", "truth", "ground_truth", "k", "k_true"),
    required=False,
)
_SAMPLES = Wanted("sample_positions", required=False)


class Capture:
    """An open capture, whose trials are read on demand. Use it in a ``with`` block.

    Its axes, and so its trials, are known once :meth:`fit` has been given a scenario's sizes.

    Attributes:
        trials: How many blocks it holds.
        shapes: Of ``received`` and ``codebook``, with the trials first.
        scenario: The settings that ``simulate`` stored, if it wrote this file.
        names: The names of sites and zones that ``simulate`` stored.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        codebook: Tensor | None = None,
        chosen: Mapping[str, Any] | None = None,
        system: System | None = None,
        has_payloads: bool = False,
    ) -> None:
        """
        Args:
            codebook: ``(N, U * M)``; stands in for the file's own.
            chosen: The keys under ``arrays`` that the user set.
            system: The arguments of :meth:`fit`, if they are known already.
            has_payloads: Its words are those of a :class:`PayloadCode`, so it needs no codebook.
        """
        self.path, self._codebook, self._chosen = Path(path), codebook, dict(chosen or {})
        self._file = open_arrays(self.path, "input")
        self._names = {name.strip().lower(): name for name in sorted(self._file.shapes)}
        self._shared: dict[tuple[torch.dtype, torch.device], Codebook] = {}
        try:
            self._check_version()
            self.scenario = self._read_scenario()
            self.names: dict[str, list[str]] = self._read_json("names") or {}
            self._doubts = [] if codebook is None else self._file.keep_whole_blocks(len(codebook))
            self.has_payloads = has_payloads or bool((self.scenario or {}).get("payload_bits"))
            self._code: PayloadCode | None = None
            self._found = self._find()
            if system is not None:
                self._name_axes(system)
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
        return "multiplicities" in self._axes

    @property
    def is_simulated(self) -> bool:
        """Whether ``simulate`` wrote it."""
        return self.scenario is not None and "converted" not in self._names

    def adopt(self, code: PayloadCode) -> None:
        """Give one that ``has_payloads`` its code, before :meth:`fit`. Only its shape is read."""
        self._code, self._codebook = (
            code,
            torch.zeros((), dtype=torch.cfloat).expand(code.shape[1:]),
        )

    def real_signal_message(self) -> str | None:
        """What to say if the antennas' signal is real. AMP-DA's one column may well be."""
        first = self._trials("received", slice(1), torch.complex128)
        if first.shape[-1] == 1 or first.imag.any() or not first.real.any():
            return None
        return (
            f"received in {self.path} is real, but a baseband signal is complex, so half of it is "
            "missing. Save I + jQ, or I and Q as a last axis of 2."
        )

    def fingerprint(self) -> str:
        return "".join(map(fingerprint, self._file.sources))

    def fit(
        self, columns: int, zones: int, antennas: int | None = None, subcarriers: int | None = None
    ) -> None:
        """Settle the axes by the scenario's sizes, and say how the file is read."""
        grid = subcarriers if self.scenario is None else None  # `simulate` writes no grids.
        self._name_axes(System(columns, zones, antennas, grid))
        remarks = [remark for naming in self._axes.values() for remark in naming.remarks()]
        reversal = self._chosen.get("reversed")
        for doubt in self._doubts:
            warn(doubt)
        if spare := self._axes["received"].spare:
            warn(
                f"{self.path} ends {spare} samples into a block. Only its {self.trials} whole "
                "blocks are read, which must have no prefixes or gaps and belong to this codebook."
            )
        if subcarriers is None and self.scenario is None:
            self._warn_of_a_grid()
        if self._codebook is not None and self._names.keys() & {"codebook", "c"}:
            remarks.append("scenario.codebook in place of its own codebook")
        elif self._codebook is None and reversal and not self._file.may_be_reversed:
            warn(f"arrays.reversed is ignored: {self.path} records the order of its axes.")
        note_arrays(self._found, remarks)

    def readings(self) -> list[str]:
        """What each array was taken from, and what each of its axes was taken for."""
        return [
            f"{role} is {one.stored.text}, as {' x '.join(one.names)}"
            for role, one in self._axes.items()
        ]

    def sizes(self, layout: Scenario) -> dict[str, int]:
        """``N`` and ``M`` as the arrays give them, for a scenario's zones."""
        _, blocklength, size = self.shapes["codebook"]
        zones = layout.zone_count
        if size % zones:
            raise DataError(
                f"codebook in {self.path} has {size} columns, which {zones} zones cannot share "
                "equally. Set scenario.rows and scenario.cols, or scenario.zones, to match."
            )
        return {"blocklength": blocklength, "messages": size // zones}

    def blocks(self, trials: slice, dtype: torch.dtype, device: torch.device) -> Blocks:
        """Some trials, with their multiplicities if the capture has them."""
        if not trials.start and (message := self.real_signal_message()):
            warn(message)
        if self._code is not None:
            received = self._trials("received", trials, dtype.to_complex())
            return Blocks(received, self._code, **self._payloads(trials, self._code.bits)).to(
                device
            )
        truth: Any = self.truth(trials)
        truth = None if truth is None else truth.to(device)
        return Blocks(*self.signals(trials, dtype, device), truth)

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
        return counts.long().view(len(counts), self._system.zones or 1, -1)

    def _payloads(self, trials: slice, bits: int) -> dict[str, Tensor]:
        """The true ``payloads`` and their ``counts``, if the capture has both."""
        if not {"payloads", "counts"} <= self._names.keys():
            return {}
        payloads, counts = (self._file.read(self._names[name]) for name in ("payloads", "counts"))
        fits = payloads.shape == (*counts.shape, bits) and counts.shape[:-1] == (self.trials,)
        if not (fits and np.isin(payloads, (0, 1)).all() and (counts == abs(counts.round())).all()):
            raise DataError(
                f"{self.path} has payloads {payloads.shape} and counts {counts.shape}. Give "
                f"({self.trials}, n, {bits}) bits of 0 and 1, and ({self.trials}, n) counts."
            )
        whole = (torch.from_numpy(x[trials].astype(np.int64)) for x in (payloads, counts))
        return dict(zip(("payloads", "counts"), whole, strict=True))

    def sample_positions(self) -> Tensor | None:
        if "sample_positions" not in self._found:
            return None
        positions = self._found["sample_positions"].read()
        positions = positions.T if self._axes["received"].reversed else positions
        return finite_tensor(positions, f"sample_positions in {self.path}", torch.float64)

    def _trials(self, name: str, trials: slice, dtype: torch.dtype) -> Tensor:
        if name == "codebook" and self._codebook is not None:
            values = self._codebook.numpy()[None]
        else:
            values = self._axes[name].read(trials)
        return finite_tensor(values, f"{name} in {self.path}", dtype)

    def _warn_of_a_grid(self) -> None:
        """A grid's symbols pass for trials, but its codewords have unit energy only over all."""
        count, rows, size = self.shapes["codebook"]
        if count > 1:
            energy = float(self._trials("codebook", slice(1), torch.complex128).norm()) ** 2 / size
            if is_about_one(count * energy):
                warn(
                    f"{self.path} is read as {count} flat blocks of {rows} rows, but its codewords "
                    "have unit energy over all of them. If it is a resource grid, set "
                    "scenario.subcarriers."
                )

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
        # A real capture would not tell its receivers' faults, and decoding needs none of them.
        return Scenario().to_dict() | old_keys.upgrade_group("scenario", stored) | NO_FAULTS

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
        if self.has_payloads:
            return find_arrays(self._file, [_RECEIVED], self._chosen, lone=True)
        if self._codebook is None:
            if len(self._file.shapes) == 1 and "array" in self._file.shapes:
                raise DataError(
                    f"{self.path} holds one array, and no array named codebook. Add "
                    "scenario.codebook=FILE."
                )
            return find_arrays(self._file, [_RECEIVED, CODEBOOK, _TRUTH, _SAMPLES], self._chosen)
        wanted = [_RECEIVED, _TRUTH, _SAMPLES]
        return find_arrays(self._file, wanted, self._chosen, lone=True)

    def _name_axes(self, system: System) -> None:
        given = None if self._codebook is None else (1, *self._codebook.shape)
        signals = {name: self._found[name] for name in KEYS if name in self._found}
        if self.has_payloads or self.scenario is not None:  # Our own files need no proof.
            received, *others = name_signals(signals, self._chosen, given, system)
        else:
            matrix = None if self._codebook is None else self._codebook.numpy()
            received, *others = proven_reading(signals, self._chosen, matrix, system)
        self._system, self._axes = system, {one.role: one for one in (received, *others)}
        self.shapes = {"received": received.shape, "codebook": given or others[0].shape}
        self.trials, zones = received.shape[0], system.zones or 1
        messages, spare = divmod(self.shapes["codebook"][2], zones)
        # Under a scenario that the signals do not fit, the truth is not to blame.
        if "multiplicities" in self._found and not (spare or received.misfit(system)):
            self._name_truth(received, (self.trials, zones, messages))

    def _name_truth(self, received: Naming, shape: tuple[int, int, int]) -> None:
        """An array of the wrong shape is refused, unless only an alias made it the truth."""
        truth = self._found["multiplicities"]
        if naming := name_truth(truth, received, shape):
            self._axes["multiplicities"] = naming
            return
        seen = truth.shape[::-1] if received.reversed else truth.shape
        hint = " It looks transposed." if seen[-2:] == (shape[2], shape[1]) else ""
        problem = (
            f"has shape {seen}, and the true multiplicities, (trials, U, M), are {shape}."
            f"{hint} Mend it, or set arrays.multiplicities=none."
        )
        if "multiplicities" in str(truth).lower() or "multiplicities" in self._chosen:
            raise DataError(f"{truth} in {self.path} {problem}")
        warn(f"{truth} in {self.path} is left unused: it {problem}")
        del self._found["multiplicities"]
