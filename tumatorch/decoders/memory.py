"""Estimates of a decoder's peak memory, from its modules."""

import torch

from tumatorch.decoders.base import Decoder
from tumatorch.decoders.config import DecoderConfig
from tumatorch.devices import require_memory
from tumatorch.nn import JointDecision, NeuralLikelihood, RefinedLikelihood, SampledLikelihood
from tumatorch.nn.base import is_known
from tumatorch.nn.seats import BEST_CELLS
from tumatorch.system.scenario import Scenario
from tumatorch.system.sizes import keys_to_lower

# Freed memory that is not handed back, and compiled kernels.
_ALLOCATOR_SLACK = 2**27
# The kernels' own sizes, for one trial on an accelerator. A test holds the plan to their peak.
_STATIC_SLICE, _PLAIN_SLICE, _PAIRS_EACH, _QUADRATURE_NODES = 2**25, 2**22, 32, 40
_LARGEST_TABLE, _LONG_BLOCK, _ZONES_AT_ONCE = 2**27, 256, 16


# Drawing the prior's samples takes this many times what one table of their gains does.
_WHILE_DRAWING = 5
# Buffers are copied as they are made, and the allocator keeps up to so many bytes of that.
_SPARE_COPY = 2**28
# A CPU's kernels work on some chunks of this many numbers.
_CPU_CHUNKS = 6 * 2**22


def require_room_for_samples(
    scenario: Scenario, config: DecoderConfig, largest: int, dtype: torch.dtype
) -> None:
    """Refuse a prior that would not fit, before any of it is drawn."""
    samples, sites = config.samples + (config.fine_samples or 0), scenario.site_count
    gains = scenario.zone_count * samples * largest * (min(config.reach or sites, sites) + 4)
    sizes = {key: getattr(config, key) for key in ("samples", "fine_samples", "reach")}
    keys = keys_to_lower(scenario, **sizes, max_multiplicity=largest)
    require_memory(_WHILE_DRAWING * dtype.itemsize * gains, torch.device("cpu"), keys)


def fixed_bytes(decoder: Decoder, device: torch.device) -> int:
    """What a decoder holds whatever its batch, and on a CPU the kernels' working chunks."""
    held = sum(tensor.nbytes for tensor in (*decoder.buffers(), *decoder.parameters()))
    size, zones = decoder.anchor.element_size(), decoder.scenario.zone_count
    if any(isinstance(module, NeuralLikelihood) for module in decoder.modules()):
        table_of_users, training_rows = 2**23, zones * 2**12 * decoder.prior.samples.gains.shape[-1]
        held += size * (table_of_users + training_rows)
    return (
        held + min(held, _SPARE_COPY) + size * _CPU_CHUNKS + _ALLOCATOR_SLACK
        if device.type == "cpu"
        else held
    )


def trial_bytes(decoder: Decoder, device: torch.device, kernels: str) -> int:
    """What a multisource decoder adds for each trial of a batch, without gradients."""
    scenario, prior, dtype = decoder.scenario, decoder.prior, decoder.anchor.dtype
    zones, sites, largest = scenario.zone_count, scenario.site_count, prior.max_multiplicity
    deciding, sharing = 0, 1
    if decoder.network.works_by_zone(prior.in_reach):
        # Each zone has its own copy of the residual in reach, and its own Jacobian.
        sites, sharing = prior.samples.gains.shape[-1], zones
    rows, columns = zones * scenario.messages, sites * scenario.antennas
    size, groups = decoder.network.grouping(sites)
    length, mixed = sharing * scenario.blocklength, sharing * size * scenario.antennas
    if is_known(decoder.network) and all(
        getattr(x.denoiser, "onsager", "full") != "full" for x in decoder.network.layers
    ):
        mixed = 1
    fine = prior.fine_samples.samples if prior.fine_samples else 0
    candidates = 0
    for module in (*decoder.fusion.modules(), decoder.decision):
        if isinstance(module, JointDecision):
            states = (module.most_active + 1) * (module.most_extra + 1)
            deciding += rows * (9 * states + 12 * min(zones, _ZONES_AT_ONCE) * (largest + 1))
        elif isinstance(module, NeuralLikelihood):
            features, hidden_layers = 8 * sites, 300
            deciding += rows * (features + hidden_layers)
        elif isinstance(module, SampledLikelihood) and prior.cell_table:
            cells = prior.cell_table.gains.shape[1]
            deciding += zones * module.candidates * (8 * cells + 16 * BEST_CELLS * sites)
        elif isinstance(module, RefinedLikelihood):
            candidates = module.candidates
    tiles = prior.tiling.count if prior.tiling else 1
    if any(layer.uses_covariance for layer in decoder.network.layers):
        square = (scenario.blocklength // tiles) ** 2
        table = rows * square if rows * square <= sharing * _LARGEST_TABLE else 0
        # In float64: the table, some complex matrices for each access point, and the messages.
        each_tile = 8 * (table + 12 * sharing * sites * square + 16 * rows * columns)
        deciding += tiles * each_tile // dtype.itemsize
    if tiles > 1:  # Each has its own rows and Jacobian, and the codebook is held again, cut up.
        deciding += 2 * (tiles * columns * (8 * rows + 2 * mixed) + 2 * rows * scenario.blocklength)
    posteriors, atoms = 5 * groups * rows * (largest + 2), 1 + largest * prior.samples.samples
    if device.type == "cpu" and kernels != "static":
        reals = 2 * columns * (12 * rows + length + 9 * scenario.blocklength + 8 * mixed)
        reals += 6 * zones * atoms * (sites + groups * (largest + 2) // 2)
        reals += 4 * min(zones * fine * sites, _CPU_CHUNKS)
        return dtype.itemsize * (reals + posteriors + deciding)
    # These stages come one after another. The static route may fall back to the plain one, which
    # holds a slice of scores, their softmax and its copy, and the atoms' shares.
    lanes, width = groups * zones, max(atoms, 2 * size * scenario.antennas)
    stages = [deciding, 3 * min(groups * rows * width, _PLAIN_SLICE) + 3 * lanes * atoms * size]
    if dtype == torch.float32 and kernels != "plain":
        if size == 1:
            atoms = min(atoms, _QUADRATURE_NODES * (largest if prior.estimate_counts else 1))
        stages.append(lanes * _static_denoiser(scenario, size, lanes, atoms))
        stages.append(min(2 * zones * (candidates + sites) * fine, _STATIC_SLICE))
    signals = 2 * columns * (4 * rows + 2 * length + 6 * mixed)
    if scenario.blocklength >= _LONG_BLOCK:  # The codebook is held again, as three real planes.
        signals += 3 * rows * scenario.blocklength
    return dtype.itemsize * (signals + posteriors + max(stages))


def _static_denoiser(scenario: Scenario, size: int, lanes: int, atoms: int) -> int:
    """The numbers that one of ``lanes``, a zone in a group of ``size`` APs, holds at the peak."""
    messages = min(scenario.messages, max(_STATIC_SLICE // (lanes * atoms), 1))
    pairs = min(_PAIRS_EACH * max(scenario.active_by_zone), messages * size) if size > 1 else 0
    covariance = 2 * size * scenario.antennas * (scenario.antennas + 3)
    return 2 * atoms * (messages + size) + pairs * max(3 * atoms, covariance)
