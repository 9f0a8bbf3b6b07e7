"""Checks of the channel model: each access point's gains, their scale, and their spread."""

import math

import torch
from torch import Tensor

from tumatorch._tensors import probes, squared_norm
from tumatorch.nn.atoms import Atoms
from tumatorch.nn.checks.made_up import RowCheck, Rows
from tumatorch.nn.checks.slack import rank_slack
from tumatorch.nn.estimate import Estimate
from tumatorch.nn.findings import Finding
from tumatorch.nn.layer import residual_variance
from tumatorch.nn.measurement import Measurement
from tumatorch.nn.multiplicity import Counts
from tumatorch.nn.neural import DECIBEL
from tumatorch.system.scenario import Scenario

# These errors of gain are harmless: at one access point, which the others outvote...
_SITE_ERROR = 4 * DECIBEL
# ...and at all, where 3 dB is the difference between one user and two.
_SCALE_ERROR = 1.3 * DECIBEL
# Of an error of 3 dB, about these shares were measured to show in the fit and in the users counted.
_UNFITTED_SHARE, _COUNTED_SHARE = 1 / 3, 1 / 2
# A few users' power is this far from its typical value in one block, and so much in a long run.
_POWER_DEVIATION, _POWER_ERROR = 3 * DECIBEL, 7 * DECIBEL
# So many probes measure the codewords' mean energy, to within a fifth at worst.
_PROBES = 32
# In nats, what one access point adds at most, since coarse atoms miss the nearest one by far.
_MOST_FROM_ONE = 3.0
# The layers' noise is only nearly Gaussian, which moves the mean rank by up to this much.
_RANK_ERROR = 0.04


def nothing_found(name: str, estimate: Estimate) -> Finding:
    """That of a check which does not apply. A flag that a user's decoder set stays."""
    return Finding(name, estimate.flags.get(name, torch.zeros_like(estimate.diverged)), "")


def unless(finding: Finding, excused: Tensor) -> Finding:
    """With no flag and no evidence from the trials that another fault accounts for."""
    evidence = finding.evidence
    evidence = None if evidence is None else evidence.masked_fill(excused[:, None], 0)
    return finding.replace(flagged=finding.flagged & ~excused, evidence=evidence)


class SiteCheck(RowCheck):
    """Reports ``faulty_site``: one access point hears all its users too weakly or too strongly."""

    @torch.no_grad()
    def forward(self, measurement: Measurement, estimate: Estimate) -> Finding:
        """The finding."""
        if not (rows := self.rows(measurement, estimate)) or rows.ratios.is_meta:
            return nothing_found("faulty_site", estimate)
        terms = rows.shares * rows.ratios.log(), rows.shares.square()
        errors, deviations = rows.shift(*terms, 1.0, estimate.reach)
        # What all have in common, or any may have, is a fault of the scale or of the model.
        errors = errors - errors.nanmedian(-1, keepdim=True).values
        usual = errors.abs().nanmedian(-1, keepdim=True).values
        values = torch.cat([-errors, errors], -1)
        finding = Finding.of_statistic(
            "faulty_site", values - 2 * usual, deviations.repeat(1, 2), _SITE_ERROR, ""
        )
        is_strong, site = divmod(
            int((values / deviations.repeat(1, 2)).nansum(0).argmax()), errors.shape[1]
        )
        message = (
            f"Access point {site}, counted from 0, hears its users far more "
            f"{'strongly' if is_strong else 'weakly'} than the others imply. Check its gain, its "
            "timing and its place in scenario.sites, or leave it out."
        )
        finding = finding.replace(message=message, explains=("mismatched", "contradicted"))
        return unless(finding, estimate.diverged | estimate.varying)


