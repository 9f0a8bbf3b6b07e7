"""Sets the rows that a decoder found beside rows made up from its own model, at the same τ.

Even a right model leaves a row some way from its best atom, by fading and because atoms are few.
Made-up rows, fitted with their own samples left out, show how far. So they give each statistic its
law under the model, at any SNR and with any number of atoms.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from tumatorch._tensors import take_rows
from tumatorch.nn.atoms import Atoms
from tumatorch.nn.base import Stage
from tumatorch.nn.checks.layers import swing
from tumatorch.nn.estimate import Estimate
from tumatorch.nn.likelihoods import Observation
from tumatorch.nn.measurement import Measurement
from tumatorch.nn.multiplicity import activity
from tumatorch.nn.prior import Prior
from tumatorch.system.known_channel import Fitting, fading_samples, fitting_rng
from tumatorch.system.reach import Reach
from tumatorch.system.scenario import Scenario

MADE_UP = 48
# The draws are read from a table of this prime length, at places that differ from block to block.
_DRAWS = 509
_LEAST_SAMPLES = 8
# In nats over silence. Noise reaches this in one row of some millions.
_AUDIBLE = 15.0


@dataclass(frozen=True)
class Rows:
    """A zone's likeliest rows, and then ``MADE_UP`` more. Tensors start ``(trials, U, rows)``.

    Attributes:
        seen: Their energies and τ.
        truth: The multiplicities of the made-up ones.
        scores: Each row's log-likelihoods, ``(..., K + 1)``.
        ratios: Its energies over those that its best atom expects, ``(..., B)``.
        shares: The share of those that is signal, likewise.
        audible: Whether it stands clear of the noise.
        log_prior: ``(..., U, M or 1, K + 1)``, whose mean over ``M`` gave the made-up ones' counts.
    """

    seen: Observation
    truth: Tensor
    scores: Tensor
    ratios: Tensor
    shares: Tensor
    audible: Tensor
    log_prior: Tensor

    def split(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The real rows' and the made-up ones'."""
        return values[:, :, :-MADE_UP], values[:, :, -MADE_UP:]

    def shift(
        self, values: Tensor, weights: Tensor, ridge: float = 0.0, reach: Reach | None = None
    ) -> tuple[Tensor, Tensor]:
        """How far the real rows' ``Σ values / Σ weights`` lies above the made-up ones'.

        Both are ``(trials, U, rows, n)``. The shifts and their deviations are ``(trials, n)``. A
        ``ridge`` is added to the weights, so that little weight gives little shift. With a
        ``reach``, the last axis is each zone's access points, and the results are ``(trials, B)``.
        """

        def total(terms: Tensor) -> Tensor:
            return reach.pooled(terms.sum(2).flatten(1)) if reach else terms.sum((1, 2))

        means, variances, totals = [], [], []
        values, weights = (x.where(self.audible[..., None], 0) for x in (values, weights))
        for own, weight in zip(self.split(values), self.split(weights), strict=True):
            totals.append(total(weight) + ridge)
            means.append(total(own) / totals[-1])
            mean = means[-1][:, None, None]
            errors = own - (reach.take(mean) if reach else mean) * weight
            variances.append((total(errors.square()) + ridge) / totals[-1])
        variance = torch.maximum(*variances) * (1 / totals[0] + 1 / totals[1])
        return means[0] - means[1], variance.sqrt()


def is_overfitted(measurement: Measurement) -> bool:
    """Whether the layers have fitted more powers to the signal than it has symbols."""
    _, blocklength, size = measurement.codebook.shape
    return size > blocklength and any(layer.overfits for layer in measurement.assumed.layers)


