r"""Tests whether the prior's channel model could have made the rows that a decoder found.

A row's *misfit* is how far its energies lie from those of its best atom. Even a right model leaves
some, by fading and because atoms are few. So rows are also made up from the prior, at the same τ,
and fitted with their own sample left out. Under a right model, the misfit of a real row is then
uniform in rank among theirs, at any SNR and with any number of atoms.
"""

import numpy as np
import torch
from torch import Tensor

from tumatorch._tensors import take_rows
from tumatorch.nn.atoms import Atoms
from tumatorch.nn.base import Stage
from tumatorch.nn.checks.layers import is_moving
from tumatorch.nn.estimate import Estimate
from tumatorch.nn.findings import Finding
from tumatorch.nn.likelihoods import Observation
from tumatorch.nn.measurement import Measurement
from tumatorch.nn.multiplicity import activity
from tumatorch.nn.prior import Prior
from tumatorch.system.known_channel import Fitting, fading_samples, fitting_rng
from tumatorch.system.scenario import Scenario

# Counts to which the rows alone give a log-probability below this are plainly wrong.
_CONTRADICTION = -25.0
# A right model is flagged as mismatched in far less than this share of a large batch.
_BY_CHANCE = 0.03
_MADE_UP = 48
_LEAST_SAMPLES = 8
# In nats over silence. A weaker row may be noise, and tells little of its channel.
_AUDIBLE = 15.0
# What one access point adds at most, since coarse atoms miss the nearest one by far.
_MOST_FROM_ONE = 3.0
# A codeword whose energy is further than this from the nominal one is left out.
_UNEQUAL = 0.11
# The real rows' mean rank must be this high, and this many standard errors above one half.
# Fewer will do where the signal also seems to contradict the counts, as a wrong model makes it.
_HIGH_RANK, _SURE, _SUSPECTED = 0.78, 3.0, 1.8


class CountCheck(Stage):
    """Reports ``contradicted``: the signal belies the counts that the decision enforced."""

    def forward(self, measurement: Measurement, estimate: Estimate) -> Finding:
        """The finding, for the trials whose layers and channel model are not to blame."""
        flagged = _is_contradicted(estimate) & ~estimate.mismatched & ~estimate.diverged
        message = (
            "The signal contradicts scenario.users or scenario.active_messages, which this decoder "
            f"enforces. {_crowding(self.scenario)}Correct them, or set decoder.counts=estimated."
        )
        return Finding("contradicted", estimate.contradicted | flagged, message)


