"""A run's folder: which config it belongs to, and who may write to it."""

import contextlib
import json
import os
import sys
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from tumatorch.compat import keys as old_keys
from tumatorch.errors import DataError, warn
from tumatorch.io.files import read_json, remove_partials, write_json
from tumatorch.runs import user_code

FORMAT_VERSION = 2
RUN_FILE = "run.json"
SWEEP_FILE = "sweep.json"
ROC_FILE = "roc.csv"
TARGET_FILE = "target.json"
FINDINGS_FILE = "findings.json"
MEMORY_FILE = ".memory.pt"
SPOOLS = {"simulate": ".simulate.spool", "decode": ".decode.spool", "convert": ".convert.spool"}
# Holds a decoder that fitted itself.
FITTED_FILE = "fitted.ckpt"
# The first of a command's outputs is there once it has finished.
OUTPUTS = {
    "evaluate": ("summary.json", "trials.csv", FITTED_FILE),
    "simulate": ("capture.npz", SPOOLS["simulate"]),
    "decode": (
        "summary.json",
        "estimate.npz",
        "estimate.mat",
        "payloads.csv",
        SPOOLS["decode"],
        FITTED_FILE,
    ),
    "convert": ("capture.npz", "codebook.npy", "sites.csv", "zones.csv", "map.npz", "survey.csv"),
    "predict": ("summary.json",),
    "train": ("best.ckpt", "last.ckpt", "metrics.csv"),
}
_PLOT_FILE = ".plot.json"
# What a file or a preset is called changes no result.
_LABELS = ("scenario.name", "files.", "names.")


def flatten(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings under their dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        if isinstance(value, Mapping):
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = value
    return flat


def read_record(path: Path) -> dict[str, Any]:
    """One of a folder's JSON files, which is empty if it has not been written."""
    return read_json(path, FORMAT_VERSION) if path.exists() else {}


def write_record(path: Path, content: Mapping[str, Any]) -> dict[str, Any]:
    """Write one of a folder's JSON files, and return it with its format version."""
    record = {"format_version": FORMAT_VERSION, **content}
    write_json(path, record)
    return record


def read_claims(folder: Path) -> dict[str, dict[str, Any]]:
    """The config of each command that has run in ``folder``."""
    claims = read_record(folder / RUN_FILE).get("commands", {})
    return {command: old_keys.upgrade(config) for command, config in claims.items()}


def claim(
    folder: Path, command: str, config: Mapping[str, Any]
) -> contextlib.AbstractContextManager[None]:
    """Refuse another config's folder now, and return the context in which to write to this one.

    A command claims its folder before it builds anything, and enters the context afterwards. So a
    refusal comes at once, and a setting that cannot be built leaves no folder behind.
    """
    check(folder, command, config)
    return _held(folder, command, config)


def check(folder: Path, command: str, config: Mapping[str, Any]) -> None:
    """Refuse a folder that holds the results of another config. Nothing is written."""
    if (folder / SWEEP_FILE).exists() and jobs_in(folder):
        raise DataError(f"{folder} holds a sweep. Set out= to a new folder for this run.")
    claims = read_claims(folder)
    if command not in claims:
        for writer in (command, *sorted(claims.keys() & _rivals(command))):
            if found := _outputs(folder, writer):
                raise DataError(
                    f"{folder} already holds {found[0]} from another run. Set out= to a new folder."
                )
    elif _outputs(folder, command):
        old = flatten(claims[command])
        new = flatten(old_keys.upgrade(json.loads(json.dumps(config))))
        differing = (key for key in old | new if old.get(key) != new.get(key))
        for key in (key for key in differing if not key.startswith((*_LABELS, "code."))):
            raise DataError(
                f"{folder} holds results for a different config: {key} was {_brief(old.get(key))} "
                f"and is now {_brief(new.get(key))}. Set out= to a new folder."
            )
        now = user_code.versions(config.get("code", {}))
        if "code" in claims[command]:
            changed = user_code.versions(claims[command]["code"]) ^ now
            refuse_edits(folder, user_code.in_words(changed))
        elif now:
            warn(
                f"{folder} is from a release that kept no digest of your code, so it cannot be "
                "checked. If you have edited that code since, set out= to a new folder."
            )


def edited_since(folder: Path, now: Collection[user_code.Version]) -> str:
    """The user's files that gave results in or beneath ``folder`` in another version, in words."""
    then: set[user_code.Version] = set()
    for path in folder.rglob(RUN_FILE) if now else ():
        for command, config in read_claims(path.parent).items():
            if _outputs(path.parent, command):
                then |= user_code.versions(config.get("code", {}))
    return user_code.edited(then, now)


def refuse_edits(folder: Path, files: str) -> None:
    """Raise if ``files`` names any that have been edited since ``folder`` got its results."""
    if files:
        raise DataError(
            f"{folder} holds results from another version of {files}. Set out= to a new folder, "
            "or undo the edit."
        )


def jobs_in(folder: Path) -> list[str]:
    """The names of the runs directly beneath ``folder``."""
    return sorted(path.parent.name for path in folder.glob(f"*/{RUN_FILE}"))


def _outputs(folder: Path, command: str) -> list[str]:
    return [name for name in OUTPUTS[command] if (folder / name).exists()]


def _rivals(command: str) -> set[str]:
    """The commands that write one of the files that ``command`` does, itself among them."""
    return {other for other, names in OUTPUTS.items() if set(names) & set(OUTPUTS[command])}


def _brief(value: Any) -> str:
    text = json.dumps(value)
    return text if len(text) <= 40 else text[:37] + "..."


@contextlib.contextmanager
def locked(folder: Path, name: str = ".lock") -> Iterator[None]:
    """Keep other processes waiting. The system frees the lock of one that is killed."""
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / name)
    with contextlib.suppress(NotImplementedError):  # Some cluster file systems have no locks.
        try:
            lock.acquire(timeout=1)
        except Timeout:
            print(f"Waiting for the other process that is writing to {folder}.", file=sys.stderr)
            lock.acquire()
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            if [path.name for path in folder.iterdir()] == [name]:  # A refusal leaves nothing.
                (folder / name).unlink()
        lock.release()