class RowCheck(Stage):
    """A check that compares real rows with made-up ones."""

    fading: Tensor
    uniforms: Tensor

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        rng = np.random.default_rng(0)
        fading = rng.gamma(scenario.antennas, size=(_DRAWS, scenario.site_count))
        uniforms = (np.stack([rng.permutation(_DRAWS) for _ in range(2)]) + 0.5) / _DRAWS
        for name, draws in (("fading", fading), ("uniforms", uniforms)):
            self.register_buffer(name, torch.tensor(draws, dtype=torch.float32), persistent=False)

    def expect_fading(self, prior: Prior) -> None:
        """Fading deeper than Rayleigh's is no mismatch for a classifier that is told of it."""
        rng = fitting_rng(prior.seed, Fitting.FADING)
        fading = fading_samples(prior.scenario, prior.margin, rng, _DRAWS)
        energies = self.fading if fading is None else fading[0].square().sum(-1)
        if energies.var() > self.fading.var():
            self.fading.copy_(energies)

    def rows(self, measurement: Measurement, estimate: Estimate) -> Rows | None:
        """Those of this estimate, unless it has too little to make them from."""
        seen, atoms, shared = estimate.observation, estimate.atoms, measurement.assumed.shared
        if seen is None or atoms is None or atoms.samples < _LEAST_SAMPLES:
            return None
        if is_overfitted(measurement):
            return None
        shared = {} if shared is None else shared
        if id(seen) not in shared:
            count = min(max(1, *self.scenario.active_by_zone), self.scenario.messages)
            index = activity(estimate.log_posterior).topk(count).indices
            if getattr(measurement.assumed.prior, "estimate_counts", False):
                atoms = atoms.replace(log_prior=estimate.log_posterior)  # The prior was a guess.
            made = self._compared(seen.rows(index).nominal(), index, atoms)
            if seen.is_by_row:  # Such a τ is true only once the layers have settled.
                moves = estimate.noise[:, -2:].log().diff(dim=1).abs().flatten(1)
                settled = (moves < swing(measurement, self.scenario)).all(1)
                made = replace(made, audible=made.audible & settled[:, None, None])
            shared[id(seen)] = made
        rows: Rows = shared[id(seen)]
        return rows

    @torch.no_grad()
    def _compared(self, real: Observation, index: Tensor, atoms: Atoms) -> Rows:
        antennas, tiling, largest = self.scenario.antennas, atoms.tiling, atoms.max_multiplicity
        steps = torch.arange(max(MADE_UP, largest), device=index.device)
        # The messages that were found pick the draws, so a block has the same ones in any batch.
        draws = (index.sum(-1, keepdim=True) + steps[:MADE_UP]) % _DRAWS
        law = atoms.log_prior.logsumexp(-2)[..., 1:].softmax(-1).cumsum(-1)[..., None, :-1]
        truth = 1 + (law < self.uniforms[0, draws, None]).sum(-1)
        users = self.uniforms[1, (draws[..., None] + MADE_UP * steps[:largest]) % _DRAWS]
        users, present = (users * atoms.samples).long(), steps[:largest] < truth[..., None]
        alone = take_rows(atoms.gains[:, 1 : 1 + atoms.samples], users.flatten(-2))
        gains = (alone.unflatten(-2, users.shape[-2:]) * present[..., None]).sum(-2)

        noise = theirs = real.row_noise
        if real.is_by_row:  # The made-up rows take the real ones' noise in turn.
            theirs = noise[..., steps[:MADE_UP] % index.shape[-1], :]
            noise = torch.cat([noise, theirs], -2)
        fading = self.fading[draws, : gains.shape[-1]].to(gains)
        fading = tiling.faded(fading, theirs / (theirs + gains), antennas) if tiling else fading
        energies = torch.cat([real.energies, (theirs + gains) * fading], -2)
        seen = Observation(energies, noise if real.is_by_row else real.noise)

        scores = atoms.final_scores(energies, seen.noise, antennas, exact=False)
        active = scores[..., 1:].unflatten(-1, (largest, -1))
        own = users.where(present, users[..., :1])[..., None, :].expand(-1, -1, -1, largest, -1)
        active[:, :, -MADE_UP:].scatter_(-1, own, torch.finfo(scores.dtype).min / 2)
        best, atom = scores[..., 1:].max(-1)
        powers = noise + take_rows(atoms.gains, atom + 1)
        by_count = torch.cat([scores[..., :1], active.logsumexp(-1)], -1)
        ratios = (energies / (antennas * powers)).clamp(min=1e-6)
        return Rows(
            seen,
            truth,
            by_count,
            ratios,
            1 - noise / powers,
            best - scores[..., 0] > _AUDIBLE,
            atoms.log_prior,
        )
