"""Estimates of a decoder's peak memory, made before anything is allocated."""

import torch

from tumatorch.decoders.config import DecoderConfig
from tumatorch.system.scenario import Scenario

# Freed memory that is not handed back, and compiled kernels.
_ALLOCATOR_SLACK = 2**27
KEYS_TO_LOWER = (
    "scenario.messages, scenario.blocklength, scenario.antennas, decoder.samples, "
    "decoder.max_multiplicity, precision"
)


def fixed_bytes(
    scenario: Scenario,
    config: DecoderConfig,
    largest: int,
    dtype: torch.dtype,
    device: torch.device,
) -> int:
    """The prior's samples, and the kernels' working chunks."""
    samples = config.samples + (config.fine_samples or 0)
    gains = scenario.zone_count * samples * largest * (scenario.site_count + 4)
    if config.name == "neural":  # Its table of users, its training rows and its optimiser.
        gains += 2**23 + scenario.zone_count * (
            2**18 + 2 * scenario.site_count * (2**11 + scenario.site_count)
        )
    working = 2**22 if device.type == "cpu" else 2**27
    return dtype.itemsize * (5 * gains + 6 * working) + _ALLOCATOR_SLACK


def trial_bytes(scenario: Scenario, config: DecoderConfig, largest: int, dtype: torch.dtype) -> int:
    """What decoding adds for each trial of a batch, without gradients."""
    zones, sites = scenario.zone_count, scenario.site_count
    rows, columns = zones * scenario.messages, sites * scenario.antennas
    if config.name == "amp_da":
        return dtype.itemsize * 8 * rows * (largest + 2)
    size, groups = config.grouping(sites)
    reals = 2 * columns * (12 * rows + 10 * scenario.blocklength + 8 * size * scenario.antennas)
    reals += 6 * zones * config.samples * largest * (sites + groups * (largest + 2) // 2)
    reals += 5 * groups * rows * (largest + 2) + 4 * zones * (config.fine_samples or 0) * sites
    if config.name == "neural":
        reals += rows * (8 * sites + 300)
    if config.decision == "joint":
        states = (max(scenario.active_by_zone) + 1) * (scenario.most_extra_users + 1)
        reals += rows * (9 * states + 12 * zones * (largest + 1))
    return dtype.itemsize * reals
