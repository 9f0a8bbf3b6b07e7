"""Assembles a decoder from a scenario and settings."""

import math
from typing import Any, TypeGuard

import torch
from torch import Tensor, nn

from tumatorch._checks import require_choice
from tumatorch._names import LAYER_SCALARS
from tumatorch._tensors import as_tensor
from tumatorch.decoders import fronthaul, memory
from tumatorch.decoders.amp_da import DigitalAggregation
from tumatorch.decoders.base import Decoder
from tumatorch.decoders.config import DecoderConfig, ModuleSource
from tumatorch.decoders.multisource import MultisourceDecoder
from tumatorch.decoders.neural.decoder import NeuralDecoder, unfitted_likelihood
from tumatorch.decoders.own import OwnDecoder
from tumatorch.errors import ConfigError, DataError
from tumatorch.nn import (
    AMPLayer,
    AtomLikelihood,
    AutogradDenoiser,
    EnergyFusion,
    JointDecision,
    LeastTVDecision,
    MAPDecision,
    MultiplicityLaw,
    Popularity,
    PositionDensity,
    PosteriorMeanDenoiser,
    Prior,
    ProductFusion,
    Quantiser,
    RefinedLikelihood,
    UnrolledAMP,
)
from tumatorch.nn.multiplicity import Counts, default_max_multiplicity
from tumatorch.system.devices import require_memory
from tumatorch.system.scenario import Scenario

_LEARNABLE = {
    "popularity": Popularity,
    "multiplicity": MultiplicityLaw,
    "density": PositionDensity,
}
_NOISE_FLOOR = 1e-6
# With counts unknown and no cap, a low guess must not rule out the true multiplicities.
_LEAST_OPEN_MULTIPLICITY = 8


def build_decoder(
    scenario: Scenario,
    name: str = "centralized",
    *,
    dtype: torch.dtype = torch.float32,
    sample_positions: Tensor | None = None,
    progress: bool = True,
    **settings: Any,
) -> Decoder:
    """A decoder for a scenario's statistics, on the CPU. Move it with ``.to(device)``.

    Args:
        scenario: The layout, sizes and counts. Its hot spots and popularity are never read.
        name: ``centralized``, ``distributed``, ``amp_da``, ``learned``, ``joint``,
            ``distributed_joint`` or ``neural``, which fits itself before it is returned.
        dtype: ``torch.float32`` or ``torch.float64``.
        sample_positions: ``(U, N_s, K_max, 2)``, in place of the decoder's own samples.
        progress: Show a bar while ``neural`` fits itself.
        settings: Any ``decoder.`` key, such as ``iterations=10``.
    """
    require_knowable_counts(scenario, settings.get("counts"))
    decoder = assemble(scenario, DecoderConfig.named(name, **settings), dtype, sample_positions)
    if needs_fit(decoder):
        decoder.fit(progress=progress)
    return decoder


def require_knowable_counts(scenario: Scenario, asked_for: str | None) -> None:
    """Under a user's traffic the default gives way to ``estimated``, but a request must not."""
    if scenario.traffic is not None and asked_for == "known":
        raise ConfigError("scenario.traffic leaves the counts open. Remove decoder.counts=known.")


def needs_fit(decoder: Decoder) -> TypeGuard[NeuralDecoder]:
    """Whether it has a classifier that no checkpoint has filled."""
    return isinstance(decoder, NeuralDecoder) and not decoder.steps


def assemble(
    scenario: Scenario,
    config: DecoderConfig,
    dtype: torch.dtype = torch.float32,
    sample_positions: Tensor | None = None,
) -> Decoder:
    # Whatever the default device, samples come from the CPU's streams. Tensors made in inference
    # mode could never be trained.
    with torch.device("cpu"), torch.inference_mode(False):
        return _assemble(scenario, config.suited_to(scenario), dtype, sample_positions)


def _assemble(
    scenario: Scenario, config: DecoderConfig, dtype: torch.dtype, sample_positions: Tensor | None
) -> Decoder:
    require_choice("dtype", dtype, (torch.float32, torch.float64))
    if config.name == "own":
        if config.module is None:
            raise ConfigError("A decoder of your own needs its class. Give module= too.")
        module = _module(config.module, scenario.as_known(config.use_map))
        return OwnDecoder(scenario, config, module, dtype)
    largest = max_multiplicity(scenario, config)
    if config.name == "amp_da":
        return DigitalAggregation(scenario, config, largest, dtype)
    need = memory.fixed_bytes(scenario, config, largest, dtype, torch.device("cpu"))
    require_memory(
        need, torch.device("cpu"), "decoder.samples, decoder.fine_samples, decoder.max_multiplicity"
    )

    if sample_positions is not None:
        sample_positions = _checked_positions(scenario, config, sample_positions)
    known = scenario.as_known(config.use_map)
    prior = _prior(known, config, largest, dtype, sample_positions)
    network = UnrolledAMP(
        _layers(known, config),
        config.iterations,
        group_size=config.group_size,
        tolerance=config.tolerance,
    )
    fusion, decision = _fusion(known, config, prior), _decision(known, config, prior)
    kind = NeuralDecoder if config.name == "neural" else MultisourceDecoder
    decoder = kind(scenario, config, prior, network.to(dtype), fusion.to(dtype), decision)
    decoder.sample_positions = sample_positions
    return decoder


