"""Predicts the centralized decoder's τ and TV by state evolution, with no codebook drawn."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import trange

from tumatorch._checks import require_integer
from tumatorch.decoders.build import assemble
from tumatorch.decoders.config import DecoderConfig
from tumatorch.decoders.multisource import MultisourceDecoder
from tumatorch.devices import CPU, require_memory
from tumatorch.errors import ConfigError
from tumatorch.evaluation.measures import summarise
from tumatorch.evaluation.published import published_tv
from tumatorch.evaluation.setup import Setup
from tumatorch.evaluation.state_evolution import DecoupledChannel
from tumatorch.runs import folders
from tumatorch.system.metrics import tv_of
from tumatorch.system.scenario import Scenario
from tumatorch.system.sizes import keys_to_lower
from tumatorch.system.streams import Stream, make_generator, stream_seed
from tumatorch.system.traffic import Traffic

# Of a decoder's keys, the model follows these, and two more do not bear on it.
_MODELLED_KEYS = ("iterations", "samples", "max_multiplicity", "seed", "use_margin", "use_map")
_FREE_KEYS = (*_MODELLED_KEYS, "kernels", "conditioning", "checks")
# τ has reached its fixed point when a layer moves it by less than this fraction.
_SETTLED = 1e-3


class _ActiveRows(NamedTuple):
    """The active codewords of some trials, ``(trials, U, slots)``; an unused slot has no user."""

    messages: Tensor
    multiplicities: Tensor
    gains: Tensor


def predict(setup: Setup, trials: int, folder: Path) -> dict[str, Any]:
    """Write and return the summary of ``trials`` blocks on the decoupled channel."""
    require_integer("trials", trials, 1)
    _require_a_matched_channel(setup.scenario, setup.decoder)
    _require_the_papers_decoder(setup)
    scenario = setup.scenario
    rows = scenario.zone_count * 2 * max(scenario.active_by_zone) * trials
    need = 64 * rows * scenario.site_count + 32 * scenario.zone_count * scenario.messages
    require_memory(need, CPU, keys_to_lower(scenario, trials=trials))
    config = setup.config() | {"device": "cpu", "trials": trials}
    with folders.claim(folder, "predict", config):
        noise, tv = _evolve(setup, trials)
        noise = noise * scenario.codeword_energy
        results = {
            **summarise([{"tv": one} for one in tv]),
            "published_tv": published_tv(config),
            "tau": noise.mean(-1).tolist(),
            "tau_by_access_point": noise.tolist(),
            "noise_variance": scenario.noise_variance,
        }
        return dataclasses.replace(setup, device=CPU).write_summary(folder, results, config)


def _require_a_matched_channel(scenario: Scenario, config: DecoderConfig) -> None:
    if keys := scenario.faults + ["adc_bits"] * bool(scenario.adc_bits):
        raise ConfigError(
            f"predict models ideal receivers. Remove scenario.{keys[0]}, or use evaluate."
        )
    known = scenario.as_known(config.use_map)
    told = (known.gain_map, known.shadow_field) == (scenario.gain_map, scenario.shadow_field)
    mends = {
        "Remove scenario.traffic": scenario.traffic is not None,
        "Remove scenario.stay and scenario.step": scenario.has_persistence,
        "Set scenario.channel=rayleigh": scenario.channel != "rayleigh",
        "Set scenario.subcarriers=null": scenario.subcarriers is not None,
        "Set decoder.use_map=true": not told,
    }
    if mend := next((mend for mend, needed in mends.items() if needed), None):
        raise ConfigError(
            "predict models the built-in traffic in flat Rayleigh fading, with gains that the "
            f"decoder knows. {mend}, or use evaluate."
        )


def _require_the_papers_decoder(setup: Setup) -> None:
    ours, papers = setup.decoder.to_dict(), DecoderConfig().to_dict()
    unfit = ["checkpoint"] if setup.checkpoint else []
    unfit += [f"decoder.{k}" for k in papers if k not in _FREE_KEYS and ours[k] != papers[k]]
    if setup.scenario.fixed_codebook is not None or setup.scenario.codebook == "dft":
        unfit.append("scenario.codebook")
    if unfit:
        raise ConfigError(
            "predict models decoder=centralized on a codebook with independent entries. "
            f"Leave {unfit[0].removesuffix('.name')} at its default, or use evaluate."
        )


@torch.no_grad()
def _evolve(setup: Setup, trials: int) -> tuple[Tensor, list[float]]:
    """τ ``(T, B)``, by τ' = σ² + Σ mse / N over the rows, and each trial's TV."""
    scenario, config, seed = setup.scenario, setup.decoder, setup.seed
    decoder = assemble(scenario, config)
    assert isinstance(decoder, MultisourceDecoder)
    active = _draw_rows(scenario, trials, seed)
    used = active.multiplicities.transpose(0, 1).flatten(1) > 0
    gains = active.gains.transpose(0, 1).flatten(1, 2)
    generator = make_generator(seed, Stream.PREDICTION, trials)
    channel = DecoupledChannel(gains, decoder.prior(), scenario.antennas, generator)
    silent_rows = scenario.messages - used.sum(1, keepdim=True) / trials

    floor = scenario.noise_variance / scenario.codeword_energy
    noises = [floor + gains.sum((0, 1)) / (trials * scenario.blocklength)]
    for _ in trange(config.iterations, unit="layer", disable=not setup.progress, leave=False):
        active_error, decisions = channel.active(noises[-1])
        silent_error, false_rates = channel.silent(noises[-1])
        error = (active_error * used[..., None]).sum((0, 1)) / trials
        error += (silent_rows * silent_error).sum(0)
        following = floor + error / scenario.blocklength
        if len(noises) == config.iterations or (following / noises[-1] - 1).abs().max() < _SETTLED:
            break
        noises.append(following)
    noises += [following] * (config.iterations - len(noises))
    decisions = (decisions * used).unflatten(1, (trials, -1)).transpose(0, 1)
    return torch.stack(noises), _tv(scenario, active, decisions, silent_rows * false_rates, seed)


def _draw_rows(scenario: Scenario, trials: int, seed: int) -> _ActiveRows:
    traffic = Traffic(scenario, CPU)
    step, parts = max(1, 2**21 // (scenario.zone_count * scenario.messages)), []
    for start in range(0, trials, step):
        indices = range(start, min(start + step, trials))
        users = traffic.draw([make_generator(seed, Stream.PREDICTION, i) for i in indices])
        counts, messages = users.multiplicities(scenario.messages).topk(traffic.slots)
        sends = (messages[..., None] == users.messages[..., None, :]) & users.present[..., None, :]
        gains = scenario.power_controlled(scenario.gains(users.positions))
        parts.append((messages, counts, sends.float() @ gains))
    return _ActiveRows(*(torch.cat(part) for part in zip(*parts, strict=True)))


def _tv(
    scenario: Scenario, active: _ActiveRows, decisions: Tensor, false_counts: Tensor, seed: int
) -> list[float]:
    """Each trial's TV, with false alarms ``(U, K)`` a trial falling on random messages."""
    random = np.random.default_rng(stream_seed(seed, Stream.PREDICTION, len(decisions) + 1))
    rates, size = false_counts.sum(0).double().numpy(), scenario.messages
    distances = []
    by_trial = (x.flatten(1).numpy() for x in (active.messages, active.multiplicities, decisions))
    for messages, sent, decided in zip(*by_trial, strict=True):
        alarms = np.repeat(np.arange(1, len(rates) + 1), random.poisson(rates))
        falsely = np.bincount(random.integers(size, size=len(alarms)), alarms, size)
        estimate = np.bincount(messages, decided, size) + falsely
        truth = np.bincount(messages, sent, size)
        distances.append(float(tv_of(*(torch.from_numpy(k)[None] for k in (truth, estimate)))))
    return distances
