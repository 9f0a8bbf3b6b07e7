"""Checks of how the layers went, by the noise τ that they left."""

import math

import torch
from torch import Tensor

from tumatorch.nn.base import Stage
from tumatorch.nn.estimate import Estimate
from tumatorch.nn.findings import Finding
from tumatorch.nn.layer import wants_whitening
from tumatorch.nn.measurement import Assumptions, Measurement
from tumatorch.nn.neural import DECIBEL, REACH
from tumatorch.system.scenario import Scenario

# The layers have run away when τ ends this many times above its lowest.
_RUNAWAY = 3.0
# A power is a mean of N A terms, and swings once its log rises by so many of their standard errors.
_SWING = 6.0
# They have found nothing when τ keeps this share of its first value...
_STALLED = 0.8
# ...and ends this many times above the noise.
_FAR_ABOVE_NOISE = 10.0
# A crowded block can stall by itself. On 32 symbols, a wrong codebook stalled over a third of them.
_STALLED_BY_CHANCE = 0.2


class DivergenceCheck(Stage):
    """Reports ``diverged``: τ ran away, or still swings. One that only falls is no fault."""

    def forward(self, measurement: Measurement, estimate: Estimate) -> Finding:
        """The finding."""
        assumed, flagged = measurement.assumed, estimate.diverged
        rise = swing(measurement, self.scenario)
        if estimate.residual_powers is not None:
            flagged = flagged | _has_failed(estimate.noise, estimate.residual_powers, assumed, rise)
        is_amp = bool(assumed.layers) and not assumed.layers[0].uses_covariance
        what, other = ("AMP", " On short blocks, use decoder=ep.") if is_amp else ("The layers", "")
        message = (
            f"{what} diverged or did not settle, so the trials flagged as diverged are less "
            "accurate than they claim, or no result. Raise decoder.iterations or "
            f"scenario.blocklength, or check the codebook and decoder.conditioning.{other}"
        )
        return Finding("diverged", flagged, message)


def swing(measurement: Measurement, scenario: Scenario) -> float:
    """The least change in the log of a power that chance does not explain."""
    return _SWING / math.sqrt(measurement.received.shape[1] * scenario.antennas)


def _has_failed(noise: Tensor, powers: Tensor, assumed: Assumptions, rise: float) -> Tensor:
    first, depth = assumed.layers[:1], noise.shape[1]
    # Only AMP measures its first τ. Other layers may take theirs from a guess.
    noise = noise.detach()[:, int(depth > 1 and not all(map(wants_whitening, first))) :]
    ran_away = ~((noise / noise.cummin(1).values)[:, -2:].amax((1, 2)) <= _RUNAWAY)
    # EP's hardest blocks still move at the end, and its posterior allows for that.
    if any(layer.uses_covariance for layer in first):
        return ran_away
    # Both must rise, since a learned scale moves τ alone.
    rises = [
        (x.detach().log().diff(dim=1) > rise).flatten(1).any(1) for x in (noise[:, -3:], powers)
    ]
    return ran_away | (rises[0] & rises[1])


class NoiseCheck(Stage):
    """Reports ``noisy_site``: the layers measured far more noise at an access point than told."""

    def forward(self, measurement: Measurement, estimate: Estimate) -> Finding:
        """The finding."""
        if (excess := estimate.excess_noise) is None or excess.is_meta:
            return Finding("noisy_site", torch.zeros_like(estimate.diverged), "")
        message = (
            f"Access point {int(excess.log().sum(0).argmax())}, counted from 0, has far more noise "
            "than the scenario says, as from a poor receiver or a transmitter near it. The layers "
            "allowed for that, but the result may be less accurate than it claims."
        )
        flagged, explains = (excess > _RUNAWAY).any(-1), ("diverged", "mismatched", "contradicted")
        return Finding("noisy_site", flagged, message, explains, _STALLED_BY_CHANCE)


class StallCheck(Stage):
    """Reports ``unexplained``: the codebook explains almost none of a strong signal."""

    def forward(self, measurement: Measurement, estimate: Estimate) -> Finding:
        """The finding."""
        tau = estimate.noise.detach().median(-1).values
        stalled = tau[:, -1] > _STALLED * tau[:, 0]
        stalled &= tau[:, -1] > _FAR_ABOVE_NOISE * self.scenario.noise_variance
        stalled &= ~(estimate.flags.get("scale", estimate.varying) | estimate.varying)
        # Layers that measure the noise raise τ when they explain nothing, and that is no runaway.
        if not any(layer.uses_covariance for layer in measurement.assumed.layers):
            stalled &= ~estimate.diverged
        stalled &= tau.shape[1] > 2
        message = (
            "The codebook explains almost none of a signal that is far above the noise. Check "
            "that the two belong together, that neither is conjugated, and scenario.snr_db."
        )
        explains = (
            "mismatched",
            "contradicted",
            "faulty_site",
            "scale",
            "diverged",
            "interference",
            "noisy_site",
        )
        return Finding("unexplained", stalled, message, explains, _STALLED_BY_CHANCE)


class FitCheck(Stage):
    """Reports ``unfitted``: a neural likelihood was not fitted for the noise that it meets."""

    def forward(self, measurement: Measurement, estimate: Estimate) -> Finding:
        """The finding."""
        classifier, nowhere = measurement.assumed.classifier, torch.zeros_like(estimate.diverged)
        if classifier is None or estimate.observation is None or nowhere.is_meta:
            return Finding("unfitted", nowhere, "")
        if not classifier.steps:  # One that its user trained has shares of its own.
            message = "decoder=neural has not been fitted, so this is no result."
            flagged = nowhere | ~classifier.log_shares.any()
            return Finding("unfitted", flagged, f"{message} Raise decoder.fit_steps.")
        offsets = classifier.noise_offsets(estimate.observation).masked_fill(estimate.diverged, 0)
        reach = REACH * float(classifier.noise_deviations[0]) / DECIBEL
        message = (
            f"The noise after the layers is more than {reach:.0f} dB "
            f"{'above' if (offsets > 1).any() else 'below'} what decoder=neural was fitted for, so "
            "it may be wrong. Fit or train it at this scenario.snr_db and scenario.blocklength."
        )
        return Finding("unfitted", offsets.abs() > 1, message)
