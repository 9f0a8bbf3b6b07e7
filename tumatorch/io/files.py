"""Writing files so that a kill or a full disk leaves the earlier version whole."""

import hashlib
import json
import numbers
import os
import re
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tumatorch.errors import DataError


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path, which takes ``path``'s place once it has been written in full."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        yield scratch
        with scratch.open("r+b") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    except OSError as error:
        error.filename = str(path)
        raise
    finally:
        scratch.unlink(missing_ok=True)


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Give ``path`` to an error that has none, as that of a write to a full disk has not."""
    try:
        yield
    except OSError as error:
        error.filename = error.filename or str(path)
        raise


def remove_partials(folder: Path, patterns: Sequence[str]) -> None:
    """Remove what a killed :func:`replacing` left of the files that match ``patterns``."""
    for pattern in patterns:
        for scratch in folder.glob(f".{pattern}.*.partial"):
            scratch.unlink(missing_ok=True)


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    with replacing(path) as scratch:
        scratch.write_text(json.dumps(content, indent=2, allow_nan=False) + "\n", encoding="utf-8")


def read_json(path: Path, newest_version: int) -> dict[str, Any]:
    """A file that :func:`write_json` wrote with a ``format_version``."""
    try:
        content: dict[str, Any] = json.loads(path.read_text(encoding="utf-8"))
        version = int(content["format_version"])
    except (ValueError, KeyError, TypeError):
        raise DataError(f"{path} is damaged, or not tumatorch's. Restore or remove it.") from None
    require_version(path, version, newest_version)
    return content


def read_whole(path: Path) -> dict[str, Any] | None:
    """The arrays of an ``.npz`` that we wrote, unless it is missing or damaged."""
    import numpy as np  # The command line starts without it.

    try:
        with path.open("rb") as handle, np.load(handle) as file:
            return dict(file) if "format_version" in file else None
    except (OSError, ValueError, EOFError, TypeError, zipfile.BadZipFile):
        return None


def require_version(
    path: Path, version: int, newest: int, error: type[DataError] = DataError
) -> None:
    if version > newest:
        raise error(
            f"{path} has format version {version}, and this tumatorch reads up to {newest}. "
            "Upgrade tumatorch."
        )


def write_table(path: Path, rows: Sequence[Mapping[str, Any]], digits: int = 9) -> None:
    """A CSV in which no text can be taken for a spreadsheet formula."""
    columns = list(dict.fromkeys(column for row in rows for column in row))
    lines: list[list[Any]] = [columns, *([row.get(column) for column in columns] for row in rows)]
    with replacing(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        file.writelines(",".join(_as_cell(x, digits) for x in line) + "\n" for line in lines)


def _as_cell(value: Any, digits: int) -> str:
    if isinstance(value, float):
        return f"{value:.{digits}g}"
    if value is None or isinstance(value, numbers.Number):
        return "" if value is None else str(value)
    # A spreadsheet that splits on semicolons or tabs starts a cell there, within quotes too.
    text = re.sub(r"""(^|[;\t\r\n])(?=[\s"]*[=+@-])""", r"\1'", str(value))
    return '"' + text.replace('"', '""') + '"' if re.search(r'[,;"\t\r\n]', text) else text


def require_file(path: Path, key: str) -> None:
    if not path.is_file():
        problem = "is a folder" if path.is_dir() else "does not exist"
        raise DataError(f"{key}={path} {problem}. Give the path of a file.")


def digest(text: str) -> str:
    """Eight characters that tell one text from another in a name or a label."""
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:8]


def fingerprint(path: Path) -> str:
    """A short digest of a file's content, so that a run notices when its input has changed."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]
