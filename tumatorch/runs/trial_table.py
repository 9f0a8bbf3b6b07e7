"""A run's ``trials.csv``, which grows by whole rows so that a killed run can resume."""

import csv
import os
from collections.abc import Sequence
from pathlib import Path

from tumatorch.compat import keys as old_keys
from tumatorch.errors import DataError
from tumatorch.io.files import replacing

# The posterior chances of activity at which a trial counts its missed and false codewords.
THRESHOLDS = (
    1e-6,
    1e-4,
    1e-3,
    0.01,
    0.03,
    0.1,
    0.3,
    0.5,
    0.7,
    0.9,
    0.97,
    0.99,
    0.999,
    0.9999,
    0.999999,
)
# The terms of the NMSE and the ROC. They are blank in an earlier release's rows, and the first
# two also for a decoder that estimates no channels.
TERMS = (
    "channel_error",
    "channel_energy",
    "sent",
    "silent",
    *(f"{kind}@{threshold:g}" for kind in ("missed", "false") for threshold in THRESHOLDS),
)
COLUMNS = (
    "trial",
    "tv",
    "missed",
    "false",
    "miscounted",
    "empty",
    "diverged",
    "contradicted",
    "expected_tv",
    "users",
    "active_messages",
    *old_keys.ADDED_COLUMNS,
    *TERMS,
)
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
    if _first_line(path) != header:  # It is new, or an earlier release wrote other columns.
        with replacing(path) as scratch:
            scratch.write_bytes(header + _as_lines(read_trials(folder)))
    text = _as_lines(rows)
    with path.open("r+b", buffering=0) as file:
        start = file.seek(max(0, path.stat().st_size - 4096))
        whole = file.seek(start + file.read().rfind(b"\n") + 1)
        file.truncate()
        try:
            while text:
                text = text[file.write(text) :]
            os.fsync(file.fileno())
        except OSError as error:
            file.truncate(whole)
            error.filename = str(path)
            raise


def _first_line(path: Path) -> bytes:
    if not path.exists():
        return b""
    with path.open("rb") as file:
        return file.readline()


def _as_lines(rows: Sequence[Row]) -> bytes:
    lines = (",".join(f"{row[key]:.12g}" if key in row else "" for key in COLUMNS) for row in rows)
    return "".join(line + "\n" for line in lines).encode()
