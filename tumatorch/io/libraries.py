"""Other packages' readers, which may be absent, and may fail on a file in their own ways."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tumatorch.errors import DataError, TumaError

INSTALL = "Install the extra: pip install 'tumatorch[{}]'."
SAVE_AGAIN = "Save it again as .npz, .mat (v5 to v7.3), .h5, .pt or .safetensors."


def library(name: str, purpose: str, extra: str = "gis") -> Any:
    """A package of an extra, which ``purpose`` needs."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise DataError(f"{purpose} needs {name}. {INSTALL.format(extra)}") from None


@contextmanager
def reporting_damage(
    path: Path, problem: str = "is damaged or cut short", mend: str = SAVE_AGAIN
) -> Iterator[None]:
    try:
        yield
    except (TumaError, MemoryError):
        raise
    except Exception as error:  # Each format's library has its own exceptions for a broken file.
        if isinstance(error, OSError) and error.errno and error.filename:
            raise
        raise DataError(f"{path} {problem} ({error}). {mend}") from error
