"""What the command line prints of warnings and errors."""

import contextlib
import dataclasses
import errno
import functools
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
from tqdm import tqdm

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
    tqdm.write(f"warning: {message}", file=sys.stderr)


def report_pictures(written: Sequence[Path], gaps: Sequence[str]) -> None:
    """Say what the pictures lack, and where they are."""
    for gap in gaps:
        warn(gap)
    print("\n".join(f"Wrote {path}" for path in written))


@contextlib.contextmanager
def plain_warnings() -> Iterator[None]:
    """Show how each file was read, and each of our warnings once, with no source line."""
    show, warn_once = warnings.showwarning, functools.cache(warn)

    def show_plainly(message: Any, category: type[Warning], *rest: Any, **named: Any) -> None:
        if issubclass(category, TumaWarning):
            warn_once(str(message))
        else:
            show(message, category, *rest, **named)

    handler, level, propagate = logging.StreamHandler(sys.stderr), LOGGER.level, LOGGER.propagate
    LOGGER.addHandler(handler)
    LOGGER.setLevel(logging.INFO)
    LOGGER.propagate = False
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_plainly
            yield
    finally:
        LOGGER.removeHandler(handler)
        LOGGER.setLevel(level)
        LOGGER.propagate = propagate


def explain(error: BaseException) -> str:
    """One message for any failure."""
    if isinstance(error, TumaError):
        return str(error)
    if isinstance(error, HydraException | OmegaConfBaseException):
        return _explain_config(error)
    if isinstance(error, MemoryError) or type(error).__name__ == "OutOfMemoryError":
        return "Memory ran out. Lower batch_size, or set memory_gib to what this job may use."
    if isinstance(error, OSError):
        reason = error.strerror or " ".join(map(str, error.args))
        problem = f"{error.filename or 'A file'}: {reason}"
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            return f"{problem}. Earlier results are whole: make room and repeat the command."
        return f"{problem}. Check the path."
    # submitit, which may not be installed, raises this inside a job that it will not requeue.
    if type(error).__name__ == "UncompletedJobError":
        return f"The job {OUT_OF_TIME}"
    return f"{type(error).__name__}: {error}\n{_users_last_frame(error)}"


def _users_last_frame(error: BaseException) -> str:
    """The last line that ran of a module in the working folder, where users keep theirs."""
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        path = Path(frame.filename)
        if frame.line and path.resolve().parent == Path.cwd() and frame.name != "<module>":
            place = f"{path.name}, line {frame.lineno}, in {frame.name}"
            return f"  {place}: {frame.line}\nRepeat with --traceback to see more."
    return "Repeat with --traceback to see where."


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
        keys = flatten(dataclasses.asdict(Config()))
        in_a_group = " or ".join(key for key in keys if key.endswith(f".{match[1]}"))
        hint = f" Did you mean {in_a_group}?" if in_a_group else suggestion(match[1], keys)
        return f"{match[1]} is not a key.{hint} See --help, or --cfg job for all keys."
    cause = error.__cause__ if isinstance(error.__cause__, OmegaConfBaseException) else error
    if isinstance(cause, OmegaConfBaseException) and cause.full_key:
        problem = str(cause).splitlines()[0]
        return f"{cause.full_key}: {problem}. Correct that key; --cfg job lists the defaults."
    return text
