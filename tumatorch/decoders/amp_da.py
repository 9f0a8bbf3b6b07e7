"""AMP-DA, the paper's comparison: scalar AMP on a pre-equalised uplink."""

import math

import torch
from torch import Tensor

from tumatorch.decoders.base import Decoder, Trace, kept
from tumatorch.decoders.config import DecoderConfig
from tumatorch.nn import Measurement
from tumatorch.nn.estimate import Estimate
from tumatorch.nn.layer import residual_variance
from tumatorch.nn.multiplicity import most_users, tilted
from tumatorch.system.ofdm import has_large_errors
from tumatorch.system.scenario import Scenario

_FIRST_ACTIVITY = 0.1
# Float32 rounding of a signal of unit-size counts, below which τ means nothing.
_NOISE_FLOOR = 1e-10


class DigitalAggregation(Decoder):
    r"""Estimates whole counts ``k`` from :math:`y = \sqrt{E} C k + w`.

    The prior is silent or else uniform on ``1..max_multiplicity``. Its activity is learned by EM
    and the noise level from the residual, so phase errors count as noise.
    """

    uplink = "inverted"

    def __init__(self, scenario: Scenario, config: DecoderConfig, dtype: torch.dtype) -> None:
        super().__init__(scenario, dtype, config.front_end, config.checks)
        self.iterations, self.rounding = config.iterations, config.rounding
        self.counts, self._cap = config.counts, config.max_multiplicity

    @property
    def max_multiplicity(self) -> int:
        """As published, the alphabet runs up to a zone's number of users."""
        return self._cap or most_users(self.scenario)

    @property
    def depth(self) -> int:
        return self.iterations

    @property
    def estimates_counts(self) -> bool:
        return self.counts == "estimated"

    def trial_bytes(self, device: torch.device) -> int:
        rows = self.scenario.zone_count * self.scenario.messages
        return self.anchor.element_size() * 8 * rows * (self.max_multiplicity + 2)

    def _decode(self, measurement: Measurement, log_odds: Tensor | None, trace: Trace) -> Estimate:
        received = measurement.received / math.sqrt(self.scenario.codeword_energy)
        codebook = measurement.codebook
        trials, blocklength, _ = received.shape
        alphabet = torch.arange(self.max_multiplicity + 1, device=received.device).to(self.anchor)
        mean = alphabet.new_zeros(trials, codebook.shape[-1], 1)
        activity = alphabet.new_full((trials, 1, 1), _FIRST_ACTIVITY)
        residual, noises, layers = received, [], []
        log_odds = None if log_odds is None else log_odds.flatten(1)
        for _ in range(self.iterations):
            noises.append(residual_variance(residual, 1).clamp(min=_NOISE_FLOOR))
            noise = noises[-1][..., None]
            effective = codebook.correlate(residual) + mean
            prior = torch.where(alphabet == 0, 1 - activity, activity / self.max_multiplicity)
            log_prior = tilted(prior.log(), log_odds)
            log_posterior = (log_prior - (effective.real - alphabet) ** 2 / noise).log_softmax(-1)
            posterior = torch.threshold(log_posterior, -40, -math.inf).exp()
            mean = (posterior * alphabet).sum(-1, keepdim=True)
            variance = (posterior * (alphabet - mean) ** 2).sum((-2, -1), keepdim=True)
            activity = (1 - posterior[..., :1].mean(-2, keepdim=True)).clamp(1e-6, 1 - 1e-6)
            onsager = residual * variance / (noise * blocklength)
            residual = received - codebook.superpose(mean.to(received.dtype)) + onsager
            if trace:
                layers.append(kept(self._estimate(mean, effective, log_posterior, noises), trace))
        return self._estimate(mean, effective, log_posterior, noises).replace(layers=tuple(layers))

    def _estimate(
        self, mean: Tensor, effective: Tensor, log_posterior: Tensor, noises: list[Tensor]
    ) -> Estimate:
        zones, noise = (self.scenario.zone_count, -1), torch.stack(noises, 1)
        counts = mean.round() if self.rounding == "round" else mean.floor()
        # τ may fall by orders of magnitude and bounce, so only a rise past the start counts.
        diverged = ~(noise[:, -1, 0] <= 2 * noise[:, 0, 0])
        # Users invert their channels, but their own timing and carrier errors are left.
        varying = torch.full_like(diverged, has_large_errors(self.scenario))
        return Estimate(
            multiplicities=counts[..., 0].nan_to_num().long().unflatten(1, zones),
            log_posterior=log_posterior.unflatten(1, zones),
            channels=mean.to(effective.dtype).unflatten(1, zones),
            effective=effective.unflatten(1, zones),
            noise=noise * self.scenario.codeword_energy,
            diverged=diverged,
            mismatched=varying,
            told_users=self._told_users(),
            varying=varying,
        )
