"""The ``tumatorch`` console script."""

import argparse
import os
import sys
from collections.abc import Sequence
from typing import Any

from tumatorch import __version__
from tumatorch._checks import require_choice
from tumatorch.cli import usage
from tumatorch.errors import ConfigError

# All but the last are Hydra's own, and mean what they do there.
_OPTIONS: dict[tuple[str, ...], dict[str, Any]] = {
    ("-m", "--multirun"): {"action": "store_true"},
    ("-c", "--cfg"): {"choices": ("job", "hydra", "all")},
    ("-p", "--package"): {},
    ("--resolve",): {"action": "store_true"},
    ("--info",): {"nargs": "?", "const": "all"},
    ("--config-dir",): {},
    ("--traceback",): {"action": "store_true"},
}
_INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    if "--version" in words:
        print(f"tumatorch {__version__}")
        return 0
    if not words or words[0] == "help" or {"--help", "-h", "--hydra-help"} & set(words):
        print(usage.text(next((word for word in words if word in usage.COMMANDS), None)))
        return 0 if words else 2

    from tumatorch.cli import console

    try:
        _dispatch(*_parse(words))
    except KeyboardInterrupt:
        print("Interrupted. Repeat the command to resume.", file=sys.stderr)
        return _INTERRUPTED
    except Exception as error:
        if "--traceback" in words or os.environ.get("HYDRA_FULL_ERROR") == "1":
            raise
        print(f"error: {console.explain(error)}", file=sys.stderr)
        return 1
    return 0


def _parse(words: list[str]) -> tuple[argparse.Namespace, list[str]]:
    """The options, and the other words."""
    for word in words:  # argparse would take -precision=64 for -p and its value.
        if word.startswith("-") and not any(word.partition("=")[0] in one for one in _OPTIONS):
            raise ConfigError(f"{word} is not an option. Keys take no dashes: write key=value.")
    parser = argparse.ArgumentParser("tumatorch", add_help=False)
    for names, meaning in _OPTIONS.items():
        parser.add_argument(*names, **meaning)
    return parser.parse_known_args(words)


def _dispatch(options: argparse.Namespace, words: list[str]) -> None:
    from tumatorch.cli import bundle, launch, reproduce, user_configs
    from tumatorch.cli.overrides import quote_paths, value_of

    command, *overrides = words or [""]
    require_choice("The command", command, usage.COMMANDS)
    if options.package or options.resolve:  # Either asks to see the config, never for a run.
        options.cfg = options.cfg or "job"
    if command == "copy":
        bundle.copy([] if options.cfg or options.info else overrides)  # It has no config to show.
        return
    overrides, files = user_configs.register(overrides, options.config_dir)
    overrides = quote_paths(overrides, sweeping=options.multirun)
    if command == "train" and value_of(overrides, "decoder") is None:
        overrides.insert(0, "decoder=learned")
    if command == "reproduce":
        reproduce.reproduce(overrides, options, files)
    else:
        launch.launch(command, overrides, options, files, sweeping=options.multirun)
