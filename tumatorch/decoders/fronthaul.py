"""What a decoder's access points send, and what its centre then computes, for one block."""

import math

from tumatorch.decoders.base import Decoder
from tumatorch.nn import EnergyFusion, NeuralLikelihood, ProductFusion, RefinedLikelihood


def load(decoder: Decoder) -> dict[str, float]:
    """The fronthaul's bytes and, for several groups, the multiply-adds of the centre's fusion."""
    scenario, prior, fusion = decoder.scenario, decoder.prior, decoder.fusion
    sites, size = scenario.site_count, prior.users.element_size()
    rows, groups = scenario.zone_count * scenario.messages, decoder.network.grouping(sites)[1]
    if groups == 1:  # The layers run at the centre, so the signal itself travels.
        return _load(sites, 2 * size * scenario.antennas * scenario.blocklength)
    near = prior.samples.gains.shape[-1]
    rows = math.ceil(rows * near / sites)  # On average, since a zone needs only those in reach.
    if isinstance(fusion, ProductFusion):
        numbers = rows * (prior.max_multiplicity + 1)
        return _load(groups, numbers * size, centre_operations=groups * numbers)
    if not isinstance(fusion, EnergyFusion):
        return {}
    scored = scenario.zone_count * scenario.messages * prior.samples.samples
    likelihood = fusion.likelihood
    if prior.fine_samples is not None and isinstance(likelihood, RefinedLikelihood):
        scored += scenario.zone_count * likelihood.candidates * prior.fine_samples.samples
    operations = scored * prior.max_multiplicity * near
    if isinstance(likelihood, NeuralLikelihood):
        operations = scenario.messages * sum(weight.numel() for weight in likelihood.parameters())
    each = math.ceil(rows * (fusion.quantiser.bits if fusion.quantiser else 8 * size) / 8) + size
    return _load(sites, each, centre_operations=operations)


def _load(senders: int, each: int, **work: int) -> dict[str, float]:
    return {"fronthaul_bytes": senders * each, "fronthaul_bytes_per_sender": each, **work}
