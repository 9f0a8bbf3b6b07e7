"""Checks of the counting: the totals that the rows add up to, and the likelihood's own errors."""

import torch
from torch import Tensor

from tumatorch.nn.atoms import Atoms
from tumatorch.nn.base import Stage, is_known
from tumatorch.nn.checks.made_up import MADE_UP, RowCheck, Rows, is_overfitted
from tumatorch.nn.checks.mismatch import crowding, nothing_found, unless
from tumatorch.nn.checks.slack import count_slack
from tumatorch.nn.counts import condition_on_counts
from tumatorch.nn.estimate import Estimate
from tumatorch.nn.findings import Finding
from tumatorch.nn.fusions import EnergyFusion, ProductFusion
from tumatorch.nn.likelihoods import AtomLikelihood, Observation
from tumatorch.nn.measurement import Measurement
from tumatorch.nn.sampled import SampledLikelihood

# An error is harmless if it leaves the TV under twice the expected one, plus this.
_TV_ALLOWANCE = 0.005
# With fewer bits, a quantiser's step is wider than the fading that it should resolve.
_ENOUGH_BITS = 5
# Rounding forgives this squared distance from a whole number, which is 0.2 of the 0.5 allowed.
_OFF_WHOLE = 0.04
_OVERFITTING = (
    "The likely cause is that these layers count too few users when there are more codewords than "
    "symbols, which decoder=ep does not. If not: "
)


def _expected_tv(log_posterior: Tensor, decided: Tensor) -> Tensor:
    """``(trials, 1)``, from rows ``(trials, ..., K + 1)``, as if no errors cancelled."""
    k = torch.arange(log_posterior.shape[-1], device=decided.device)
    errors = (log_posterior.exp() * (k - decided[..., None]).abs()).flatten(1).sum(1, keepdim=True)
    return errors / (2 * decided.flatten(1).sum(1, keepdim=True).clamp(min=1))


class CountCheck(Stage):
    """Reports ``contradicted``: decided one by one, the rows do not add up to the counts told."""

    @torch.no_grad()
    def forward(self, measurement: Measurement, estimate: Estimate) -> Finding:
        """The finding, for the trials whose layers and channel model are not to blame."""
        scenario, scores, atoms = self.scenario, estimate.log_likelihood, estimate.atoms
        cause = crowding(scenario) or _OVERFITTING * is_overfitted(measurement)
        message = (
            "The signal contradicts scenario.users or scenario.active_messages, which this decoder "
            f"enforces. {cause}Correct them, or set decoder.counts=estimated."
        )
        if estimate.log_evidence is None and estimate.told_users and scores is not None:
            return self._unenforced(estimate, estimate.told_users)
        if estimate.log_evidence is None or scores is None or atoms is None:
            return Finding("contradicted", estimate.contradicted, message)
        k = torch.arange(scores.shape[-1], device=scores.device, dtype=scores.dtype)
        counted = k[:, None] if scenario.has_persistence else torch.stack([k, k.sign()], -1)
        alone, told = (scores + atoms.log_prior).softmax(-1), estimate.posterior
        errors = ((alone - told) @ counted).sum(-2)
        variances = (alone @ counted.square() - (alone @ counted).square()).sum(-2)
        tv = _expected_tv(estimate.log_posterior, estimate.multiplicities) + _TV_ALLOWANCE
        harmless = (tv * sum(scenario.users_by_zone))[..., None].expand_as(errors)
        # A posterior is a little too sure, so its variance is not all that there is.
        zones = scenario.zone_count
        variances = variances + (harmless + 1) / zones

        def with_total(by_zone: Tensor, total: Tensor) -> Tensor:
            return torch.cat([by_zone, total], 1).flatten(1)

        errors, variances = (with_total(x, x.sum(1, keepdim=True)) for x in (errors, variances))
        by_zone, total = harmless / zones**0.5, harmless[:, :1]
        allowed = [
            with_total(by_zone.clamp(min=least), total.clamp(min=least * zones))
            for least in count_slack(scenario, measurement.assumed)
        ]
        finding = Finding.of_statistic(
            "contradicted",
            torch.cat([errors, -errors], -1),
            variances.sqrt().repeat(1, 2),
            torch.cat(allowed, -1),
            message,
        )
        finding = unless(finding, _is_excused(estimate))
        return finding.replace(flagged=finding.flagged | estimate.contradicted)

    def _unenforced(self, estimate: Estimate, told: int) -> Finding:
        """Where the counts are only a prior, users that are missing may lie beyond its cap."""
        lack = 1 - estimate.users.sum(-1, keepdim=True) / told
        harmless = _expected_tv(estimate.log_posterior, estimate.multiplicities) + _TV_ALLOWANCE
        message = (
            "The decoder finds fewer users than scenario.users says. Correct that, or if more "
            "users can share a message than it allows for, raise decoder.max_multiplicity."
        )
        # No one block can tell this from chance, so each is given little weight.
        deviation = (2 * harmless * lack.abs()).sqrt().maximum((harmless / told).sqrt())
        finding = Finding.of_statistic("contradicted", lack, deviation, harmless / 2, message)
        return unless(finding, _is_excused(estimate)).replace(flagged=estimate.contradicted)


