"""Makes a decoder's part from what a key names: a module, a class, or a name in ``tt.nn``."""

import functools
import inspect
import itertools
from collections.abc import Callable, Mapping
from typing import Any

from torch import nn

import tumatorch.nn
from tumatorch._checks import require_choice
from tumatorch._names import PARTS
from tumatorch.decoders.config import BUILT_IN
from tumatorch.errors import ConfigError
from tumatorch.nn import Prior
from tumatorch.system.scenario import Scenario

# The least τ, as a share of the noise variance.
_NOISE_FLOOR = 1e-6
# These parts get their arguments by position, and the keyword-only ones that they require. Any
# other gets those that it names.
_POSITIONAL = dict.fromkeys((*PARTS, "denoiser", "module"), ("scenario",)) | {
    "layer": ("denoiser", "antennas", "noise_floor", "trainable", "depth"),
    "classifier": ("zones", "features", "classes"),
}


def facts(scenario: Scenario, prior: Prior | None = None) -> dict[str, Any]:
    """The arguments of parts that follow from the scenario and the prior, by name."""
    told = {
        "zones": scenario.zone_count,
        "sites": scenario.site_count,
        "features": 2 * scenario.site_count + 1,
        "antennas": scenario.antennas,
        "blocklength": scenario.blocklength,
        "codewords": scenario.zone_count * scenario.messages,
        "noise_floor": _NOISE_FLOOR * scenario.noise_variance / scenario.codeword_energy,
        "users": scenario.users_by_zone,
        "active_messages": scenario.active_by_zone,
        # So many of a zone's likeliest rows are scored again on the fine samples.
        "candidates": min(scenario.messages, 2 * max(scenario.active_by_zone) + 6),
    }
    if prior is None:
        return told
    return told | {
        "scenario": prior.scenario,
        "max_multiplicity": prior.max_multiplicity,
        "classes": prior.max_multiplicity + 1,
        "strongest": prior.samples.strongest,
    }


def make(key: str, source: Any, offered: Mapping[str, Any]) -> Any:
    """The module that ``decoder.<key>`` gives, built from the ``offered`` arguments."""
    if isinstance(source, nn.Module):
        return source
    source = library_part(source.removeprefix(BUILT_IN)) if isinstance(source, str) else source
    if key in _POSITIONAL:
        asked = {name: offered[name] for name in _required_keywords(source) if name in offered}
        built = source(*(offered[name] for name in _POSITIONAL[key]), **asked)
    else:
        built = call_by_name(source, offered)
    if not isinstance(built, nn.Module):
        raise ConfigError(f"decoder.{key} gave a {type(built).__name__}. Subclass nn.Module.")
    return built


def library_part(name: str) -> Any:
    """A public class of ``tt.nn``. No other code can be named by a preset or a checkpoint."""
    require_choice("The part", name, tumatorch.nn.__all__)
    return getattr(tumatorch.nn, name)


def call_by_name(source: Callable[..., Any], offered: Mapping[str, Any]) -> Any:
    """Call ``source`` with those of ``offered`` that it names, and that no key has set."""
    keywords = source.keywords if isinstance(source, functools.partial) else {}
    parameters, offered = _parameters(getattr(source, "func", source)), dict(offered)
    if parameters and parameters[0].default is parameters[0].empty:
        offered.setdefault(parameters[0].name, offered["scenario"])  # As a prior's parts get it.
    named = {p.name: offered[p.name] for p in parameters if p.name in offered.keys() - keywords}
    leading = itertools.takewhile(
        lambda p: p.name in named and p.kind != p.KEYWORD_ONLY, parameters
    )
    by_position = [named.pop(parameter.name) for parameter in leading]
    return source(*by_position, **named)


def _required_keywords(source: Callable[..., Any]) -> list[str]:
    keywords = source.keywords if isinstance(source, functools.partial) else {}
    found = _parameters(getattr(source, "func", source))
    required = (p.name for p in found if p.kind == p.KEYWORD_ONLY and p.default is p.empty)
    return [name for name in required if name not in keywords]


def _parameters(source: Callable[..., Any]) -> list[inspect.Parameter]:
    """A subclass that passes ``*arguments`` on takes those of its base class, then its own."""
    makers = [vars(kind).get("__init__") for kind in getattr(source, "__mro__", ())]
    named: list[inspect.Parameter] = []
    for maker in filter(inspect.isfunction, makers) if makers else [source]:
        found = list(inspect.signature(maker).parameters.values())[bool(makers) :]
        named = [p for p in found if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)] + named
        if not found or found[0].kind != found[0].VAR_POSITIONAL:
            break
    return named