@contextlib.contextmanager
def _held(folder: Path, command: str, config: Mapping[str, Any]) -> Iterator[None]:
    """Lock ``folder`` and record that it is this config's, unless :func:`check` refuses."""
    with locked(folder):
        check(folder, command, config)
        records = [RUN_FILE, ROC_FILE, TARGET_FILE, FINDINGS_FILE, MEMORY_FILE, "trace.npz"]
        remove_partials(folder, [*records, *OUTPUTS[command]])
        claims = read_claims(folder)
        # An earlier release's run takes today's digests, so that the next edit is noticed.
        if not _outputs(folder, command) or ("code" in config and "code" not in claims[command]):
            others = {k: v for k, v in claims.items() if k not in _rivals(command)}
            write_record(folder / RUN_FILE, {"commands": others | {command: config}})
        yield


@contextlib.contextmanager
def held_for_pictures(folder: Path, source: Path) -> Iterator[None]:
    """Lock ``folder`` for drawing ``source``, unless it shows other results.

    The lock is not the runs' own, so that a run can be drawn while it goes on.
    """
    with locked(folder, ".plot.lock"):
        record, ours = folder / _PLOT_FILE, os.path.relpath(source.resolve(), folder.resolve())
        theirs = "." if (folder / SWEEP_FILE).exists() else ours
        if record.exists() and any(folder.glob("*.png")):
            theirs = read_record(record)["input"]
        if theirs != ours:
            raise DataError(
                f"{folder} shows the results in {os.path.normpath(folder / theirs)}. "
                "Set out= to a new folder."
            )
        remove_partials(folder, [_PLOT_FILE, "*.png", "*.pdf"])
        yield
        write_record(record, {"input": ours})