def _is_excused(estimate: Estimate) -> Tensor:
    causes = (x.flagged for x in estimate.findings.values() if "contradicted" in x.explains)
    return torch.stack([estimate.diverged, *causes]).any(0)


class SamplingCheck(RowCheck):
    """Reports ``undersampled`` or ``fronthaul``: the likelihood miscounts even made-up rows.

    Their users stand elsewhere than its samples, and it gets more of them wrong than it expects to.
    """

    @torch.no_grad()
    def forward(self, measurement: Measurement, estimate: Estimate) -> Finding:
        """The finding."""
        fusion, rows, atoms = (
            measurement.assumed.fusion,
            self.rows(measurement, estimate),
            estimate.atoms,
        )
        inner = getattr(fusion, "likelihood", None)
        has_atoms = isinstance(inner, AtomLikelihood) and not isinstance(inner, SampledLikelihood)
        # Made-up rows of unequal codewords are scored more roughly than the decoder would.
        if not (rows and atoms and has_atoms and is_known(fusion) and measurement.energies is None):
            return nothing_found("undersampled", estimate)
        zone = self.scenario.users_by_zone.index(max(self.scenario.users_by_zone))
        size = min(max(self.scenario.active_by_zone[zone], 1), MADE_UP)
        prior = rows.log_prior[..., zone, :, :].logsumexp(-2, keepdim=True)
        scores, truth = self._scores(fusion, rows, atoms, zone) + prior, rows.truth[:, zone]
        log_posterior, truth = (
            x[:, : MADE_UP - MADE_UP % size].unflatten(1, (-1, size))
            for x in (scores.log_softmax(-1), truth)
        )
        if estimate.log_evidence is not None:
            most = min(size * atoms.max_multiplicity, 2 * self.scenario.users_by_zone[zone] + 8)
            totals = truth.sum(-1).flatten().clamp(max=most)
            given = condition_on_counts(log_posterior.flatten(0, 1), totals, None, 0, most)[0]
            log_posterior = given.view_as(log_posterior)
        decided, users = log_posterior.argmax(-1), truth.sum((1, 2), dtype=scores.dtype)[:, None]
        tv, expected = (
            (decided - truth).abs().sum((1, 2))[:, None] / (2 * users),
            _expected_tv(log_posterior, decided),
        )
        harmless = _expected_tv(estimate.log_posterior, estimate.multiplicities) + _TV_ALLOWANCE
        name, cause = _cause(fusion, measurement)
        message = (
            f"This decoder miscounts more often than it claims, even if its model is right. {cause}"
        )
        # Errors are rare and independent, so their number has its mean for a variance.
        deviation = ((expected + harmless) / users).sqrt()
        finding = Finding.of_statistic(
            name, tv - expected, deviation, harmless, message, ("contradicted",)
        )
        return unless(finding, estimate.diverged)

    def _scores(
        self, fusion: EnergyFusion | ProductFusion, rows: Rows, atoms: Atoms, zone: int
    ) -> Tensor:
        """``(trials, MADE_UP, K + 1)``, as the decoder would score one zone's made-up rows."""
        is_exact = not _cause_in_fronthaul(fusion) and atoms.fine is None
        if is_exact:
            return rows.split(rows.scores)[1][:, zone]
        own, table = slice(zone, zone + 1), atoms.fine or atoms
        table = Atoms(
            table.gains[own],
            table.log_weights[own],
            table.log_prior[..., own, :, :],
            tiling=atoms.tiling,
            reach=atoms.reach and atoms.reach.map(lambda values: values[own]),
        )
        seen = rows.seen.map(lambda x: x[:, own, -MADE_UP:] if x.ndim == 4 else x)

        def score(some: Observation) -> Tensor:
            if isinstance(fusion, ProductFusion):
                return fusion(some, table)
            some = fusion.delivered(some)
            scores = table.final_scores(
                some.energies, some.noise, self.scenario.antennas, exact=False
            )
            return torch.cat(
                [scores[..., :1], scores[..., 1:].unflatten(-1, (-1, table.samples)).logsumexp(-1)],
                -1,
            )

        step = 1 if seen.noise.is_cpu else len(seen.noise)  # An accelerator has room for all.
        starts = range(0, len(seen.noise), step)
        parts = (seen.map(lambda x, at=at: x[at : at + step]) for at in starts)  # type: ignore[misc]
        return torch.cat(list(map(score, parts)))[:, 0]


