r"""Tests whether the prior's channel model could have made the rows that a decoder found.

A row's *misfit* is how far its energies lie from those of its best atom. Even a right model leaves
some, by fading and because atoms are few. So rows are also made up from the prior, at the same τ,
and fitted with their own sample left out. Under a right model, the misfit of a real row is then
uniform in rank among theirs, at any SNR and with any number of atoms.
"""

import numpy as np
import torch
from torch import Tensor, nn

from tumatorch._tensors import take_rows
from tumatorch.decoders.flags import is_contradicted
from tumatorch.nn import Atoms, Observation, Prior, Verdict
from tumatorch.nn.multiplicity import activity
from tumatorch.system.known_channel import Fitting, fading_samples, fitting_rng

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


class ModelCheck(nn.Module):
    """Ranks the misfits of each zone's ``rows`` likeliest rows."""

    fading: Tensor
    quantiles: Tensor

    def __init__(self, rows: int, sites: int, antennas: int, dtype: torch.dtype) -> None:
        super().__init__()
        self.rows, self.antennas = rows, antennas
        fading = np.random.default_rng(0).gamma(antennas, size=(_MADE_UP, sites))
        quantiles = (torch.arange(_MADE_UP, dtype=dtype) + 0.5) / _MADE_UP
        self.register_buffer("fading", torch.tensor(fading, dtype=dtype), persistent=False)
        self.register_buffer("quantiles", quantiles, persistent=False)

    def expect_fading(self, prior: Prior) -> None:
        """Fading deeper than Rayleigh's is no mismatch for a classifier that is told of it."""
        rng = fitting_rng(prior.seed, Fitting.FADING)
        fading = fading_samples(prior.scenario, prior.margin, rng, _MADE_UP)
        energies = self.fading if fading is None else fading[0].square().sum(-1)
        if energies.var() > self.fading.var():
            self.fading.copy_(energies)

    @torch.no_grad()
    def forward(self, observation: Observation, verdict: Verdict, atoms: Atoms) -> Tensor:
        """``(trials,)``: whether the model does not fit."""
        if atoms.samples < _LEAST_SAMPLES:
            return observation.noise.new_zeros(len(observation.noise), dtype=torch.bool)
        rank, count = self.mean_rank(observation, verdict.log_posterior, atoms)
        needed = torch.where(is_contradicted(verdict), _SUSPECTED, _SURE)
        return (rank > _HIGH_RANK) & ((rank - 0.5) * (12 * count).sqrt() > needed)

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
        powers, fading, tiling = theirs + take_rows(atoms.gains, source), self.fading, atoms.tiling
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
        extra_users = (law.cumsum(-1)[:, None, :-1] < self.quantiles[:, None]).sum(-1)
        return 1 + extra_users * atoms.samples + (self.quantiles * atoms.samples).long()
