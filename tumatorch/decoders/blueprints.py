"""A decoder's module tree as plain values, and the way back.

A node names its class in ``tt.nn`` and its arguments. A user's class leaves only its name and the
key that must give it again. Arguments that follow from the scenario are left out, so that a tree
can be built again for another SNR or load.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import nn

from tumatorch._names import PARTS
from tumatorch.decoders import parts
from tumatorch.decoders.base import Decoder
from tumatorch.decoders.config import BUILT_IN, STAGE_KEYS
from tumatorch.decoders.multisource import MultisourceDecoder
from tumatorch.decoders.own import OwnDecoder
from tumatorch.errors import ConfigError
from tumatorch.nn import Quantiser
from tumatorch.nn.base import Module, is_built_in, library_class
from tumatorch.system.scenario import Scenario

Node = dict[str, Any]
# The key that gives a user's module, where that is not the name of the argument that holds it.
_KEYS = {"layers": "layer", "module": "denoiser"}
_AFTER_PRIOR = ("network", "fusion", "decision", "recurrent")
# These keys set the arguments of the same name, wherever a tree has one.
ARGUMENT_KEYS = (
    *("iterations", "group_size", "tolerance", "onsager", "bits", "fit_steps"),
    *("samples", "fine_samples", "use_margin", "seed", "tile", "map_error_db", "sweeps", "reach"),
)


def describe(decoder: Decoder) -> dict[str, Any]:
    """All that it holds now: its core, its front end and checks, and its class if a user's."""
    tree = describe_core(decoder) | {key: _describe_stages(decoder, key) for key in STAGE_KEYS}
    is_ours = type(decoder).__module__.startswith("tumatorch.")
    return tree if is_ours else tree | {"decoder": _own(decoder, "decoder")}


def describe_core(decoder: Decoder) -> dict[str, Any]:
    """The parts between the front end and the checks."""
    if not isinstance(decoder, MultisourceDecoder):
        return {"module": _own(decoder.module, "module")} if isinstance(decoder, OwnDecoder) else {}
    facts = parts.facts(decoder.scenario, decoder.prior)

    def plain(name: str, value: Any, facts: Mapping[str, Any]) -> Any:
        if isinstance(value, Scenario):
            return _describe_scenario(value, decoder.scenario)
        if isinstance(value, list | tuple):
            return [plain(name, item, facts) for item in value]
        if not isinstance(value, nn.Module | Quantiser):
            return value.tolist() if hasattr(value, "tolist") else value
        arguments = {
            argument: plain(argument, held, facts)
            for argument, held in _arguments(value).items()
            if argument not in facts or held != facts[argument]
        }
        if _is_ours(value):
            return {"class": type(value).__name__, "arguments": arguments}
        return _own(value, _KEYS.get(name, name)) | {"arguments": arguments}

    tree = {"prior": plain("prior", decoder.prior, {})}
    held = {name: part for name in _AFTER_PRIOR if (part := getattr(decoder, name)) is not None}
    return tree | {name: plain(name, part, facts) for name, part in held.items()}


def rebuild(
    tree: Mapping[str, Node], scenario: Scenario, settings: Mapping[str, Any], dtype: torch.dtype
) -> dict[str, Any]:
    """The parts, by name. ``settings`` has a user's modules by key, and any ``ARGUMENT_KEYS``."""
    offered = parts.facts(scenario) | {"dtype": dtype, "reach": settings.get("reach")}

    def built(name: str, value: Any, place: int = 0) -> Any:
        if name == "scenario":
            known = scenario.as_known(value["use_map"]) if "use_map" in value else None
            offered[name] = known or Scenario.from_dict(value)
            return offered[name]
        if name == "positions" and value is not None:
            return torch.tensor(value, dtype=torch.float64)
        if name == "layers" and isinstance(value, list):
            return [built(name, layer, index) for index, layer in enumerate(value)]
        if not isinstance(value, dict):
            return settings.get(name, value) if name in ARGUMENT_KEYS else value
        arguments = {key: built(key, held, place) for key, held in value["arguments"].items()}
        if "own" not in value:
            return parts.construct(parts.library_part(value["class"]), offered | arguments)
        source = settings[value["key"]]
        source = source[place] if isinstance(source, tuple) else source
        if source is None:
            raise ConfigError(f"Entry {place} of decoder.{value['key']} must be {value['own']}.")
        return parts.make(value["key"], source, offered | arguments)

    prior = built("prior", tree["prior"])
    offered |= parts.facts(scenario, prior)
    network = built("network", tree["network"])
    offered |= parts.likelihood_facts(prior) | {"group_size": network.group_size}
    rest = {name: built(name, tree[name]) for name in _AFTER_PRIOR[1:] if name in tree}
    return {"prior": prior, "network": network} | rest