def _cause_in_fronthaul(fusion: EnergyFusion | ProductFusion) -> str:
    if isinstance(fusion, ProductFusion):
        return (
            ""
            if fusion.group_size is None
            else (
                "It multiplies the likelihoods of groups of access points, as if each heard other "
                "users. Use decoder=distributed_joint, or set decoder.fronthaul=energies."
            )
        )
    if fusion.quantiser and fusion.quantiser.bits < _ENOUGH_BITS:
        return f"The {fusion.quantiser.bits} bits of each energy are too few. Raise decoder.bits."
    return ""


def _cause(fusion: EnergyFusion | ProductFusion, measurement: Measurement) -> tuple[str, str]:
    if cause := _cause_in_fronthaul(fusion):
        return "fronthaul", cause
    told = measurement.assumed.prior.scenario
    if told.gain_map is not None or told.shadow_field is not None:
        return "undersampled", "Its samples are too few for so rough a map. Use decoder=located."
    return "undersampled", (
        "Its samples of the users' positions are too few. Use decoder=joint, or with that raise "
        "decoder.fine_samples."
    )


class InversionCheck(Stage):
    """Reports ``mismatched`` where users invert their channels, and rows are no whole numbers."""

    @torch.no_grad()
    def forward(self, measurement: Measurement, estimate: Estimate) -> Finding:
        """The finding."""
        if estimate.observation is not None or estimate.effective.shape[-1] != 1:
            return nothing_found("mismatched", estimate)
        counts, noise = (
            estimate.multiplicities,
            estimate.noise[:, -1] / self.scenario.codeword_energy,
        )
        active = (counts > 0).sum((1, 2), dtype=noise.dtype)[:, None]
        distances = (estimate.effective[..., 0] - counts).abs().square() * (counts > 0)
        excess = distances.sum((1, 2))[:, None] / active - noise
        cause = (
            "The cause is the phase error of scenario.phase_max. Use a multisource decoder."
            if self.scenario.phase_max
            else "Rescale received, or set scenario.codeword_energy to match."
        )
        message = f"The users do not arrive with a gain of one, so they are miscounted. {cause}"
        name, deviation = (
            "mismatched" if self.scenario.phase_max else "scale",
            (noise + _OFF_WHOLE) / active.sqrt(),
        )
        finding = Finding.of_statistic(name, excess, deviation, _OFF_WHOLE, message)
        return unless(finding, estimate.diverged | estimate.varying)
