"""A run's ``trials.csv``, which grows by whole rows so that a killed run can resume."""

import contextlib
import csv
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from tumatorch.errors import DataError
from tumatorch.io.files import naming, replacing

# The posterior chances of activity at which a trial counts its missed and false codewords. They lie
# alike on both sides of one half.
_UNLIKELY = (1e-6, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3)
THRESHOLDS = (*_UNLIKELY, 0.5, *(round(1 - chance, 6) for chance in reversed(_UNLIKELY)))
_DETECTIONS = [f"{kind}@{threshold:g}" for kind in ("missed", "false") for threshold in THRESHOLDS]
# The terms of the NMSE and the ROC. They are blank in an earlier release's rows, and the first
# two also for a decoder that estimates no channels. Only a decoder that places its users has an
# error of position, and only trials that depend on each other have a run.
TERMS = (
    "channel_error",
    "channel_energy",
    "sent",
    "silent",
    *_DETECTIONS,
    "position_error",
    "run",
    "undecoded",
)
MESSAGE_ERRORS = ("missed", "false", "miscounted")
_BELIEFS = ("expected_tv", "users", "active_messages")
_REQUIRED = ("trial", "tv", *MESSAGE_ERRORS, "empty", "diverged", "contradicted", *_BELIEFS)
# Every other column is a finding's. It is blank in rows from before that finding.
MEASURES = {*_REQUIRED, *TERMS} - {"diverged", "contradicted"}
Row = dict[str, float]


def finding_names(rows: Iterable[Row]) -> list[str]:
    """The columns that findings gave."""
    return [key for key in dict.fromkeys(key for row in rows for key in row) if key not in MEASURES]


def read_trials(folder: Path) -> list[Row]:
    """The whole rows of ``trials.csv``. A last line cut short by a kill is left out."""
    path = folder / "trials.csv"
    if not path.exists():
        return []
    lines = path.read_text(encoding="utf-8-sig", errors="replace").split("\n")[:-1]
    try:
        return [
            {
                key: float(row[key])
                for key in (*_REQUIRED, *row)
                if key in _REQUIRED or row[key] != ""
            }
            for row in csv.DictReader(lines)
        ]
    except (KeyError, TypeError, ValueError, csv.Error):
        raise DataError(f"{path} is damaged. Remove it, and repeat the run's command.") from None


def append_trials(folder: Path, rows: Sequence[Row]) -> None:
    """Add rows to ``trials.csv``, and take back what was written if the disk fills up."""
    path = folder / "trials.csv"
    columns = _whole_header(path)
    if columns is None or {*_REQUIRED, *TERMS, *finding_names(rows)} - {*columns}:
        earlier = read_trials(folder)
        columns = list(dict.fromkeys([*_REQUIRED, *finding_names([*earlier, *rows]), *TERMS]))
        with replacing(path) as scratch:
            scratch.write_bytes(",".join(columns).encode() + b"\n" + _as_lines(earlier, columns))
    text, whole = _as_lines(rows, columns), path.stat().st_size
    with naming(path), path.open("ab", buffering=0) as file:
        try:
            while text:
                text = text[file.write(text) :]
            os.fsync(file.fileno())
        except OSError:
            file.truncate(whole)
            raise


def _whole_header(path: Path) -> list[str] | None:
    """Its columns, unless it is missing or a kill cut its last line short."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        columns = file.readline().decode(errors="replace").removesuffix("\n").split(",")
        file.seek(-1, os.SEEK_END)
        return columns if file.read() == b"\n" else None
    return None


def _as_lines(rows: Sequence[Row], columns: Sequence[str]) -> bytes:
    lines = (",".join(f"{row[key]:.12g}" if key in row else "" for key in columns) for row in rows)
    return "".join(line + "\n" for line in lines).encode()
