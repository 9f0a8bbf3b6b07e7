"""What a decoder's access points send, and what its centre then computes, for one block."""

import math

from tumatorch.decoders.config import DecoderConfig
from tumatorch.nn.prior import Prior
from tumatorch.system.scenario import Scenario


def candidate_count(scenario: Scenario) -> int:
    """How many of a zone's likeliest rows are scored again on the fine samples."""
    return min(scenario.messages, 2 * max(scenario.active_by_zone) + 6)


def load(scenario: Scenario, config: DecoderConfig, prior: Prior) -> dict[str, float]:
    """The fronthaul's bytes and, for several groups, the multiply-adds of the centre's fusion."""
    sites, size = scenario.site_count, prior.users.element_size()
    rows, groups = scenario.zone_count * scenario.messages, config.grouping(sites)[1]
    if groups == 1:  # The layers run at the centre, so the signal itself travels.
        return _load(sites, 2 * size * scenario.antennas * scenario.blocklength)
    if config.fronthaul == "likelihoods":
        numbers = rows * (prior.max_multiplicity + 1)
        return _load(groups, numbers * size, centre_operations=groups * numbers)
    scored = rows * prior.samples.samples
    if prior.fine_samples is not None:
        scored += scenario.zone_count * candidate_count(scenario) * prior.fine_samples.samples
    each = math.ceil(rows * (config.bits or 8 * size) / 8) + size
    return _load(sites, each, centre_operations=scored * prior.max_multiplicity * sites)


def _load(senders: int, bytes_each: int, **work: int) -> dict[str, float]:
    return {
        "fronthaul_bytes": senders * bytes_each,
        "fronthaul_bytes_per_sender": bytes_each,
        **work,
    }
