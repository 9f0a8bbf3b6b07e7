"""Builds a decoder's modules from its keys. Nothing reads the keys afterwards."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

import tumatorch.nn as nn
from tumatorch._checks import require_choice
from tumatorch._names import LAYER_SCALARS, PARTS
from tumatorch._tensors import as_tensor
from tumatorch.decoders import blueprints, memory, parts
from tumatorch.decoders.amp_da import DigitalAggregation
from tumatorch.decoders.base import Decoder
from tumatorch.decoders.config import DecoderConfig
from tumatorch.decoders.multisource import MultisourceDecoder
from tumatorch.decoders.own import OwnDecoder
from tumatorch.decoders.payload import PayloadDecoder
from tumatorch.errors import ConfigError, DataError, warn
from tumatorch.nn.multiplicity import Counts, default_max_multiplicity
from tumatorch.system.known_channel import Fitting
from tumatorch.system.scenario import Scenario
from tumatorch.system.streams import Stream, stream_seed

# From here on, AMP's layers are as good as those that invert a covariance.
_LONG_BLOCK = 256
_LEARNABLE = dict(zip(PARTS, (nn.Popularity, nn.MultiplicityLaw, nn.PositionDensity), strict=True))


def assemble(
    scenario: Scenario,
    config: DecoderConfig,
    dtype: torch.dtype = torch.float32,
    sample_positions: Tensor | None = None,
) -> Decoder:
    """A decoder on the CPU, with nothing fitted."""
    require_choice("dtype", dtype, (torch.float32, torch.float64))
    config = config.suited_to(scenario)
    if scenario.payload_bits and config.family != "payload":
        raise ConfigError("scenario.payload_bits needs decoder=payload, which takes any layers.")
    # Whatever the default device, samples come from the CPU's streams. Tensors made in inference
    # mode could never be trained.
    with torch.device("cpu"), torch.inference_mode(False):
        decoder: Decoder
        match config.family:
            case "multisource" | "payload":
                decoder = _multisource(scenario, config, dtype, sample_positions)
            case "aggregation":
                decoder = DigitalAggregation(scenario, config, dtype)
            case _:
                decoder = _own(scenario, config, dtype)
    decoder.origin = config.to_dict(), blueprints.describe_core(decoder)
    return decoder


def _own(scenario: Scenario, config: DecoderConfig, dtype: torch.dtype) -> Decoder:
    if config.module is None:
        raise ConfigError("decoder.family=own needs your decoder in decoder.module.")
    module = parts.make("module", config.module, _facts(scenario.as_known(config.use_map)))
    return OwnDecoder(scenario, module, dtype, config.front_end, config.checks)


def _facts(known: Scenario) -> dict[str, Any]:
    return parts.facts(known) | {"scenario": known}


def _multisource(
    scenario: Scenario, config: DecoderConfig, dtype: torch.dtype, positions: Tensor | None
) -> Decoder:
    known, estimated = scenario.as_known(config.use_map), config.counts == "estimated"
    largest = config.max_multiplicity or default_max_multiplicity(known, estimated)
    memory.require_room_for_samples(known, config, largest, dtype)
    decision = _decision(known, config)
    sources = {name: kind for name, kind in _LEARNABLE.items() if name in config.trainable}
    sources |= {name: own for name in PARTS if (own := getattr(config, name)) is not None}
    joint = config.decision == "joint" or isinstance(decision, nn.JointDecision)
    has_classes = config.has_classifier or config.recurrent is not None
    prior = nn.Prior(
        known,
        config.samples,
        # A network's classes are fixed, whatever load it later meets.
        max_multiplicity=largest if has_classes else config.max_multiplicity,
        law="poisson" if joint or estimated else "binomial",
        use_margin=config.use_margin,
        fine_samples=config.fine_samples,
        seed=config.seed,
        positions=None if positions is None else _checked_positions(scenario, config, positions),
        counts=_first_guess(known, config) if estimated else None,
        estimate_counts=estimated,
        user_table=config.has_classifier,
        tile=config.tile,
        map_error_db=config.map_error_db,
        cells=(config.cells or "all") if config.has_sampler else None,
        reach=config.reach,
        dtype=dtype,
        **{name: parts.make(name, kind, _facts(known)) for name, kind in sources.items()},
    )
    facts = parts.facts(scenario, prior)
    layers = _layers(config, facts)
    network = nn.UnrolledAMP(layers, config.iterations, group_size=config.group_size)
    if config.output and not any(hasattr(layer, "output") for layer in network.layers):
        raise ConfigError("decoder.output needs a layer with an output step. Choose decoder=gamp.")
    network.tolerance = config.tolerance
    if config.tolerance is None and prior.tiling and not list(network.parameters()):
        network.tolerance = min(layer.tile_tolerance or 0 for layer in network.layers) or None
    rows = prior.tiling.rows.shape[1] if prior.tiling else scenario.blocklength
    if rows >= _LONG_BLOCK and network.layers[0].uses_covariance:
        warn(
            f"{type(network.layers[0]).__name__} inverts a {rows} x {rows} matrix for each access "
            "point and layer. On blocks this long that costs far more than decoder=joint, and "
            "gains nothing."
        )
    fusion = _fusion(config, facts | parts.likelihood_facts(prior))
    with _seeded(config):
        recurrent = config.recurrent and parts.make("recurrent", config.recurrent, facts)
    beside: dict[str, Any] = config.beside_parts() | {"recurrent": recurrent}
    kind = PayloadDecoder if config.family == "payload" else MultisourceDecoder
    return kind(scenario, prior, network, fusion, decision, **beside)


@contextlib.contextmanager
def _seeded(config: DecoderConfig) -> Iterator[None]:
    """A network's first weights follow from ``decoder.seed``."""
    with torch.random.fork_rng(devices=[]):
        seed = stream_seed(config.seed, Stream.FITTING, Fitting.WEIGHTS)
        torch.default_generator.manual_seed(seed)
        yield


