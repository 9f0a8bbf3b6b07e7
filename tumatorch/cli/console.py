"""What the command line prints of warnings and errors."""

import contextlib
import dataclasses
import errno
import logging
import re
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from hydra.errors import HydraException, MissingConfigException
from omegaconf.errors import OmegaConfBaseException

from tumatorch._checks import suggestion
from tumatorch.cli.schema import Config
from tumatorch.errors import TumaError, TumaWarning
from tumatorch.io.notes import LOGGER
from tumatorch.runs.folders import flatten

OUT_OF_TIME = (
    "ran out of time. Repeat the command to resume, and raise hydra.launcher.timeout_min, or on "
    "Slurm hydra.launcher.max_num_timeout."
)
_EXTRAS = {
    "hydra/launcher/joblib": "joblib",
    "hydra/launcher/submitit_local": "slurm",
    "hydra/launcher/submitit_slurm": "slurm",
    "hydra/sweeper/optuna": "optuna",
}


def warn(message: str) -> None:
    from tqdm import tqdm

    tqdm.write(f"warning: {message}", file=sys.stderr)


def report_pictures(written: Sequence[Path], gaps: Sequence[str]) -> None:
    """Say what the pictures lack, and where they are."""
    for gap in gaps:
        warn(gap)
    print("\n".join(f"Wrote {path}" for path in written))


@contextlib.contextmanager
def plain_notes() -> Iterator[None]:
    """Show how each file was read."""
    handler, level, propagate = logging.StreamHandler(sys.stderr), LOGGER.level, LOGGER.propagate
    LOGGER.addHandler(handler)
    LOGGER.setLevel(logging.INFO)
    LOGGER.propagate = False
    try:
        yield
    finally:
        LOGGER.removeHandler(handler)
        LOGGER.setLevel(level)
        LOGGER.propagate = propagate


@contextlib.contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each of our warnings once, with no source line."""
    seen, show = set(), warnings.showwarning

    def show_plainly(
        message: Warning | str, category: type[Warning], *rest: Any, **named: Any
    ) -> None:
        if not issubclass(category, TumaWarning):
            show(message, category, *rest, **named)
        elif str(message) not in seen:
            seen.add(str(message))
            warn(str(message))

    with warnings.catch_warnings(), plain_notes():
        warnings.showwarning = show_plainly
        yield


def explain(error: BaseException) -> str:
    """One message for any failure."""
    if isinstance(error, TumaError):
        return str(error)
    if isinstance(error, HydraException | OmegaConfBaseException):
        return _explain_config(error)
    if isinstance(error, MemoryError) or type(error).__name__ == "OutOfMemoryError":
        return "Memory ran out. Lower batch_size, or set memory_gib to what this job may use."
    if isinstance(error, OSError):
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        mend = (
            "Earlier results are whole: make room and repeat the command."
            if full
            else "Check the path."
        )
        reason = error.strerror or " ".join(map(str, error.args))
        return f"{error.filename or 'A file'}: {reason}. {mend}"
    # submitit, which may not be installed, raises this inside a job that it will not requeue.
    if type(error).__name__ == "UncompletedJobError":
        return f"The job {OUT_OF_TIME}"
    mend = _own_line(error) or "Repeat with --traceback to see where."
    return f"{type(error).__name__}: {error}\n{mend}"


def _own_line(error: BaseException) -> str | None:
    """The last line that ran of a module in the working folder, where users keep theirs."""
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        path = Path(frame.filename)
        if frame.line and path.resolve().parent == Path.cwd() and frame.name != "<module>":
            return (
                f"  {path.name}, line {frame.lineno}, in {frame.name}: {frame.line}\n"
                "Repeat with --traceback to see more."
            )
    return None


def _explain_config(error: BaseException) -> str:
    text = str(error)
    if isinstance(error, MissingConfigException):
        group, _, name = (error.missing_cfg_file or "").rpartition("/")
        if extra := _EXTRAS.get(f"{group}/{name}"):
            return f"{group}={name} is not installed. Run: pip install 'tumatorch[{extra}]'"
        options = list(error.options or [])
        return f"{group} is {name!r}.{suggestion(name, options)} Choose from: {', '.join(options)}."
    if match := re.match(r"Could not override '(.+?)'", text):
        if plugin := re.match(r"hydra\.(launcher|sweeper)\.", match[1]):
            return (
                f"{match[1]} is not a key of this {plugin[1]}. Correct or remove it, or choose "
                f"the {plugin[1]} that has it with hydra/{plugin[1]}=NAME."
            )
        groups = dataclasses.asdict(Config())
        keys = flatten(groups)
        in_a_group = [key for key in keys if key.endswith(f".{match[1]}")]
        hint = (
            f" Did you mean {' or '.join(in_a_group)}?"
            if in_a_group
            else suggestion(match[1], keys)
        )
        return f"{match[1]} is not a key.{hint} See --help, or --cfg job for all keys."
    cause = error.__cause__ if isinstance(error.__cause__, OmegaConfBaseException) else error
    if isinstance(cause, OmegaConfBaseException) and cause.full_key:
        problem = str(cause).splitlines()[0]
        return f"{cause.full_key}: {problem}. Correct that key; --cfg job lists the defaults."
    return text
