"""Tests whether the signal belongs to a mirror image of the codebook."""

import math

import torch
from torch import Tensor

from tumatorch._tensors import squared_norm
from tumatorch.nn.base import Stage
from tumatorch.nn.checks.mismatch import nothing_found
from tumatorch.nn.estimate import Estimate
from tumatorch.nn.findings import Finding
from tumatorch.nn.measurement import Measurement
from tumatorch.system.codebooks import Codebook, MatrixCodebook
from tumatorch.system.reach import Reach, ZonalCodebook

# Each costs two products, so only so many trials of a call are tried.
_MOST_SUSPECTS = 4
# A trial is a suspect if it is flagged, or its τ ends this many times above the noise.
_SUSPICIOUS = 4.0
# The mirror image must win at two access points of three.
_CLEAR_WIN = 1 / 3
_SYMPTOMS = (
    *("diverged", "contradicted", "mismatched", "varying", "unexplained", "unfitted"),
    *("scale", "faulty_site", "undersampled", "fronthaul", "interference", "noisy_site"),
)


class ConjugationCheck(Stage):
    """Reports ``conjugated``: the conjugate codebook explains the bad trials better.

    On a short block any codebook fits much of any signal, so the layers cannot tell. But only
    the right one holds the codeword that stands out at each access point.
    """

    name = "conjugated"
    message = (
        "The signal fits the conjugate of this codebook better than the codebook, so this is no "
        "result. One of the two is conjugated, as when I and Q are swapped: undo that. If neither "
        "is, check that they belong together."
    )

    def mirrored(self, given: Measurement) -> list[tuple[Codebook, Tensor]]:
        """The codebook and the signal under each mirror image."""
        return [(given.codebook, given.received.conj_physical())]

    @torch.no_grad()
    def forward(self, measurement: Measurement, estimate: Estimate) -> Finding:
        """The finding, which flags all the trials or none."""
        suspects = estimate.diverged | estimate.contradicted | estimate.mismatched
        suspects |= (
            estimate.noise[:, -1].median(-1).values > _SUSPICIOUS * self.scenario.noise_variance
        )
        suspects |= 2 * estimate.active_messages.sum(-1) < sum(self.scenario.active_by_zone)
        trials = [] if suspects.is_meta else suspects.nonzero()[:_MOST_SUSPECTS, 0].tolist()
        # Whitening and projections do not commute with either mirror.
        given = measurement.assumed.at_the_door or measurement
        is_sound = (
            given.received.shape == measurement.received.shape and measurement.energies is None
        )
        given = measurement if is_sound else given
        if not trials or not (
            images := self.mirrored(some := given.replace(ranks=None).select(trials))
        ):
            return nothing_found(self.name, estimate)
        antennas = min(self.scenario.antennas, some.received.shape[-1])  # AMP-DA's uplink has one.
        as_given, *mirrored = (
            _strongest_rows(*pair, antennas, estimate.reach)
            for pair in ((some.codebook, some.received), *images)
        )
        wins = as_given.new_full((len(suspects), len(images)), math.nan)
        wins[trials] = (torch.stack(mirrored, -1) - as_given[..., None]).sign().mean(1)
        deviation = as_given.shape[1] ** -0.5
        finding = Finding.of_statistic(
            self.name, wins, deviation, _CLEAR_WIN, self.message, _SYMPTOMS
        )
        pooled = finding.replace(flagged=torch.zeros_like(suspects)).is_borne_out()
        return finding.replace(flagged=pooled.expand_as(suspects))


class TransposeCheck(ConjugationCheck):
    """Reports ``transposed``, which the shape of a square codebook cannot show."""

    name = "transposed"
    message = (
        "The signal fits the transpose of this square codebook better than the codebook, so this "
        "is no result. Transpose it back, so that each column is a codeword."
    )

    def mirrored(self, given: Measurement) -> list[tuple[Codebook, Tensor]]:
        codebook = given.codebook
        if codebook.shape[1] != codebook.shape[2] or not isinstance(codebook, MatrixCodebook):
            return []
        transposed = MatrixCodebook(codebook.matrix.mT)
        return [(transposed, x) for x in (given.received.conj_physical(), given.received)]


def _strongest_rows(
    codebook: Codebook, signal: Tensor, antennas: int, reach: Reach | None
) -> Tensor:
    """``(trials, B)``: the largest energy that the matched filter finds at each access point."""
    codebook = ZonalCodebook(codebook, reach, len(signal)) if reach else codebook
    peaks = squared_norm(codebook.correlate(signal).unflatten(-1, (-1, antennas))).amax(1)
    if reach is None:
        return peaks
    return reach.put(peaks.view(len(signal), len(reach.sites), 1, -1)).amax((1, 2))
