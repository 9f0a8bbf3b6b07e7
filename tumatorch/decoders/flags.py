"""Notices what went wrong in a decoding, and says so."""

import math
from collections import deque

import torch
from torch import Tensor

from tumatorch._tensors import squared_norm
from tumatorch.decoders.estimate import Estimate
from tumatorch.errors import warn
from tumatorch.nn.decisions import Verdict
from tumatorch.nn.layer import AMPState, noise_by_site, residual_variance
from tumatorch.nn.network import UnrolledAMP
from tumatorch.nn.neural import DECIBEL, REACH, NeuralLikelihood

# AMP has diverged when τ ends this many times above its lowest.
_RUNAWAY = 3.0
# It has not settled when, after so many layers, some log τ still moves by this much.
_ENOUGH_LAYERS, _RESTLESS = 8, 0.08
# It has found nothing when τ keeps this share of its first value, this far above the noise.
_STALLED, _FAR_ABOVE_NOISE = 0.8, 10.0
# Counts to which the rows alone give a log-probability below this are plainly wrong.
_CONTRADICTION = -25.0
# A right model is flagged as mismatched in far less than this share of a large batch.
_BY_CHANCE = 0.03
# How many times above or below its expected power a signal may lie without a warning.
_STRONGEST, _WEAKEST = 30.0, 5.0


def is_contradicted(verdict: Verdict) -> Tensor:
    """``(trials,)``: the signal belies the counts that the decision enforced."""
    if verdict.log_evidence is None:
        return verdict.multiplicities.new_zeros(len(verdict.multiplicities), dtype=torch.bool)
    return (verdict.log_evidence < _CONTRADICTION).any(-1)


def has_diverged(noise: Tensor) -> Tensor:
    """``(trials,)`` from ``(trials, layers, B)``: τ has left its lowest far behind, or is NaN."""
    noise = noise.detach()
    rise = noise / noise.cummin(1).values
    return ~(rise[:, -2:].amax((1, 2)) <= _RUNAWAY)


def is_moving(powers: Tensor) -> Tensor:
    """``(trials,)`` from ``(trials, layers, B)``: the last layers still change some power."""
    return (powers.detach()[:, -3:].log().diff(dim=1).abs() > _RESTLESS).flatten(1).any(1)


class Course:
    """What is kept of each layer's state, to tell how the layers went."""

    def __init__(self) -> None:
        self.noises: list[Tensor] = []
        self._last_residuals: deque[Tensor] = deque(maxlen=3)

    def add(self, state: AMPState) -> None:
        self.noises.append(noise_by_site(state.noise))
        self._last_residuals.append(state.residual.detach())

    def has_failed(self, network: UnrolledAMP) -> Tensor:
        """``(trials,)``: the layers ran away, or did not settle though they had the time."""
        # Only AMP measures its first τ. Other layers may take theirs from a guess.
        guesses = not network.layers[0].needs_gaussian_codebook and len(self.noises) > 1
        noise = torch.stack(self.noises[guesses:], 1)
        # With a tolerance, the user has said what counts as settled.
        if len(self.noises) < _ENOUGH_LAYERS or network.tolerance is not None:
            return has_diverged(noise)
        # Both must move, since a learned scale moves τ alone.
        powers = residual_variance(torch.stack([*self._last_residuals], 1), network.antennas)
        return has_diverged(noise) | (is_moving(noise) & is_moving(powers))


def warn_of_scale(received: Tensor, signal_power: float, noise_variance: float) -> None:
    power = float(squared_norm(received.detach()).mean()) / received.shape[-1]
    expected = noise_variance + signal_power
    # The noise may be weaker than the scenario says at no cost, since τ is measured.
    if not signal_power / _WEAKEST <= power <= _STRONGEST * expected:
        amount = "none of the power that"
        if power:  # Rounded, so that a long capture draws the same warning just once.
            decibels = 10 * abs(round(math.log10(power / expected)))
            amount = f"about {decibels} dB {'more' if power > expected else 'less'} power than"
        warn(
            f"received has {amount} the scenario implies. Rescale it, "
            "or set scenario.codeword_energy, scenario.snr_db and scenario.path_loss to match."
        )


def warn_if_unfit(classifier: NeuralLikelihood, estimate: Estimate) -> None:
    """Whether a classifier was fitted at all, and for the noise that the layers left."""
    assert estimate.observation is not None
    offsets = classifier.noise_offsets(estimate.observation).masked_fill(estimate.diverged, 0)
    checks = [
        classifier.steps > 0,
        classifier.log_shares.any(),
        (offsets > 1).any(),
        (offsets < -1).any(),
    ]
    fitted, trained_by_hand, above, below = torch.stack(checks).tolist()
    if not (fitted or trained_by_hand):
        warn("decoder=neural has not been fitted, so this is no result. Raise decoder.fit_steps.")
    elif fitted and (above or below):
        reach = REACH * float(classifier.noise_deviations[0]) / DECIBEL
        warn(
            f"The noise after the layers is more than {reach:.0f} dB "
            f"{'above' if above else 'below'} what decoder=neural was fitted for, so it may be "
            "wrong. Fit or train it at this scenario.snr_db and scenario.blocklength."
        )


def warn_of_flags(
    estimate: Estimate, noise_variance: float, *, neural: bool = False, is_amp: bool = False
) -> None:
    tau = estimate.noise.detach().mean(-1)
    stalled = (tau[:, -1] > _STALLED * tau[:, 0]) & (tau[:, -1] > _FAR_ABOVE_NOISE * noise_variance)
    stalled &= ~estimate.diverged & (tau.shape[1] > 2)
    misfits = estimate.mismatched & (estimate.mismatched.float().mean() > _BY_CHANCE)
    flags = torch.stack([estimate.diverged, estimate.contradicted, misfits, stalled])
    diverged, contradicted, mismatched, unexplained = flags.any(-1).tolist()
    if unexplained:
        warn(
            "The codebook explains almost none of a signal that is far above the noise. Check "
            "that the two belong together, that neither is conjugated, and scenario.snr_db."
        )
    if diverged:
        what, other = ("AMP", " On short blocks, use decoder=ep.") if is_amp else ("The layers", "")
        warn(
            f"{what} diverged or did not settle, so the trials flagged as diverged are less "
            "accurate than they claim, or no result. Raise decoder.iterations or "
            f"scenario.blocklength, or check the codebook and decoder.conditioning.{other}"
        )
    if mismatched:
        mend = (
            "Train decoder=neural on blocks of this channel; they need no labels."
            if neural
            else "Use decoder=neural, which can learn the channel from a map or unlabelled blocks."
        )
        warn(
            "The signal does not fit this decoder's channel model, so the trials flagged as "
            "mismatched are less accurate than they claim. The likely cause is shadowing or "
            "correlated fading, or else a wrong path loss, scale or order of the sites. " + mend
        )
    if contradicted:
        warn(
            "The signal contradicts scenario.users or scenario.active_messages, which this "
            "decoder enforces. Correct them, or set decoder.counts=estimated."
        )
