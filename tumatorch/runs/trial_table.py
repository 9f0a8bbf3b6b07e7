"""A run's ``trials.csv``, which grows by whole rows so that a killed run can resume."""

import contextlib
import csv
import os
from collections.abc import Sequence
from pathlib import Path

from tumatorch.compat import keys as old_keys
from tumatorch.errors import DataError
from tumatorch.io.files import naming, replacing

# The posterior chances of activity at which a trial counts its missed and false codewords. They lie
# alike on both sides of one half.
_UNLIKELY = (1e-6, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3)
THRESHOLDS = (*_UNLIKELY, 0.5, *(round(1 - chance, 6) for chance in reversed(_UNLIKELY)))
_DETECTIONS = [f"{kind}@{threshold:g}" for kind in ("missed", "false") for threshold in THRESHOLDS]
# The terms of the NMSE and the ROC. They are blank in an earlier release's rows, and the first
# two also for a decoder that estimates no channels.
TERMS = ("channel_error", "channel_energy", "sent", "silent", *_DETECTIONS)
MESSAGE_ERRORS = ("missed", "false", "miscounted")
# The flags that an estimate carries.
FLAGS = ("diverged", "contradicted", "mismatched")
_BELIEFS = ("expected_tv", "users", "active_messages")
_FORMAT_1 = ("trial", "tv", *MESSAGE_ERRORS, "empty", "diverged", "contradicted", *_BELIEFS)
COLUMNS = (*_FORMAT_1, *old_keys.ADDED_COLUMNS, *TERMS)
Row = dict[str, float]


def read_trials(folder: Path) -> list[Row]:
    """The whole rows of ``trials.csv``. A last line cut short by a kill is left out."""
    path = folder / "trials.csv"
    if not path.exists():
        return []
    lines = path.read_text(encoding="utf-8-sig", errors="replace").split("\n")[:-1]
    try:
        rows = (old_keys.ADDED_COLUMNS | row for row in csv.DictReader(lines))
        return [
            {key: float(row[key]) for key in COLUMNS if row.get(key, "") != "" or key not in TERMS}
            for row in rows
        ]
    except (KeyError, TypeError, ValueError, csv.Error):
        raise DataError(f"{path} is damaged. Remove it, and repeat the run's command.") from None


def append_trials(folder: Path, rows: Sequence[Row]) -> None:
    """Add rows to ``trials.csv``, and take back what was written if the disk fills up."""
    path = folder / "trials.csv"
    header = ",".join(COLUMNS).encode() + b"\n"
    if not _can_grow(path, header):
        with replacing(path) as scratch:
            scratch.write_bytes(header + _as_lines(read_trials(folder)))
    text, whole = _as_lines(rows), path.stat().st_size
    with naming(path), path.open("ab", buffering=0) as file:
        try:
            while text:
                text = text[file.write(text) :]
            os.fsync(file.fileno())
        except OSError:
            file.truncate(whole)
            raise


def _can_grow(path: Path, header: bytes) -> bool:
    """Whether it has these columns, and no line that a kill cut short."""
    with contextlib.suppress(FileNotFoundError), path.open("rb") as file:
        if file.readline() == header:
            file.seek(-1, os.SEEK_END)
            return file.read() == b"\n"
    return False


def _as_lines(rows: Sequence[Row]) -> bytes:
    lines = (",".join(f"{row[key]:.12g}" if key in row else "" for key in COLUMNS) for row in rows)
    return "".join(line + "\n" for line in lines).encode()
