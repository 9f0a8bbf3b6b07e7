"""The decoder that every multisource variant is a configuration of."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from tumatorch._tensors import scale, squared_norm
from tumatorch.amp.layer import AMPState
from tumatorch.decoders.access_points import AccessPoints
from tumatorch.decoders.base import Decoder, has_diverged
from tumatorch.decoders.centre import Centre, Verdict
from tumatorch.decoders.conditioning import Treatment, treatment_for
from tumatorch.decoders.config import DecoderConfig
from tumatorch.decoders.estimate import Estimate
from tumatorch.decoders.fronthaul import Observation
from tumatorch.errors import warn
from tumatorch.priors.prior import Prior
from tumatorch.system.codebooks import Codebook
from tumatorch.system.scenario import Scenario

# How many times above or below its expected power a signal may lie without a warning.
_STRONGEST = 30.0
_WEAKEST = 5.0


class MultisourceDecoder(Decoder):
    """Access points run AMP under a prior and report; the centre fuses and decides."""

    def __init__(
        self,
        scenario: Scenario,
        config: DecoderConfig,
        prior: Prior,
        access_points: AccessPoints,
        centre: Centre,
    ) -> None:
        super().__init__(scenario, config, prior.users.dtype)
        self.prior, self.access_points, self.centre = prior, access_points, centre
        # The median, since the few users next to an access point would rule a mean.
        gains = prior.samples.gains.mean(-1).median(-1).values.tolist()
        load = sum(k * gain for k, gain in zip(scenario.users_by_zone, gains, strict=True))
        self._signal_power = scenario.codeword_energy * load / scenario.blocklength

    def _pieces(
        self, received: Tensor, codebook: Codebook, trace: bool
    ) -> Iterator[Iterator[Estimate]]:
        return (self._run(*problem, trace) for problem in self._problems(received, codebook))

    def observe(self, received: Tensor, codebook: Tensor | Codebook) -> list[Observation]:
        """Run the layers alone, and return what they leave for :meth:`conclude`, in batches."""
        observations = []
        for signal, operator, treatment in self._problems(*self._checked(received, codebook)):
            for state in self.access_points(signal, operator, self.prior):
                last = state
            observations.append(self._observation(last, treatment))
        if any(observation.codeword_energies is not None for observation in observations):
            return observations
        energies, noises = zip(*((one.energies, one.noise) for one in observations), strict=True)
        return [Observation(torch.cat(energies), torch.cat(noises))]

    def conclude(self, observation: Observation) -> Verdict:
        """Send the access points' message to the centre, and let it decide."""
        message = self.access_points.report(observation, self.prior)
        verdict: Verdict = self.centre(message, self.prior, observation.codeword_energies)
        return verdict

    def statistics(self) -> dict[str, float]:
        points, prior, size = self.access_points, self.prior, self.anchor.element_size()
        rows = self.scenario.zone_count * self.scenario.messages
        if points.groups == 1:  # The layers run at the centre, so the signal itself travels.
            return _load(points.sites, 2 * size * points.antennas * self.scenario.blocklength)
        if self.config.fronthaul == "likelihoods":
            numbers = rows * (prior.max_multiplicity + 1)
            return _load(points.groups, numbers * size, centre_operations=points.groups * numbers)
        scored = rows * prior.samples.samples
        if prior.fine_samples is not None:
            scored += points.zones * self.centre.candidates * prior.fine_samples.samples
        each = math.ceil(rows * (self.config.bits or 8 * size) / 8) + size
        return _load(
            points.sites, each, centre_operations=scored * prior.max_multiplicity * points.sites
        )

    def _problems(
        self, received: Tensor, codebook: Codebook
    ) -> Iterator[tuple[Tensor, Codebook, Treatment | None]]:
        """The batch in the pieces that are decoded together, in units of the codeword amplitude."""
        treatments = self._treatments(codebook)
        singly = self.access_points.prefers_single_trials(received, codebook)
        singly |= len(treatments) > 1 and any(treatments)
        step = 1 if singly else len(received)
        for start in range(0, len(received), step):
            piece, treatment = slice(start, start + step), treatments[start % len(treatments)]
            signal, part = received[piece], codebook.select(piece)
            if not signal.is_meta:
                self._check_scale(signal, treatment.amplitude if treatment else 1)
            if treatment:
                warn(treatment.notice)
                signal, part = treatment.transform(signal), treatment.codebook
            yield signal / math.sqrt(self.scenario.codeword_energy), part, treatment

    def _treatments(self, codebook: Codebook) -> list[Treatment | None]:
        """One for each trial's codebook, or a single one for all."""
        if self.config.conditioning == "off" or codebook.well_behaved:
            return [None]
        # A treatment is a constant, which would cut a learned codebook off from its gradient.
        if codebook.matrix.is_meta or (codebook.matrix.requires_grad and torch.is_grad_enabled()):
            return [None]
        trials, blocklength, size = codebook.shape
        ridge = self.scenario.noise_variance * size / (self._signal_power * blocklength)
        return [treatment_for(codebook.select(slice(t, t + 1)), ridge) for t in range(trials)]

    def _check_scale(self, received: Tensor, amplitude: float) -> None:
        noise = self.scenario.noise_variance
        power = float(squared_norm(received.detach()).mean()) / received.shape[-1]
        signal = amplitude**2 * self._signal_power
        expected = noise + signal
        # The noise may be weaker than the scenario says at no cost, since τ is measured.
        if not signal / _WEAKEST <= power <= _STRONGEST * expected:
            amount = "none of the power that"
            if power:  # Rounded, so that a long capture draws the same warning just once.
                decibels = 10 * abs(round(math.log10(power / expected)))
                amount = f"about {decibels} dB {'more' if power > expected else 'less'} power than"
            warn(
                f"received has {amount} the scenario implies. Rescale it, "
                "or set scenario.codeword_energy, scenario.snr_db and scenario.path_loss to match."
            )

    def _run(
        self, received: Tensor, codebook: Codebook, treatment: Treatment | None, trace: bool
    ) -> Iterator[Estimate]:
        noises = []
        for state in self.access_points(received, codebook, self.prior):
            noises.append(state.noise[:, : self.access_points.sites])
            if trace:
                yield self._estimate(state, noises, treatment)
        if not trace:
            yield self._estimate(state, noises, treatment)

    def _observation(self, state: AMPState, treatment: Treatment | None) -> Observation:
        if treatment is None:
            return self.access_points.observe(state)
        by_zone = treatment.codeword_energies.view(self.scenario.zone_count, -1)
        return self.access_points.observe(state, by_zone)

    def _estimate(
        self, state: AMPState, noises: list[Tensor], treatment: Treatment | None
    ) -> Estimate:
        scenario = self.scenario
        observation = self._observation(state, treatment)
        verdict = self.conclude(observation)
        noise = torch.stack(noises, 1) * scenario.codeword_energy

        def by_zone(rows: Tensor) -> Tensor:
            rows = scale(rows, treatment.codeword_energies.rsqrt()[:, None]) if treatment else rows
            return rows[..., : scenario.site_count * scenario.antennas].unflatten(
                1, (scenario.zone_count, -1)
            )

        return Estimate(
            multiplicities=verdict.multiplicities,
            log_posterior=verdict.log_posterior,
            channels=by_zone(state.channels),
            effective=by_zone(state.effective),
            noise=noise * treatment.amplitude**2 if treatment else noise,
            diverged=has_diverged(noise),
            contradicted=verdict.contradicted,
            observations=(observation,),
        )


def _load(senders: int, bytes_each: int, **work: int) -> dict[str, float]:
    return {
        "fronthaul_bytes": senders * bytes_each,
        "fronthaul_bytes_per_sender": bytes_each,
        **work,
    }