def max_multiplicity(scenario: Scenario, config: DecoderConfig) -> int:
    """The decoder's ``K_max``."""
    if config.max_multiplicity is not None:
        return config.max_multiplicity
    if config.name == "amp_da":  # Its alphabet runs up to the number of users, as published.
        if scenario.census:
            return scenario.census.seats
        return math.ceil(max(scenario.users_by_zone) * (1 + scenario.count_spread))
    if config.counts == "estimated" and scenario.max_multiplicity is None:
        return max(default_max_multiplicity(scenario), _LEAST_OPEN_MULTIPLICITY)
    return default_max_multiplicity(scenario)


def _prior(
    scenario: Scenario,
    config: DecoderConfig,
    largest: int,
    dtype: torch.dtype,
    positions: Tensor | None,
) -> Prior:
    sources: dict[str, Any] = {
        name: kind for name, kind in _LEARNABLE.items() if name in config.trainable
    }
    sources |= {name: own for name in _LEARNABLE if (own := getattr(config, name)) is not None}
    parts: dict[str, Any] = {name: _module(source, scenario) for name, source in sources.items()}
    return Prior(
        scenario,
        config.samples,
        max_multiplicity=largest,
        law="poisson" if config.decision == "joint" or config.counts == "estimated" else "binomial",
        use_margin=config.use_margin,
        fine_samples=config.fine_samples,
        seed=config.seed,
        positions=positions,
        counts=_first_guess(scenario, config) if config.counts == "estimated" else None,
        dtype=dtype,
        **parts,
    )


def _first_guess(scenario: Scenario, config: DecoderConfig) -> tuple[Tensor, Tensor]:
    users, active = (
        torch.tensor([guess] * scenario.zone_count if guess else known, dtype=torch.float64)
        for guess, known in (
            (config.initial_users, scenario.users_by_zone),
            (config.initial_active_messages, scenario.active_by_zone),
        )
    )
    counts = Counts(users, active).regularised(scenario.messages)
    return counts.users, counts.active_messages


def _layers(scenario: Scenario, config: DecoderConfig) -> AMPLayer | list[AMPLayer]:
    """One layer for all iterations, or one for each if the layers or denoisers are listed."""
    floor = _NOISE_FLOOR * scenario.noise_variance / scenario.codeword_energy
    scalars = [name for name in config.trainable if name in LAYER_SCALARS]

    def denoiser(source: Any) -> nn.Module:
        if source is None:
            return PosteriorMeanDenoiser(config.onsager)
        return AutogradDenoiser(_module(source, scenario), config.onsager)

    def layer(kind: Any, module: nn.Module, depth: int = 1) -> AMPLayer:
        built = (kind or AMPLayer)(module, scenario.antennas, floor, scalars, depth)
        if not isinstance(built, AMPLayer):
            raise ConfigError(f"decoder.layer gave a {type(built).__name__}. Subclass AMPLayer.")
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


def _fusion(scenario: Scenario, config: DecoderConfig, prior: Prior) -> nn.Module:
    likelihood: nn.Module = AtomLikelihood(scenario.antennas)
    if config.fronthaul == "likelihoods":
        return ProductFusion(likelihood, config.group_size)
    if prior.fine_samples is not None:
        likelihood = RefinedLikelihood(scenario.antennas, fronthaul.candidate_count(scenario))
    if config.name == "neural":
        likelihood = unfitted_likelihood(scenario, config, prior.max_multiplicity)
    strongest = prior.samples.strongest
    return EnergyFusion(
        likelihood, Quantiser(config.bits, scenario.antennas, strongest) if config.bits else None
    )


def _decision(scenario: Scenario, config: DecoderConfig, prior: Prior) -> nn.Module:
    if config.decision == "map":
        return MAPDecision()
    if config.counts == "estimated":
        return LeastTVDecision()
    users, active = scenario.users_by_zone, scenario.active_by_zone
    if any(k > prior.max_multiplicity * m for k, m in zip(users, active, strict=True)):
        raise ConfigError(
            f"decoder.max_multiplicity={prior.max_multiplicity} cannot seat scenario.users on "
            "scenario.active_messages. Raise it."
        )
    return JointDecision(users, active)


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


def _module(source: ModuleSource, scenario: Scenario) -> nn.Module:
    """A module itself, or what its class makes of the scenario as it is known."""
    if isinstance(source, nn.Module):
        return source
    assert source is not None
    return source(scenario)
