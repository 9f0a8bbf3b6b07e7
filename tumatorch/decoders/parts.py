"""Makes a decoder's part from what a key names: a module, a class, or a name in ``tt.nn``."""

import inspect
import itertools
import traceback
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import nn

import tumatorch.nn as library
from tumatorch._checks import require_choice
from tumatorch._names import PARTS
from tumatorch.decoders.config import BUILT_IN
from tumatorch.errors import ConfigError, warn
from tumatorch.nn.autograd import index_arguments
from tumatorch.system.scenario import Scenario

# The least τ, as a share of the noise variance.
_NOISE_FLOOR = 1e-6
# These parts get their arguments by position, and the keyword-only ones that they require. Any
# other gets those that it names.
_POSITIONAL = dict.fromkeys((*PARTS, "denoiser", "module"), ("scenario",)) | {
    "layer": ("denoiser", "antennas", "noise_floor", "trainable", "depth"),
    "classifier": ("zones", "features", "classes"),
}
_DECISIONS = (library.MAPDecision, library.LeastTVDecision, library.JointDecision)
_DENOISERS = (library.PosteriorMeanDenoiser, library.AutogradDenoiser)
_LIKELIHOODS = (library.AtomLikelihood, library.NeuralLikelihood)
# For each key, what its part is called with, and the library's classes that fit there.
_PLACES: dict[str, tuple[str, Any]] = {
    "popularity": ("", library.Popularity),
    "multiplicity": ("multiplicities", library.MultiplicityLaw),
    "density": ("points", library.PositionDensity),
    "denoiser": ("effective, noise, atoms", _DENOISERS),
    "layer": ("state, received, codebook, atoms, index", library.AMPLayer),
    "classifier": ("rows", library.ZonePerceptron),
    "likelihood": ("observation, atoms", _LIKELIHOODS),
    "fusion": ("observation, atoms", (library.ProductFusion, library.EnergyFusion, _LIKELIHOODS)),
    "decision": ("log_likelihood, log_prior", _DECISIONS),
    "module": ("received, codebook", ()),
}


def facts(scenario: Scenario, prior: library.Prior | None = None) -> dict[str, Any]:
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
    source = library_part(source.removeprefix(BUILT_IN)) if isinstance(source, str) else source
    kind = type(source) if isinstance(source, nn.Module) else getattr(source, "func", source)
    if key in _PLACES and kind in vars(library).values() and not issubclass(kind, _PLACES[key][1]):
        raise ConfigError(_misplaced(key, kind))
    is_stock = kind in (*_DENOISERS, *vars(nn).values())
    if is_stock and not isinstance(source, nn.Module):
        raise ConfigError(
            f"decoder.{key} is the class {kind.__name__}, whose arguments do not follow from the "
            "scenario. Give an instance, or a class of your own."
        )
    try:
        built = source if isinstance(source, nn.Module) else _built(key, source, offered)
    except TypeError as error:
        *_, (frame, _line) = traceback.walk_tb(error.__traceback__)
        if not frame.f_globals["__name__"].startswith(("torch.", "tumatorch.")):
            raise  # It is a slip inside the user's own code, which its line shows best.
        raise ConfigError(
            f"decoder.{key} cannot be built ({error}). Give a class that is meant for that key."
        ) from error
    if not isinstance(built, nn.Module):
        raise ConfigError(f"decoder.{key} gave a {type(built).__name__}. Subclass nn.Module.")
    if key in _PLACES and not _takes(built, _PLACES[key][0]):
        # It may only hold the place of a part that is assigned later, so it is let in.
        warn(_misplaced(key, type(built)))
    return built


def _misplaced(key: str, kind: type) -> str:
    return (
        f"decoder.{key} is a {kind.__name__}, which is a part of another kind. Give a module whose "
        f"forward takes ({_PLACES[key][0]})."
    )


def _built(key: str, source: Callable[..., Any], offered: Mapping[str, Any]) -> Any:
    if key not in _POSITIONAL:
        return call_by_name(source, offered)
    required = [p for p in _parameters(source) if p.kind == p.KEYWORD_ONLY and p.default is p.empty]
    asked = {p.name: offered[p.name] for p in required if p.name in _open(source, offered)}
    return source(*(offered[name] for name in _POSITIONAL[key]), **asked)


def _takes(part: nn.Module, arguments: str) -> bool:
    """Whether its ``forward`` takes so many arguments, beside those that it may ask for."""
    if isinstance(part, torch.jit.ScriptModule):  # Python cannot see its arguments.
        return True
    if getattr(part.forward, "__func__", None) is nn.Module.forward:  # It has none.
        return type(part).__call__ is not nn.Module.__call__
    signature, names = inspect.signature(part.forward), arguments.split()
    further = list(signature.parameters)[len(names) :]
    asked = {"log_odds", *index_arguments(part, 0)}.intersection(further)
    try:
        signature.bind(*names, **dict.fromkeys(asked))
    except TypeError:
        return False
    return True


def library_part(name: str) -> Any:
    """A public class of ``tt.nn``. No other code can be named by a preset or a checkpoint."""
    require_choice("The part", name, library.__all__)
    return getattr(library, name)


def call_by_name(source: Callable[..., Any], offered: Mapping[str, Any]) -> Any:
    """Call ``source`` with those of ``offered`` that it names, and that no key has set."""
    parameters, offered = _parameters(source), dict(offered)
    if parameters and parameters[0].default is parameters[0].empty:
        offered.setdefault(parameters[0].name, offered["scenario"])  # As a prior's parts get it.
    named = {p.name: offered[p.name] for p in parameters if p.name in _open(source, offered)}
    leading = itertools.takewhile(
        lambda p: p.name in named and p.kind != p.KEYWORD_ONLY, parameters
    )
    by_position = [named.pop(parameter.name) for parameter in leading]
    return source(*by_position, **named)


def _open(source: Callable[..., Any], offered: Mapping[str, Any]) -> set[str]:
    """The names on offer that no key beside a ``_target_`` has set."""
    return offered.keys() - getattr(source, "keywords", {})


def _parameters(source: Callable[..., Any]) -> list[inspect.Parameter]:
    """A subclass that passes ``*arguments`` on takes those of its base class, then its own."""
    source = getattr(source, "func", source)
    makers = [vars(kind).get("__init__") for kind in getattr(source, "__mro__", ())]
    named: list[inspect.Parameter] = []
    for maker in filter(inspect.isfunction, makers) if makers else [source]:
        found = list(inspect.signature(maker).parameters.values())[bool(makers) :]
        named = [p for p in found if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)] + named
        if not found or found[0].kind != found[0].VAR_POSITIONAL:
            break
    return named
