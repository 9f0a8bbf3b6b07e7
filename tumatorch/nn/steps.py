"""Looks at the steps that a subclass of a layer defines."""

import difflib
import inspect
from collections.abc import Callable, Iterator
from types import CodeType
from typing import Any

from tumatorch.errors import warn

STEPS = ("forward", "initial_state", "noise_level", "correlate", "denoise", "onsager", "damp")
# Two names this alike, by difflib's ratio, are taken for one that is misspelt.
_ALIKE = 0.7


def names_used(function: Callable[..., Any]) -> set[str]:
    """The attributes and globals that a function's code mentions."""

    def within(code: CodeType) -> Iterator[str]:
        yield from code.co_names
        for inner in code.co_consts:
            yield from within(inner) if isinstance(inner, CodeType) else ()

    code = getattr(inspect.unwrap(function), "__code__", None)
    return set(within(code)) if code else set()


def own_methods(kind: type, base: type) -> dict[str, Callable[..., Any]]:
    """The methods that ``kind`` has beyond those of ``base``, or in their place."""
    members = inspect.getmembers(kind, inspect.isfunction)
    return {name: method for name, method in members if method is not getattr(base, name, None)}


def warn_of_misspelt_steps(kind: type, base: type) -> None:
    """Point out a method that nothing calls, and that has nearly a step's name or its arguments."""
    methods = own_methods(kind, base)
    called = set().union(*map(names_used, methods.values()))
    by_arguments = {_parameters(getattr(base, step)): step for step in STEPS}
    for name, method in methods.items():
        near = difflib.get_close_matches(name.lower(), STEPS, 1, _ALIKE)
        step = near[0] if near else by_arguments.get(_parameters(method))
        if step and step not in methods and name not in called and not hasattr(base, name):
            warn(
                f"{kind.__name__}.{name} is never called. Did you mean {step}? The steps of a "
                f"layer are: {', '.join(STEPS)}."
            )


def _parameters(method: Callable[..., Any]) -> tuple[str, ...]:
    return tuple(inspect.signature(method).parameters)
