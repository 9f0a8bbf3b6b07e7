"""Cuts a batch into the pieces that are decoded together, in the units of the layers."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from torch import Tensor

from tumatorch._tensors import scale, squared_norm
from tumatorch.decoders.base import Decoder
from tumatorch.decoders.conditioning import Treatment, treatments_for
from tumatorch.decoders.flags import scale_fault
from tumatorch.errors import warn
from tumatorch.nn import AMPState, InterpolatedLikelihood, Observation, Prior, UnrolledAMP
from tumatorch.system.codebooks import Codebook, MatrixCodebook
from tumatorch.system.scenario import Scenario
from tumatorch.system.tiles import Tiling

# A CPU gains nothing from a batch once a trial's codebook, or the batch's scores, are this large.
_LARGE_CODEBOOK, _MANY_SCORES = 2**18, 2**20


@dataclass(frozen=True)
class Piece:
    """Some trials, with a signal in units of the codeword amplitude and a codebook that suits AMP.

    Attributes:
        unequal: Whether any piece of the batch has codewords of unequal energy.
        by_row: Whether a row's noise follows its codeword's energy, as a matched filter's does. On
            a short block that energy varies much, and at all antennas alike. Left out, it makes a
            silent row with a strong codeword look like a weak user.
    """

    scenario: Scenario
    received: Tensor
    codebook: Codebook
    log_odds: Tensor | None
    treatment: Treatment | None
    unequal: bool
    by_row: bool
    tiling: Tiling | None

    @property
    def noise_variance(self) -> float:
        """The mean power of the noise in ``received``."""
        variance = self.scenario.noise_variance / self.scenario.codeword_energy
        return variance * self.treatment.noise_gain if self.treatment else variance

    def select(self, trials: list[int]) -> "Piece":
        odds = None if self.log_odds is None else self.log_odds[trials]
        received, codebook = self.received[trials], self.codebook.select(trials)
        return replace(self, received=received, codebook=codebook, log_odds=odds)

    def observation(self, state: AMPState) -> Observation:
        """What the layers left for the likelihood."""
        seen = Observation.of(state, self.scenario.zone_count)
        shape = seen.energies.shape[:-1]
        if self.by_row and not seen.is_by_row and isinstance(self.codebook, MatrixCodebook):
            energies = squared_norm(self.codebook.matrix.mT).view(-1, *shape[1:], 1)
            seen = seen.replace(noise=seen.row_noise * energies)
        if self.treatment:
            levels = self.treatment.energy_levels.view(shape[1:])
            return seen.replace(codeword_energies=levels.expand(shape))
        return seen.replace(codeword_energies=seen.noise.new_ones(shape)) if self.unequal else seen

    def original_rows(self, rows: Tensor) -> Tensor:
        """``(trials, U * M, F)`` as channels of the codebook as given, ``(trials, U, M, F)``."""
        if self.treatment:
            rows = scale(rows, self.treatment.codeword_energies.rsqrt()[:, None])
        return rows.unflatten(1, (self.scenario.zone_count, -1))

    def original_noise(self, noise: Tensor) -> Tensor:
        """τ in the units of the signal as given."""
        shortening = self.tiling.shortening if self.tiling else 1
        noise = noise * (self.scenario.codeword_energy / shortening)
        return noise * self.treatment.amplitude**2 if self.treatment else noise


def pieces(
    decoder: Decoder,
    signals: tuple[Tensor, Codebook],
    log_odds: Tensor | None = None,
    *,
    examine: bool,
    cut: bool,
) -> Iterator[Piece]:
    """``examine`` looks for an awkward codebook, and ``cut`` lets a CPU take few trials at once."""
    scenario, prior, (received, codebook) = decoder.scenario, decoder.prior, signals
    power, (trials, blocklength, size) = _signal_power(scenario, prior), codebook.shape
    found: list[Treatment | None] = [None]
    if examine and not codebook.well_behaved and not received.is_meta:
        ridge = scenario.noise_variance * size / (power * blocklength)
        found = treatments_for(codebook, ridge, prior.tiling)
    treatments = found if any(found) and _may_treat(decoder.network, blocklength, size) else [None]
    scores = size * prior.samples.samples * prior.max_multiplicity
    step = len(received)
    if received.is_cpu and cut:
        step = 1 if blocklength * size >= _LARGE_CODEBOOK else max(1, _MANY_SCORES // scores)
    if trials > 1 and any(treatments):
        step = 1
    by_row = any(isinstance(part, InterpolatedLikelihood) for part in decoder.fusion.modules())
    fault = None
    for start in range(0, len(received), step):
        some, treatment = slice(start, start + step), treatments[start % len(treatments)]
        signal, part = received[some], codebook.select(some)
        if not (fault or signal.is_meta):
            awkward = found[start % len(found)]
            gain = float(awkward.amplitude.detach()) ** 2 if awkward else 1
            if fault := scale_fault(signal, gain * power, scenario):
                warn(fault)
        signal = prior.tiling.aligned(signal) if prior.tiling else signal
        if treatment:
            warn(treatment.notice)
            signal, part = treatment.transform(signal), treatment.codebook
        odds = None if log_odds is None else log_odds[some]
        signal = signal / math.sqrt(scenario.codeword_energy)
        yield Piece(scenario, signal, part, odds, treatment, any(treatments), by_row, prior.tiling)


def _may_treat(network: UnrolledAMP, blocklength: int, size: int) -> bool:
    """Whether every layer is AMP, and holds no matrix that was made for the codebook as it is."""
    for layer in network.layers:
        inferred = isinstance(type(layer).needs_gaussian_codebook, property)
        shapes = [{*tensor.shape} for tensor in (*layer.parameters(), *layer.buffers())]
        is_made_for_it = any(blocklength != size and {blocklength, size} <= one for one in shapes)
        if not layer.needs_gaussian_codebook or (inferred and is_made_for_it):
            if inferred:
                warn(
                    f"The codewords are correlated or unequal, and {type(layer).__name__} "
                    "gets them as they are. In its class, set needs_gaussian_codebook = False if "
                    "that is right, or True to have them whitened and normalised."
                )
            return False
    return True


def _signal_power(scenario: Scenario, prior: Prior) -> float:
    """By each zone's median gain, since the few users next to an access point would rule a mean."""
    by_zone = zip(scenario.users_by_zone, prior.samples.typical, strict=True)
    return scenario.codeword_energy * sum(k * gain for k, gain in by_zone) / scenario.blocklength
