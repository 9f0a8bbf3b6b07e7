"""A run's folder: whose it is, and the trials that it holds."""

import contextlib
import csv
import json
import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from tumatorch.errors import DataError
from tumatorch.io import migration
from tumatorch.io.files import read_json, replacing, write_json

FORMAT_VERSION = 1
RUN_FILE = "run.json"
OUTPUTS = {
    "evaluate": ("summary.json", "trials.csv"),
    "simulate": ("capture.npz",),
    "decode": ("summary.json", "estimate.npz", "estimate.mat"),
    "predict": ("summary.json",),
    "train": ("best.ckpt", "last.ckpt", "metrics.csv"),
}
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
    *migration.ADDED_COLUMNS,
)
# What a file or a preset is called changes no result.
_LABELS = ("scenario.name", "files.", "names.")
Row = dict[str, float]


def flatten(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings under their dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        if isinstance(value, Mapping):
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = value
    return flat


def read_claims(folder: Path) -> dict[str, dict[str, Any]]:
    """The config of each command that has run in ``folder``."""
    if not (folder / RUN_FILE).exists():
        return {}
    claims = read_json(folder / RUN_FILE, FORMAT_VERSION)["commands"]
    return {command: migration.upgrade(config) for command, config in claims.items()}


def claim(folder: Path, command: str, config: Mapping[str, Any]) -> None:
    """Record that ``folder`` is this config's, unless it holds the results of another."""
    claims, config = read_claims(folder), json.loads(json.dumps(config))
    outputs = [name for name in OUTPUTS[command] if (folder / name).exists()]
    if outputs and command not in claims:
        raise DataError(
            f"{folder} already holds {outputs[0]} from another run. Set out= to a new folder."
        )
    if outputs:
        old, new = flatten(claims[command]), flatten(migration.upgrade(config))
        for key in (k for k in old | new if old.get(k) != new.get(k) and not k.startswith(_LABELS)):
            raise DataError(
                f"{folder} holds results for a different config: {key} was {_brief(old.get(key))} "
                f"and is now {_brief(new.get(key))}. Set out= to a new folder."
            )
        return
    write_json(
        folder / RUN_FILE,
        {"format_version": FORMAT_VERSION, "commands": claims | {command: config}},
    )


def _brief(value: Any) -> str:
    text = json.dumps(value)
    return text if len(text) <= 40 else text[:37] + "..."


@contextlib.contextmanager
def held(folder: Path, command: str, config: Mapping[str, Any]) -> Iterator[None]:
    """:func:`claim` a folder, and keep a second process from doing the same work in it."""
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / ".lock")
    with contextlib.suppress(NotImplementedError):  # Some cluster file systems have no locks.
        try:
            lock.acquire(timeout=1)
        except Timeout:
            print(f"Waiting for the other process that is writing to {folder}.", file=sys.stderr)
            lock.acquire()
    try:
        claim(folder, command, config)
        yield
    finally:
        lock.release()


def read_trials(folder: Path) -> list[Row]:
    """The whole rows of ``trials.csv``. A last line cut short by a kill is left out."""
    path = folder / "trials.csv"
    if not path.exists():
        return []
    lines = path.read_text(encoding="utf-8-sig", errors="replace").split("\n")[:-1]
    try:
        rows = (migration.ADDED_COLUMNS | row for row in csv.DictReader(lines))
        return [{key: float(row[key]) for key in COLUMNS} for row in rows]
    except (KeyError, TypeError, ValueError, csv.Error):
        raise DataError(f"{path} is damaged. Remove it, and repeat the run's command.") from None


def append_trials(folder: Path, rows: Sequence[Row]) -> None:
    """Add rows to ``trials.csv``, and take back what was written if the disk fills up."""
    path = folder / "trials.csv"
    header = ",".join(COLUMNS).encode() + b"\n"
    if _first_line(path) != header:  # It is new, or from before a column was added.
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
    return "".join(",".join(f"{row[key]:.12g}" for key in COLUMNS) + "\n" for row in rows).encode()
