"""Makes a decoder's part from what a key names: a module, a class, or a name in ``tt.nn``."""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from inspect import Parameter
from typing import Any, NamedTuple

import torch
from torch import nn

import tumatorch.nn as library
from tumatorch._checks import require_choice
from tumatorch.decoders.config import BUILT_IN, stage_list
from tumatorch.errors import ConfigError, warn
from tumatorch.nn import checks, front_end
from tumatorch.nn.autograd import index_arguments
from tumatorch.nn.base import is_built_in, library_class, replaces
from tumatorch.system.scenario import Scenario

# The least τ, as a share of the noise variance.
_NOISE_FLOOR = 1e-6
DEFAULT_STAGES = {"front_end": front_end.DEFAULT, "checks": checks.DEFAULT}
_LIBRARY = {name: getattr(library, name) for name in library.__all__}
_LIBRARY |= {kind.__name__: kind for kind in checks.DEFAULT}


class Place(NamedTuple):
    """What the module under one key of a decoder must look like.

    Attributes:
        called_with: The arguments of its part's ``forward``.
        kinds: The library's classes that fit there.
        built_with: What its part's constructor gets by position. With none, it gets by name.
    """

    called_with: Sequence[str]
    kinds: tuple[type, ...]
    built_with: Sequence[str] = ()


_DENOISERS = (library.PosteriorMeanDenoiser, library.AutogradDenoiser)
_LIKELIHOODS = (library.AtomLikelihood, library.NeuralLikelihood)
_FUSIONS = (library.ProductFusion, library.EnergyFusion, *_LIKELIHOODS)
_DECISIONS = (library.MAPDecision, library.LeastTVDecision, library.JointDecision)
_PLACES = {
    "front_end": Place(["measurement"], (*front_end.DEFAULT, front_end.FrontEnd)),
    "prior": Place([], (library.Prior,)),
    "popularity": Place([], (library.Popularity,), ["scenario"]),
    "multiplicity": Place(["multiplicities"], (library.MultiplicityLaw,), ["scenario"]),
    "density": Place(["points"], (library.PositionDensity,), ["scenario"]),
    "network": Place(["received", "codebook", "atoms"], (library.UnrolledAMP,)),
    "layer": Place(
        ["state", "received", "codebook", "atoms", "index"],
        (library.AMPLayer,),
        ["denoiser", "antennas", "noise_floor", "trainable", "depth"],
    ),
    "denoiser": Place(["effective", "noise", "atoms"], _DENOISERS, ["scenario"]),
    "output": Place(["received", "mean", "variance"], (library.GaussianOutput,)),
    "classifier": Place(["rows"], (library.ZonePerceptron,), ["zones", "features", "classes"]),
    "likelihood": Place(["observation", "atoms"], _LIKELIHOODS),
    "fusion": Place(["observation", "atoms"], _FUSIONS),
    "decision": Place(["log_likelihood", "log_prior"], _DECISIONS),
    "recurrent": Place(["posterior", "state"], (library.RecurrentPrior,)),
    "checks": Place(["measurement", "estimate"], checks.DEFAULT),
    "module": Place(["received", "codebook"], (), ["scenario"]),
}
# These must extend the library's class, since a decoder reads their attributes too.
_SUBCLASSED = ("prior", "network", "layer")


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
        "active_messages": None if scenario.has_persistence else scenario.active_by_zone,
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


def likelihood_facts(prior: library.Prior) -> dict[str, int]:
    """Under a reach, a likelihood sees only each zone's own access points."""
    sites = prior.samples.gains.shape[-1]
    return {"sites": sites, "features": 2 * sites + 1}


def library_part(name: str) -> Any:
    """A class of ``tt.nn``. No other code can be named by a preset or a checkpoint."""
    require_choice("The part", name, _LIBRARY)
    return _LIBRARY[name]


def stages(key: str, sources: Any, scenario: Scenario) -> list[nn.Module]:
    """The modules that ``decoder.front_end`` or ``decoder.checks`` lists."""
    offered = facts(scenario) | {"scenario": scenario.as_known()}
    listed = (DEFAULT_STAGES[key] if one == "auto" else [one] for one in stage_list(key, sources))
    return [make(key, source, offered) for some in listed for source in some]


def make(key: str, source: Any, offered: Mapping[str, Any]) -> Any:
    """The module that ``decoder.<key>`` gives, built from the ``offered`` arguments."""
    part = library_part(source.removeprefix(BUILT_IN)) if isinstance(source, str) else source
    kind = type(part) if isinstance(part, nn.Module) else getattr(part, "func", part)
    if kind in _LIBRARY.values() and not issubclass(kind, _PLACES[key].kinds):
        raise ConfigError(_misplaced(key, kind))
    if not isinstance(part, nn.Module):
        if kind in (*_DENOISERS, *vars(nn).values()):
            raise ConfigError(
                f"decoder.{key} is the class {kind.__name__}, whose arguments do not follow from "
                "the scenario. Give an instance, or a class of your own."
            )
        part = construct(part, offered, _PLACES[key].built_with, f"decoder.{key}")
    require_module(key, part)
    if not _fits(key, part):  # It may only hold the place of a part that is assigned later.
        warn(_misplaced(key, type(part)))
    return part