class MismatchCheck(Stage):
    """Reports ``mismatched``, from the ranks of the misfits of each zone's likeliest rows."""

    fading: Tensor
    quantiles: Tensor

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self.antennas = scenario.antennas
        fading = np.random.default_rng(0).gamma(self.antennas, size=(_MADE_UP, scenario.site_count))
        quantiles = (torch.arange(_MADE_UP, dtype=torch.float32) + 0.5) / _MADE_UP
        self.register_buffer("fading", torch.tensor(fading, dtype=torch.float32), persistent=False)
        self.register_buffer("quantiles", quantiles, persistent=False)

    @property
    def rows(self) -> int:
        """How many of a zone's rows are ranked."""
        return min(max(1, *self.scenario.active_by_zone), self.scenario.messages)

    def expect_fading(self, prior: Prior) -> None:
        """Fading deeper than Rayleigh's is no mismatch for a classifier that is told of it."""
        rng = fitting_rng(prior.seed, Fitting.FADING)
        fading = fading_samples(prior.scenario, prior.margin, rng, _MADE_UP)
        energies = self.fading if fading is None else fading[0].square().sum(-1)
        if energies.var() > self.fading.var():
            self.fading.copy_(energies)

    @torch.no_grad()
    def forward(self, measurement: Measurement, estimate: Estimate) -> Finding:
        """The finding. A channel that varies does not fit the model either."""
        seen, atoms = estimate.observation, estimate.atoms
        flagged = estimate.mismatched | estimate.varying
        if seen and atoms and atoms.samples >= _LEAST_SAMPLES:
            rank, count = self.mean_rank(seen, estimate.log_posterior, atoms)
            needed = torch.where(_is_contradicted(estimate), _SUSPECTED, _SURE)
            misfits = (rank > _HIGH_RANK) & ((rank - 0.5) * (12 * count).sqrt() > needed)
            if seen.is_by_row:  # Such a τ is true only once layers with a prior have settled.
                misfits &= ~is_moving(estimate.noise[:, -2:]) & estimate.layers_had_prior
            flagged = flagged | (misfits & ~estimate.diverged)
        cause = _cause_of_misfit(self.scenario)
        mend = (
            "Use decoder=neural, which can learn the channel from a map or unlabelled blocks."
            if measurement.assumed.classifier is None
            else "Train decoder=neural on blocks of this channel; they need no labels."
        )
        message = (
            "The signal does not fit this decoder's channel model, so the trials flagged as "
            f"mismatched are less accurate than they claim. {cause} {mend}"
        )
        return Finding("mismatched", flagged, message, ("contradicted",), _BY_CHANCE)

    def mean_rank(
        self, observation: Observation, log_posterior: Tensor, atoms: Atoms
    ) -> tuple[Tensor, Tensor]:
        """The audible rows' mean rank, from 0 to 1, and the effective number of rows behind it."""
        seen = observation.rows(activity(log_posterior).topk(self.rows).indices)
        source = self._sources(atoms)
        noise = theirs = seen.row_noise
        if seen.is_by_row:  # The made-up rows take the real ones' noise in turn.
            theirs = noise[..., torch.arange(_MADE_UP, device=source.device) % self.rows, :]
            seen = seen.replace(noise=(noise := torch.cat([noise, theirs], -2)))
        powers, fading, tiling = (
            theirs + take_rows(atoms.gains, source),
            self.fading.to(noise),
            atoms.tiling,
        )
        fading = tiling.faded(fading, theirs / powers, self.antennas) if tiling else fading
        energies = torch.cat([seen.energies, powers * fading], -2)

        scores = atoms.final_scores(energies, seen.noise, self.antennas, exact=False)
        atom = torch.arange(1, scores.shape[-1], device=source.device)
        own_sample = (atom - source[..., None]) % atoms.samples == 0
        scores[..., self.rows :, 1:].masked_fill_(own_sample, -torch.inf)
        best, index = scores[..., 1:].max(-1)
        powers = noise + take_rows(atoms.gains, index + 1)
        ratios = energies / (self.antennas * powers)
        looks = tiling.looks(noise / powers, self.antennas) if tiling else self.antennas
        misfits = (looks * (ratios - 1 - ratios.log())).clamp(max=_MOST_FROM_ONE).sum(-1)

        sizes = [self.rows, _MADE_UP]
        real, imagined = misfits.split(sizes, -1)
        heard, comparable = (best - scores[..., 0] > _AUDIBLE).split(sizes, -1)
        if seen.codeword_energies is not None:
            heard = heard & ((seen.codeword_energies - 1).abs() < _UNEQUAL)
        pairs = heard[..., None] & comparable[..., None, :]
        worse = (pairs & (real[..., None] > imagined[..., None, :])).sum((1, 2, 3))
        # All zones share the made-up fading, so those rows count as one zone's at most.
        counts = heard.sum((1, 2)), comparable.sum(-1).amax(-1)
        return worse / pairs.sum((1, 2, 3)).clamp(min=1), 1 / (1 / counts[0] + 1 / counts[1])

    def _sources(self, atoms: Atoms) -> Tensor:
        """``(U, _MADE_UP)`` active atoms, with multiplicities in the prior's proportions."""
        law = atoms.log_prior.reshape(-1, *atoms.log_prior.shape[-3:])[0, :, 0, 1:].softmax(-1)
        quantiles = self.quantiles.to(law)
        extra_users = (law.cumsum(-1)[:, None, :-1] < quantiles[:, None]).sum(-1)
        return 1 + extra_users * atoms.samples + (quantiles * atoms.samples).long()


def _is_contradicted(estimate: Estimate) -> Tensor:
    if estimate.log_evidence is None:
        return torch.zeros_like(estimate.diverged)
    return (estimate.log_evidence < _CONTRADICTION).any(-1)


def _crowding(scenario: Scenario) -> str:
    """Rows that the layers have not separated fit neither the counts nor the channel model."""
    if (active := sum(scenario.active_by_zone)) <= scenario.blocklength:
        return ""
    return (
        f"The likely cause is that the {scenario.blocklength} symbols of scenario.blocklength are "
        f"too few for these layers to separate {active} codewords. If not: "
    )


def _cause_of_misfit(scenario: Scenario) -> str:
    if scenario.shadowing_db and scenario.gain_map is None:
        return "The likely cause is the shadowing of scenario.shadowing_db."
    if scenario.channel != "rayleigh":
        return "The likely cause is scenario.channel, since the model has Rayleigh fading."
    return _crowding(scenario) + (
        "Either the fading is correlated or the gains are other than the scenario's, as under "
        "shadowing. First check the order of the sites, the scale, the path loss or map, and that "
        "scenario.users is not far too low."
    )
