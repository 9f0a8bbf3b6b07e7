"""Estimates of a decoder's peak memory, made before anything is allocated."""

import torch

from tumatorch.decoders.config import DecoderConfig
from tumatorch.decoders.fronthaul import candidate_count
from tumatorch.system.scenario import Scenario

# Freed memory that is not handed back, and compiled kernels.
_ALLOCATOR_SLACK = 2**27
# The kernels' own sizes, for one trial on an accelerator. A test holds the plan to their peak.
_STATIC_SLICE, _PLAIN_SLICE, _PAIRS_EACH, _QUADRATURE_NODES = 2**25, 2**22, 32, 40


def fixed_bytes(
    scenario: Scenario,
    config: DecoderConfig,
    largest: int,
    dtype: torch.dtype,
    device: torch.device,
) -> int:
    """The prior's samples, and on a CPU the kernels' working chunks."""
    samples = config.samples + (config.fine_samples or 0)
    gains = scenario.zone_count * samples * largest * (scenario.site_count + 4)
    if config.name == "neural":  # Its table of users, its training rows and its optimiser.
        gains += 2**23 + scenario.zone_count * (
            2**18 + 2 * scenario.site_count * (2**11 + scenario.site_count)
        )
    if device.type != "cpu":  # The samples are made on the host, and the chunks are each trial's.
        return 0 if config.name == "amp_da" else dtype.itemsize * gains
    return dtype.itemsize * (5 * gains + 6 * 2**22) + _ALLOCATOR_SLACK


def trial_bytes(
    scenario: Scenario,
    config: DecoderConfig,
    largest: int,
    dtype: torch.dtype,
    device: torch.device,
) -> int:
    """What decoding adds for each trial of a batch, without gradients."""
    zones, sites = scenario.zone_count, scenario.site_count
    rows, columns = zones * scenario.messages, sites * scenario.antennas
    if config.name == "amp_da":
        return dtype.itemsize * 8 * rows * (largest + 2)
    size, groups = config.grouping(sites)
    if config.decision == "joint":
        states = (max(scenario.active_by_zone) + 1) * (scenario.most_extra_users + 1)
        deciding = rows * (9 * states + 12 * zones * (largest + 1))
    else:
        deciding = 0
    deciding += rows * (8 * sites + 300) if config.name == "neural" else 0
    posteriors = 5 * groups * rows * (largest + 2)
    if device.type == "cpu" and config.kernels != "static":
        reals = 2 * columns * (12 * rows + 10 * scenario.blocklength + 8 * size * scenario.antennas)
        reals += 6 * zones * config.samples * largest * (sites + groups * (largest + 2) // 2)
        reals += 4 * zones * (config.fine_samples or 0) * sites
        return dtype.itemsize * (reals + posteriors + deciding)
    # These stages come one after another. The static route may fall back to the plain one.
    stages = [deciding, _plain_reals(scenario, config, largest)]
    if dtype == torch.float32 and config.kernels != "plain":
        stages += _static_reals(scenario, config, largest)
    signals = 2 * columns * (4 * rows + 2 * scenario.blocklength + 6 * size * scenario.antennas)
    return dtype.itemsize * (signals + posteriors + max(stages))


def _plain_reals(scenario: Scenario, config: DecoderConfig, largest: int) -> int:
    """A slice of scores, their softmax and its copy, and the atoms' shares."""
    size, groups = config.grouping(scenario.site_count)
    lanes, atoms = groups * scenario.zone_count, 1 + largest * config.samples
    width = max(atoms, 2 * size * scenario.antennas)
    return 3 * min(lanes * scenario.messages * width, _PLAIN_SLICE) + 3 * lanes * atoms * size


def _static_reals(scenario: Scenario, config: DecoderConfig, largest: int) -> list[int]:
    """At the peak of the denoiser, and at that of the fine likelihood."""
    (size, groups), antennas = config.grouping(scenario.site_count), scenario.antennas
    lanes, atoms = groups * scenario.zone_count, 1 + largest * config.samples
    if size == 1:
        atoms = min(atoms, _QUADRATURE_NODES * (largest if config.counts == "estimated" else 1))
    messages = min(scenario.messages, max(_STATIC_SLICE // (lanes * atoms), 1))
    pairs = min(_PAIRS_EACH * max(scenario.active_by_zone), messages * size) if size > 1 else 0
    covariances = pairs * max(3 * atoms, 2 * size * antennas * (antennas + 3))
    denoiser = lanes * (2 * atoms * (messages + size) + covariances)
    each_fine = scenario.zone_count * (2 * candidate_count(scenario) + 2 * scenario.site_count)
    return [denoiser, min(each_fine * (config.fine_samples or 0), _STATIC_SLICE)]