def construct(
    source: Callable[..., Any], offered: Mapping[str, Any], order: Sequence[str] = (), key: str = ""
) -> Any:
    """Call a class with what each parameter asks for, unless a key has set that parameter.

    A parameter gets the ``offered`` value of its name, or else that of its position in ``order``.
    Beyond the end of an ``order``, a parameter keeps its default if it has one.
    """
    by_position, by_name = list[Any](), {}
    parameters = _parameters(getattr(source, "func", source), order)[
        len(getattr(source, "args", ())) :
    ]
    for index, parameter in enumerate(parameters):
        name, is_required = parameter.name, parameter.default is Parameter.empty
        position = None if parameter.kind == Parameter.KEYWORD_ONLY else index
        if name in getattr(source, "keywords", ()):
            continue
        if name in offered and (is_required or not order or index < len(order)):
            value = offered[name]
        elif position is not None and (position < len(order) or (position == 0 and is_required)):
            value = offered[order[position] if order else "scenario"]
        elif is_required:
            raise ConfigError(
                f"{key} cannot be built, since nothing gives its argument {name}. Set that beside "
                "its _target_ or by functools.partial, or give an instance."
            )
        else:
            continue
        if position == len(by_position):
            by_position.append(value)
        else:
            by_name[name] = value
    return source(*by_position, **by_name)


def _parameters(source: Any, order: Sequence[str]) -> list[Parameter]:
    """A constructor's, in which ``*arguments`` stands for those of the base class."""
    bases = [kind for kind in getattr(source, "__mro__", ()) if kind not in (nn.Module, object)]
    makers = [vars(kind)["__init__"] for kind in bases if "__init__" in vars(kind)]
    found = (
        [Parameter(name, Parameter.POSITIONAL_ONLY) for name in order]
        if makers or not bases
        else []
    )
    for maker in reversed(makers) if bases else [source]:
        own = list(inspect.signature(maker).parameters.values())[bool(bases) :]
        named = [one for one in own if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)]
        stars = [index for index, one in enumerate(own) if one.kind == one.VAR_POSITIONAL]
        found = named[: stars[0]] + found[stars[0] :] + named[stars[0] :] if stars else named
    return found


def require_module(key: str, part: Any) -> None:
    """Raise an error unless the part is a module of the class that its key requires."""
    kind = _PLACES[key].kinds[0] if key in _SUBCLASSED else nn.Module
    if not isinstance(part, kind):
        raise ConfigError(f"decoder.{key} is a {type(part).__name__}. Subclass {kind.__name__}.")


def require_fitting_parts(decoder: nn.Module) -> None:
    """Refuse a part that the library is about to call, if it is of another kind."""
    for key, part in _called_by(decoder):
        require_module(key, part)
        if not _fits(key, part):
            raise ConfigError(_misplaced(key, type(part)))


def _called_by(module: nn.Module) -> Iterator[tuple[str, Any]]:
    """Each part beneath it with its place. A user's part may call its own in any way."""
    for name, child in module._modules.items():
        name = "denoiser" if isinstance(module, library.AutogradDenoiser) else name
        is_list = name in ("layers", "checks", "front_end") and isinstance(
            child, nn.Sequential | nn.ModuleList
        )
        for part in child if is_list else [child]:  # type: ignore[union-attr]
            if (key := "layer" if name == "layers" else name) in _PLACES and part is not None:
                yield key, part
            if part is not None and is_built_in(part):
                yield from _called_by(part)


def _fits(key: str, part: nn.Module) -> bool:
    """Whether its ``forward`` takes the arguments of that place, beside those it may ask for."""
    names = list(_PLACES[key].called_with)
    if library_class(part) is not object and not replaces(part, "forward"):
        return isinstance(part, _PLACES[key].kinds)
    if isinstance(part, torch.jit.ScriptModule):  # Python cannot see its arguments.
        return True
    if getattr(part.forward, "__func__", None) is nn.Module.forward:  # It has none.
        return type(part).__call__ is not nn.Module.__call__
    if key in DEFAULT_STAGES and type(part) in vars(nn).values():
        return isinstance(part, nn.Identity | nn.Sequential)
    signature = inspect.signature(part.forward)
    own = list(signature.parameters)
    asked = {"log_odds", *index_arguments(part, 0)}.intersection(own[len(names) :])
    try:
        signature.bind(*names, **dict.fromkeys(asked))
    except TypeError:
        return False
    return (
        own == names or len(own) != 2 or all(own != place.called_with for place in _PLACES.values())
    )


def _misplaced(key: str, kind: type) -> str:
    return (
        f"decoder.{key} is a {kind.__name__}, which is a part of another kind. Give a module whose "
        f"forward takes ({', '.join(_PLACES[key].called_with)})."
    )
