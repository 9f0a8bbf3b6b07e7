"""Checks of the signal itself, against the scenario and the codebook."""

import math

import torch
from torch import Tensor

from tumatorch._tensors import probes, squared_norm
from tumatorch.nn.base import Stage
from tumatorch.nn.estimate import Estimate
from tumatorch.nn.findings import Finding
from tumatorch.nn.measurement import Measurement
from tumatorch.nn.neural import DECIBEL

# A signal may lie this many times above its expected power.
_STRONGEST = 30.0
# It may lie this many times below what its users alone would give.
_WEAKEST = 5.0
# So many probes measure the codewords' mean energy, to within a fifth at worst.
_PROBES = 32
# A conjugate is tried on at most so many trials.
_MOST_SUSPECTS = 4
# Those are flagged, or their τ ends this many times above the noise.
_SUSPICIOUS = 4.0
# It must win at more access points than it loses, by so many standard deviations of chance.
_CLEAR_WIN = 3.5


class ScaleCheck(Stage):
    """Reports ``scale``: the power is far from what the users and the noise would give."""

    @torch.no_grad()
    def forward(self, measurement: Measurement, estimate: Estimate) -> Finding:
        """The finding."""
        received, codebook, scenario = measurement.received, measurement.codebook, self.scenario
        if measurement.assumed.signal_power is None or received.is_meta:
            return Finding("scale", torch.zeros_like(estimate.diverged), "")
        energy = squared_norm(received.flatten(1)) / received.shape[-1]
        gain: Tensor | float = 1.0
        if measurement.energies is not None:
            gain = measurement.energies.mean(-1)
        elif not codebook.well_behaved:
            matched = codebook.correlate(probes(codebook.shape[:2], _PROBES, received))
            gain = squared_norm(matched).mean(-1) / _PROBES
        signal = gain * measurement.assumed.signal_power * scenario.blocklength
        noise = scenario.noise_variance if measurement.noise is None else measurement.noise.mean(-1)
        expected = signal + noise * received.shape[1]
        # Shadowing leaves the typical link as it is, and lifts the mean as a log-normal law does.
        lift = math.exp((scenario.shadowing_db * DECIBEL) ** 2 / 2)
        # The noise may be weaker than the scenario says at no cost, since τ is measured.
        flagged = energy > _STRONGEST * (expected + (lift - 1) * signal)
        if scenario.traffic is None:  # Under a user's traffic, a block may have no users.
            flagged |= energy < signal / _WEAKEST
        amount = "none of the power that"
        if (ratio := float((energy / expected).where(flagged, math.nan).nanmedian())) > 0:
            decibels = 10 * abs(round(math.log10(ratio)))
            amount = f"about {decibels} dB {'more' if ratio > 1 else 'less'} power than"
        message = (
            f"received has {amount} the scenario implies. If about as many users sent as "
            "scenario.users says, rescale it, or set scenario.codeword_energy, scenario.snr_db and "
            "scenario.path_loss to match."
        )
        return Finding("scale", flagged, message)


class ConjugationCheck(Stage):
    """Reports ``conjugated``: the codebook's conjugate explains the trials that went badly better.

    On a short block any codebook fits much of any signal, so the layers cannot tell. But only
    the right one holds the codeword that stands out at each access point.
    """

    @torch.no_grad()
    def forward(self, measurement: Measurement, estimate: Estimate) -> Finding:
        """The finding, which applies to all the trials or to none."""
        suspects = estimate.diverged | estimate.contradicted | estimate.mismatched
        suspects |= estimate.noise[:, -1].mean(-1) > _SUSPICIOUS * self.scenario.noise_variance
        trials = [] if suspects.is_meta else suspects.nonzero()[:_MOST_SUSPECTS, 0].tolist()
        message = (
            "The signal fits the conjugate of this codebook better than the codebook, so this is "
            "no result. One of the two is conjugated, as when I and Q are swapped: undo that. If "
            "neither is, check that they belong together."
        )
        flagged = torch.full_like(suspects, bool(trials) and self._wins(measurement, trials))
        explains = ("diverged", "contradicted", "mismatched", "varying", "unexplained", "unfitted")
        return Finding("conjugated", flagged, message, explains)

    def _wins(self, measurement: Measurement, trials: list[int]) -> bool:
        # A complex whitener does not commute with conjugation.
        given = (
            measurement.energies is not None and measurement.assumed.at_the_door
        ) or measurement
        signal, words = given.received[trials], given.codebook.select(trials)
        antennas = min(self.scenario.antennas, signal.shape[-1])  # AMP-DA's uplink has one in all.
        as_given, conjugate = (
            squared_norm(words.correlate(one).unflatten(-1, (-1, antennas))).amax(1)
            for one in (signal, signal.conj_physical())
        )
        wins = (conjugate - as_given).sign()
        return bool(wins.sum() > _CLEAR_WIN * math.sqrt(wins.numel()))