def nodes(value: Any) -> Iterator[Node]:
    """Every node in a tree, parents first."""
    if isinstance(value, dict) and "class" in value:
        yield value
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from nodes(item) if isinstance(item, dict | list) else ()


def own_classes(tree: Mapping[str, Node]) -> dict[str, str]:
    """The names of a user's classes, by the key that must give them."""
    return {node["key"]: node["own"] for node in nodes(tree) if "own" in node}


def keys(tree: Mapping[str, Node]) -> dict[str, Any]:
    """What the ``decoder.`` keys can say of a tree."""
    found: dict[str, Any] = {"layer": None, "likelihood": None}
    for node in reversed(list(nodes(tree))):
        found |= {key: value for key, value in node["arguments"].items() if key in ARGUMENT_KEYS}
        if node["class"] in ("NeuralLikelihood", "SampledLikelihood"):
            found["likelihood"] = BUILT_IN + node["class"]
        elif node["class"] == "RecurrentPrior":
            found["recurrent"] = BUILT_IN + node["class"]
    prior, layers = tree["prior"]["arguments"], nodes(tree["network"])
    scalars = {name for layer in layers for name in layer["arguments"].get("trainable", ())}
    learned = [part for part in PARTS if part in prior and "own" not in prior[part]]
    return found | {
        "trainable": learned + sorted(scalars),
        "counts": "estimated" if prior["estimate_counts"] else "known",
    }


def _is_ours(part: object) -> bool:
    return type(part) is library_class(part) and is_built_in(part)


def _own(part: object, key: str) -> Node:
    kind = library_class(part).__name__
    return {"class": kind, "arguments": {}, "own": type(part).__name__, "key": key}


def _describe_stages(decoder: Decoder, key: str) -> list[Any]:
    """The library's own list stands as ``auto``, so that a later release brings its own."""
    held, default = getattr(decoder, key), parts.DEFAULT_STAGES[key]
    held = held if isinstance(held, nn.Sequential | nn.ModuleList) else [held]
    listed = [BUILT_IN + type(one).__name__ if _is_ours(one) else _own(one, key) for one in held]
    for start in range(len(listed)):
        if listed[start : start + len(default)] == [BUILT_IN + kind.__name__ for kind in default]:
            return [*listed[:start], "auto", *listed[start + len(default) :]]
    return listed


def _arguments(part: nn.Module | Quantiser) -> dict[str, Any]:
    if isinstance(part, Module):
        return part._arguments()
    if isinstance(part, Quantiser):
        return vars(part)
    return {name: child for name, child in part.named_children() if name == "likelihood"}


def _describe_scenario(told: Scenario, world: Scenario) -> dict[str, Any]:
    """A prior is nearly always told what an operator knows of the decoder's own scenario."""
    for use_map in (None, False, True):
        if world.as_known(use_map) == told:
            return {"use_map": use_map}
    if type(told) is not Scenario:
        raise ConfigError(
            "The prior was built for another channel than the decoder's, which a checkpoint "
            "cannot hold. Build both for one scenario, or save the state_dict."
        )
    return told.to_dict()