class ScaleCheck(RowCheck):
    """Reports ``scale``: the users, or the whole signal, are stronger or weaker than told."""

    @torch.no_grad()
    def forward(self, measurement: Measurement, estimate: Estimate) -> Finding:
        """The finding."""
        if not (atoms := estimate.atoms) or measurement.received.is_meta:
            return nothing_found("scale", estimate)
        excess, lack = self._power_errors(measurement, atoms)
        fine = deviation = torch.full_like(excess, math.nan)
        if (rows := self.rows(measurement, estimate)) and not crowding(self.scenario):
            fine, deviation = self._gain_error(rows, estimate)
            fine = fine.masked_fill((estimate.diverged | estimate.varying)[:, None], math.nan)
        values = torch.cat([fine, -fine, excess, lack], -1)
        like = torch.ones_like(values[:, :2])
        deviations = torch.cat([deviation * like, _POWER_DEVIATION * like], -1)
        harmless = torch.cat([_SCALE_ERROR * like, _POWER_ERROR * like], -1)
        fine_excess, _, *gross = values.nanmedian(0).values.tolist()
        amount, is_more = "a few", fine_excess > 0
        if max(gross) > _POWER_ERROR:
            amount, is_more = f"about {5 * round(max(gross) / DECIBEL / 5)}", gross[0] > gross[1]
        power = f"{amount} dB {'more' if is_more else 'less'} power than"
        message = (
            f"received has {power if measurement.received.any() else 'none of the power that'} the "
            "scenario implies. If about as many users sent as scenario.users says, rescale it, or "
            "set scenario.codeword_energy, scenario.snr_db and scenario.path_loss to match."
        )
        explains = ("mismatched", "contradicted", "faulty_site", "noisy_site", "unfitted")
        return Finding.of_statistic("scale", values, deviations, harmless, message, explains)

    def _gain_error(self, rows: Rows, estimate: Estimate) -> tuple[Tensor, Tensor]:
        """In nats, with its deviation. It is the mean of three signs, which no other fault shares.

        More users raise the rows' level and their total, but not their distance from the best atom.
        Shadowing moves level and distance opposite ways, and clusters of users only the level.
        """
        levels = (rows.seen.energies / rows.seen.row_noise).clamp(min=1e-6).log().mean(-1, True)
        share = rows.split(rows.shares)[1].mean((1, 2, 3))[:, None]
        level = [x / share for x in rows.shift(levels, torch.ones_like(levels))]
        errors, weights = (
            (rows.shares * x).sum(-1, True) for x in (rows.ratios.log(), rows.shares)
        )
        signs = [level, [x / _UNFITTED_SHARE for x in rows.shift(errors, weights)]]
        if estimate.told_users and estimate.log_likelihood is not None and estimate.atoms:
            alone = (estimate.log_likelihood + estimate.atoms.log_prior).softmax(-1)
            total = Counts.expected(alone).users.sum(-1, keepdim=True) / estimate.told_users
            signs.append([total.log() / _COUNTED_SHARE, level[1]])
        values, deviations = (torch.stack(x).mean(0) for x in zip(*signs, strict=True))
        return values, deviations

    def _power_errors(self, measurement: Measurement, atoms: Atoms) -> tuple[Tensor, Tensor]:
        """In nats at the median access point: over all that is expected, and under the users'."""
        received, codebook, scenario = measurement.received, measurement.codebook, self.scenario
        gain: Tensor | float = 1.0
        if measurement.energies is not None:
            gain = measurement.energies.mean(-1, keepdim=True)
        elif not codebook.well_behaved:
            matched = codebook.correlate(probes(codebook.shape[:2], _PROBES, received))
            gain = squared_norm(matched).mean(-1, keepdim=True) / _PROBES
        # A mean over all samples would be ruled by a user that few blocks have.
        count = min(max(scenario.users_by_zone), atoms.samples)
        alone = atoms.gains[:, 1 : 1 + atoms.samples // count * count]
        each = alone.unflatten(1, (-1, count)).mean(2).median(1).values
        each = atoms.reach.put(each[:, None])[:, 0] + atoms.reach.far_gains if atoms.reach else each
        users = sum(k * own for k, own in zip(scenario.users_by_zone, each, strict=True))
        signal = gain * scenario.codeword_energy * users / received.shape[1]
        # Shadowing leaves the typical link as it is, and lifts the mean as a log-normal law does.
        lift = math.exp((scenario.shadowing_db * DECIBEL) ** 2 / 2)
        power = residual_variance(received, scenario.antennas).clamp(min=1e-36)
        excess, lack = (
            ratios.log().median(-1, keepdim=True).values
            for ratios in (power / (lift * signal + measurement.noise), signal / power)
        )
        # The noise may be weaker than told at no cost, and a user's traffic may have no users.
        return excess, lack if scenario.traffic is None else torch.zeros_like(lack)


class MismatchCheck(RowCheck):
    """Reports ``mismatched``: real rows lie further from their best atoms than made-up ones do."""

    @torch.no_grad()
    def forward(self, measurement: Measurement, estimate: Estimate) -> Finding:
        """The finding. A channel that varies does not fit the model either."""
        message = _misfit_message(self.scenario, measurement)
        given = estimate.mismatched | estimate.varying
        if not (rows := self.rows(measurement, estimate)) or not (atoms := estimate.atoms):
            return Finding("mismatched", given, message)
        antennas, ratios = self.scenario.antennas, rows.ratios
        looks = atoms.tiling.looks(1 - rows.shares, antennas) if atoms.tiling else antennas
        misfits = (looks * (ratios - 1 - ratios.log())).clamp(max=_MOST_FROM_ONE).sum(-1)
        (real, made_up), (heard, comparable) = rows.split(misfits), rows.split(rows.audible)
        pairs = heard[..., None] & comparable[..., None, :]
        worse = pairs & (real[..., None] > made_up[..., None, :])
        # Under the model a real row's rank among the made-up ones is uniform.
        rank = worse.sum((1, 2, 3), dtype=misfits.dtype) / pairs.sum((1, 2, 3))
        counts = torch.stack([x.sum((1, 2), dtype=rank.dtype) for x in (heard, comparable)])
        deviation = (counts.reciprocal().sum(0) / 12).sqrt()
        # The made-up users are only so many, in every block.
        harmless = _RANK_ERROR + 2 / math.sqrt(12 * atoms.samples * self.scenario.zone_count)
        finding = Finding.of_statistic(
            "mismatched",
            rank[:, None] - 0.5,
            deviation[:, None],
            harmless + rank_slack(self.scenario, measurement.assumed),
            message,
            ("contradicted",),
        )
        finding = unless(finding, estimate.diverged)
        return finding.replace(flagged=finding.flagged | given)


def crowding(scenario: Scenario) -> str:
    """Rows that the layers have not separated fit neither the counts nor the channel model."""
    if (active := sum(scenario.active_by_zone)) <= scenario.blocklength:
        return ""
    return (
        f"The likely cause is that the {scenario.blocklength} symbols of scenario.blocklength are "
        f"too few for these layers to separate {active} codewords. If not: "
    )


def _misfit_message(scenario: Scenario, measurement: Measurement) -> str:
    prior, is_neural = measurement.assumed.prior, measurement.assumed.classifier is not None
    told = prior.scenario if prior else scenario
    learn = "Train decoder=neural on blocks of this channel; they need no labels."
    if told.gain_map is not None and prior and not prior.map_error:
        advice = (
            "The users' gains differ from the map's. Choose decoder=neural, and set "
            "decoder.map_error_db=auto for a survey, or else to the map's error in dB."
        )
    elif is_neural:
        advice = f"The gains are other than those that it was fitted to. {learn}"
    elif told.shadowing_db and told.shadow_field is None:
        advice = "The cause is the shadowing of scenario.shadowing_db. Use decoder=neural."
    elif told.channel != "rayleigh":
        advice = "The cause is scenario.channel, since the model is Rayleigh's. Use decoder=neural."
    else:
        advice = crowding(scenario) + (
            "The gains are other than the scenario's, as under shadowing. Check the order and the "
            "places of scenario.sites, the path loss, and that scenario.users is not far too low. "
            f"{learn}"
        )
    return (
        "The signal does not fit this decoder's channel model, so the result is less accurate than "
        f"it claims. {advice}"
    )