def _first_guess(scenario: Scenario, config: DecoderConfig) -> tuple[Tensor, Tensor]:
    users = [config.initial_users or count for count in scenario.users_by_zone]
    active = [config.initial_active_messages or count for count in scenario.active_by_zone]
    counts = Counts(*torch.tensor([users, active]).double()).regularised(scenario.messages)
    return counts.users, counts.active_messages


def _layers(config: DecoderConfig, facts: dict[str, Any]) -> nn.AMPLayer | list[nn.AMPLayer]:
    """One layer for all iterations, or one for each if the layers or denoisers are listed."""
    facts = facts | {"trainable": [name for name in config.trainable if name in LAYER_SCALARS]}
    facts["output"] = parts.make("output", config.output or nn.ConverterOutput, facts)

    def denoiser(source: Any) -> torch.nn.Module:
        if source in (None, "nn.PosteriorMeanDenoiser"):
            return nn.PosteriorMeanDenoiser(config.onsager)
        module = parts.make("denoiser", source, facts | {"onsager": config.onsager})
        return nn.AutogradDenoiser(module, config.onsager)

    def layer(kind: Any, module: torch.nn.Module, depth: int = 1) -> nn.AMPLayer:
        if isinstance(kind, torch.nn.Module):
            raise ConfigError("decoder.layer takes a subclass of AMPLayer, not an instance.")
        offered = facts | {"denoiser": module, "depth": depth}
        built: nn.AMPLayer = parts.make("layer", kind or nn.AMPLayer, offered)
        return built

    kinds, sources, count = config.layer, config.denoiser, config.iterations
    if not isinstance(kinds, tuple) and not isinstance(sources, tuple):
        return layer(kinds, denoiser(sources), 1 if config.share_layers else count)
    listed = isinstance(sources, tuple)
    denoisers = list(map(denoiser, sources)) if listed else [denoiser(sources)] * count  # type: ignore[arg-type]
    layers = list(map(layer, kinds if isinstance(kinds, tuple) else [kinds] * count, denoisers))
    for later in layers[1:] if config.share_layers else ():
        later.scalars = layers[0].scalars
    return layers


def _fusion(config: DecoderConfig, facts: dict[str, Any]) -> torch.nn.Module:
    offered = facts | {"group_size": config.group_size, "fit_steps": config.fit_steps}
    kind = nn.RefinedLikelihood if config.fine_samples else nn.AtomLikelihood
    # A decision that takes its total from the posterior is misled by every doubtful silent row.
    open_total = config.counts == "estimated" and config.decision == "joint"
    source = config.likelihood or (nn.InterpolatedLikelihood if open_total else kind)
    offered |= {"sweeps": config.sweeps, "seed": config.seed} if config.has_sampler else {}
    with _seeded(config):
        if config.classifier is not None:
            offered["classifier"] = parts.make("classifier", config.classifier, facts)
        offered["likelihood"] = likelihood = parts.make("likelihood", source, offered)
    if config.has_classifier and isinstance(likelihood, nn.NeuralLikelihood):
        likelihood.noise.fill_(facts["scenario"].noise_variance / facts["scenario"].codeword_energy)
        if config.classifier is None:
            likelihood.requires_grad_(False)
    if config.bits:
        offered["quantiser"] = nn.Quantiser(config.bits, facts["antennas"], facts["strongest"])
    default = nn.EnergyFusion if config.fronthaul == "energies" else nn.ProductFusion
    fusion = parts.make("fusion", config.fusion or default, offered)
    if config.bits and offered["quantiser"] not in vars(fusion).values():
        raise ConfigError(f"{type(fusion).__name__} takes no quantiser. Set decoder.bits=null.")
    return fusion


def _decision(scenario: Scenario, config: DecoderConfig) -> torch.nn.Module:
    joint = nn.LeastTVDecision if config.counts == "estimated" else nn.JointDecision
    named: dict[Any, Any] = {"map": nn.MAPDecision, "joint": joint}
    source = named.get(config.decision, config.decision)
    return parts.make("decision", source, _facts(scenario))


def _checked_positions(scenario: Scenario, config: DecoderConfig, positions: Tensor) -> Tensor:
    positions = as_tensor("sample_positions", positions, torch.device("cpu"), torch.float64)
    shape = tuple(positions.shape)
    if len(shape) != 4 or shape[0] != scenario.zone_count or shape[3] != 2 or 0 in shape:
        raise DataError(
            f"sample_positions has shape {shape}. It must be (U, N_s, K_max, 2) with "
            f"U = {scenario.zone_count}, or be left out."
        )
    if positions.is_complex() or not positions.isfinite().all():
        raise DataError(
            "sample_positions holds NaN, infinity or complex numbers. Give x and y in metres."
        )
    if (config.max_multiplicity or 0) > shape[2]:
        raise DataError(
            f"sample_positions has {shape[2]} users a sample, too few for "
            f"decoder.max_multiplicity={config.max_multiplicity}. Lower that key."
        )
    return positions[:, :, : config.max_multiplicity].detach().cpu().clone()
