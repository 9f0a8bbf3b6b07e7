"""The ``tumatorch`` console script."""

import itertools
import os
import sys
from collections.abc import Sequence

from tumatorch import __version__
from tumatorch._checks import require_choice
from tumatorch.cli import usage
from tumatorch.errors import ConfigError

_SWEEP_FLAGS = ("-m", "--multirun")
_FLAGS_WITH_VALUE = ("-c", "--cfg", "-p", "--package")
_OTHER_FLAGS = ("--resolve", "--info", "--hydra-help")
_INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    if "--version" in words:
        print(f"tumatorch {__version__}")
        return 0
    if not words or words[0] == "help" or "--help" in words or "-h" in words:
        print(usage.text(next((word for word in words if word in usage.COMMANDS), None)))
        return 0 if words else 2

    from tumatorch.cli import console

    try:
        _dispatch([word for word in words if word != "--traceback"])
    except KeyboardInterrupt:
        print("Interrupted. Repeat the command to resume.", file=sys.stderr)
        return _INTERRUPTED
    except Exception as error:
        if "--traceback" in words or os.environ.get("HYDRA_FULL_ERROR") == "1":
            raise
        print(f"error: {console.explain(error)}", file=sys.stderr)
        return 1
    return 0


def _dispatch(words: list[str]) -> None:
    from tumatorch.cli import bundle, launch, reproduce, schema, user_configs
    from tumatorch.cli.overrides import quote_paths, value_of

    sweeping = any(word in _SWEEP_FLAGS for word in words)
    command, *rest = [word for word in words if word not in _SWEEP_FLAGS] or [""]
    require_choice("The command", command, usage.COMMANDS)
    if command == "copy":
        bundle.copy(rest)
        return
    schema.register()
    rest, files = user_configs.register(rest)
    flags, overrides = _split_flags(rest)
    overrides = quote_paths(overrides, sweeping=sweeping)
    if command == "train" and value_of(overrides, "decoder") is None:
        overrides.insert(0, "decoder=learned")
    if command == "reproduce":
        reproduce.reproduce(overrides, flags, files)
    else:
        launch.launch(command, overrides, flags, files, sweeping=sweeping)


def _split_flags(words: list[str]) -> tuple[list[str], list[str]]:
    """Hydra's options with their values, and the overrides."""
    flags: list[str] = []
    overrides: list[str] = []
    for before, word in itertools.pairwise(["", *words]):
        if word.startswith("-") and word.partition("=")[0] not in _FLAGS_WITH_VALUE + _OTHER_FLAGS:
            raise ConfigError(f"{word} is not an option. Keys take no dashes: write key=value.")
        (flags if word.startswith("-") or before in _FLAGS_WITH_VALUE else overrides).append(word)
    return flags, overrides
