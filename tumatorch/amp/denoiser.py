"""The Monte Carlo posterior-mean denoiser."""

import functools
import math
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn

from tumatorch._checks import require_choice
from tumatorch._tensors import put_rows, scale, squared_norm, take_rows, true_first
from tumatorch.amp import onsager, scores
from tumatorch.priors.atoms import Atoms

ONSAGER_MODES = ("full", "diagonal", "none")
# A row is surely silent when its odds of being active are below this.
_SILENT_ODDS = 1e-6
# An access point is uncertain about a row when their share of the Jacobian's trace exceeds
# this fraction of the blocklength, which divides the Jacobian in the Onsager term.
_UNCERTAIN_SHARE = 1e-5
# The covariance terms are small, and so are the gains of rows less likely than `_UNLIKELY` to
# be active. Both are kept until some entry has moved by this many standard deviations of the noise.
_STALE_MOVE = 0.015
_UNLIKELY = 3e-4


@dataclass(frozen=True)
class Denoised:
    r"""What a denoiser returns.

    Attributes:
        mean: ``(..., U, M, F)``, the estimate :math:`\eta(r)` of each row.
        jacobian: ``(..., F, F)``, the Wirtinger derivative :math:`\partial \eta_j / \partial r_i`
            at ``[i, j]``, summed over all rows.
        posterior: ``(..., U, M, K + 1)`` over multiplicities, if the denoiser has one.
    """

    mean: Tensor
    jacobian: Tensor
    posterior: Tensor | None = None


@dataclass(frozen=True)
class _Remembered(Denoised):
    """With what the next layer may keep.

    Attributes:
        moments: ``(..., U, M, B + K)``, each row's gains and active multiplicities.
        covariance: ``(..., F, F)``, the Jacobian's covariance terms before dividing by τ.
        source: The rows as they were when all of this was last computed.
    """

    moments: Tensor = field(kw_only=True)
    covariance: Tensor = field(kw_only=True)
    source: Tensor = field(kw_only=True)


class PosteriorMeanDenoiser(nn.Module):
    r"""The mean of ``x`` given :math:`r = x + \mathcal{CN}(0, \tau)` under a prior of atoms.

    With ``w`` the posterior over atoms and :math:`d = \tau / (\tau + g)`,

    .. math::
        \eta(r) = r (1 - \mathbb{E}_w d), \qquad
        \partial \eta_j / \partial r_i = \delta_{ij} (1 - \mathbb{E}_w d_j)
            + \bar r_i r_j \mathrm{Cov}_w(d_i, d_j) / \tau_i.

    Args:
        onsager: ``full`` Jacobian, its ``diagonal``, or ``none``.
        blocklength: If given, float32 on a CPU skips the rows and covariances that are too small
            to matter at this ``N``. Otherwise nothing is skipped.
    """

    def __init__(self, onsager: str = "full", blocklength: int | None = None) -> None:
        super().__init__()
        require_choice("decoder.onsager", onsager, ONSAGER_MODES)
        self.onsager, self.blocklength = onsager, blocklength

    def forward(
        self, effective: Tensor, noise: Tensor, atoms: Atoms, earlier: Denoised | None = None
    ) -> Denoised:
        """Denoise ``effective`` ``(..., U, M, F)`` given ``noise`` ``(..., B)``.

        ``earlier``, the last layer's result, only saves work.
        """
        sites = noise.shape[-1]
        rows = effective.resolve_conj().unflatten(-1, (sites, -1))
        antennas = rows.shape[-1]
        share, offset = scores.noise_share(noise, atoms, antennas)
        membership = atoms.membership.expand(*offset.shape, -1)
        # One table serves both products, that of the scores and that of the moments.
        table = torch.cat([share.mT, membership.mT, offset[..., None, :]], -2).mT
        log_prior = atoms.log_prior.expand(*rows.shape[:-2], -1)
        thin = self.blocklength is not None and rows.is_cpu and rows.dtype == torch.cfloat
        sweep = functools.partial(self._sweep, rows, noise, log_prior, table, thin=thin)
        if not thin or sites == 1 or any(x.requires_grad for x in (rows, log_prior, table)):
            return self._assemble(rows, noise, *sweep(), source=rows)

        def may_be_active() -> Tensor:
            bound = scores.log_odds_bound(_ratios(rows, noise), share, atoms.log_prior, antennas)
            return bound > math.log(_SILENT_ODDS)

        if not isinstance(earlier, _Remembered):
            return self._assemble(rows, noise, *sweep(live=may_be_active()), source=rows)

        # Decided for each trial and group alone, so that none depends on its batch.
        stale = _has_moved(rows, earlier.source, noise)[..., None, None]
        likely = earlier.moments[..., sites:].sum(-1) > _UNLIKELY
        if stale.any():
            moments, covariance = sweep(live=may_be_active().where(stale, likely))
            covariance = covariance.where(stale, earlier.covariance)
            source = rows if stale.all() else rows.where(stale[..., None, None], earlier.source)
        else:
            moments, _ = sweep(live=likely, covariances=False)
            covariance, source = earlier.covariance, earlier.source
        moments = moments.where((stale | likely)[..., None], earlier.moments)
        return self._assemble(rows, noise, moments, covariance, source)

    def _sweep(
        self,
        rows: Tensor,
        noise: Tensor,
        log_prior: Tensor,
        table: Tensor,
        *,
        thin: bool,
        live: Tensor | None = None,
        covariances: bool = True,
    ) -> tuple[Tensor, Tensor]:
        """The moments and covariance terms of the ``live`` rows, a chunk at a time."""
        subset, step = _Subset(live), scores.rows_at_once(table)
        chunks = (subset.take(x).split(step, -2) for x in (rows.flatten(-2), log_prior))
        parts, covariance = [], rows.new_zeros(())
        for some_rows, some_log_prior in zip(*chunks, strict=True):
            moments, posterior = _posterior(
                some_rows, noise, some_log_prior, table, screen=live is not None and covariances
            )
            parts.append(moments)
            if covariances:
                covariance = covariance + self._covariance(posterior, thin)
        return subset.put(torch.cat(parts, -2), rows.shape[-3]), covariance

    def _covariance(self, posterior: onsager.RowPosterior, thin: bool) -> Tensor:
        second = scores.weighted_sums(posterior.weights, posterior.share.square())
        variance = second / posterior.total - posterior.mean.square()
        within = onsager.within_access_points(posterior.rows, variance)
        if self.onsager != "full" or posterior.mean.shape[-1] == 1:
            return within
        if not thin or self.blocklength is None:
            return within + onsager.between_access_points(posterior)
        uncertain = posterior.ratios * variance > _UNCERTAIN_SHARE * self.blocklength
        return within + onsager.between_uncertain_access_points(posterior, uncertain)

    def _assemble(
        self, rows: Tensor, noise: Tensor, moments: Tensor, covariance: Tensor, source: Tensor
    ) -> Denoised:
        sites, antennas = rows.shape[-2:]
        gain, active = moments[..., :sites], moments[..., sites:]
        jacobian = gain.sum((-3, -2)).repeat_interleave(antennas, -1).diag_embed()
        jacobian = jacobian + covariance / noise.repeat_interleave(antennas, -1)[..., None]
        return _Remembered(
            mean=scale(rows, gain[..., None]).flatten(-2),
            jacobian=restrict(jacobian, self.onsager),
            posterior=torch.cat([(1 - active.sum(-1, keepdim=True)).clamp(min=0), active], -1),
            moments=moments,
            covariance=covariance,
            source=source,
        )


def _posterior(
    rows: Tensor, noise: Tensor, log_prior: Tensor, table: Tensor, *, screen: bool
) -> tuple[Tensor, onsager.RowPosterior]:
    """Each row's gains and active multiplicities ``(..., U, m, B + K)``, and its atoms' weights.

    With ``screen``, rows whose every active atom scores far below silence go no further.
    """
    count, sites = rows.shape[-2], noise.shape[-1]
    ratios = _ratios(rows.unflatten(-1, (sites, -1)), noise)
    features = torch.cat([-ratios, log_prior, torch.ones_like(ratios[..., :1])], -1)
    score = scores.score(features, table)
    silence, strongest = score.detach()[..., :1], score.detach()[..., 1:].amax(-1, keepdim=True)
    faint = math.log2(_SILENT_ODDS / math.sqrt(score.shape[-1]))
    subset = _Subset((strongest - silence)[..., 0] > faint if screen else None)
    best = torch.maximum(silence, strongest)
    score, best, rows, ratios = map(subset.take, (score, best, rows, ratios))

    weights = scores.relative_weights(score, best)
    sums = scores.weighted_sums(weights, table[..., :-1])
    total = sums[..., sites:].sum(-1, keepdim=True)
    mean, multiplicity = (sums / total).tensor_split([sites], -1)
    posterior = onsager.RowPosterior(
        rows=rows.unflatten(-1, (sites, -1)),
        ratios=ratios,
        weights=weights,
        total=total,
        share=table[..., :sites],
        mean=mean,
    )
    return subset.put(torch.cat([1 - mean, multiplicity[..., 1:]], -1), count), posterior


def _ratios(rows: Tensor, noise: Tensor) -> Tensor:
    """Energy over noise, ``(..., U, m, B)``, reduced in the order that the rows lie in memory."""
    order = sorted(range(rows.ndim - 1), key=rows.stride, reverse=True)
    energies = squared_norm(rows.permute(*order, -1)).movedim(tuple(range(len(order))), order)
    return energies / noise[..., None, None, :]


def _has_moved(rows: Tensor, source: Tensor, noise: Tensor) -> Tensor:
    """``(...)``: whether any entry of the rows has left ``source`` by ``_STALE_MOVE``."""
    moves = torch.view_as_real(rows - source).flatten(-3).abs_().amax((-3, -2))
    largest = moves.unflatten(-1, (noise.shape[-1], -1)).amax(-1)
    return ~(largest <= _STALE_MOVE * noise.sqrt()).all(-1)


def restrict(jacobian: Tensor, mode: str) -> Tensor:
    """The Jacobian as the Onsager ``mode`` uses it."""
    if mode == "full":
        return jacobian
    diagonal = jacobian.diagonal(dim1=-2, dim2=-1).diag_embed()
    return diagonal if mode == "diagonal" else torch.zeros_like(jacobian)


class _Subset:
    """The rows marked in ``(..., m)``, or all rows when picking them out would not pay."""

    def __init__(self, marked: Tensor | None) -> None:
        worthwhile = marked is not None and marked.sum(-1).max() < 0.6 * marked.shape[-1]
        self.index = true_first(marked) if worthwhile and marked is not None else None

    def take(self, table: Tensor) -> Tensor:
        return table if self.index is None else take_rows(table, self.index)

    def put(self, rows: Tensor, count: int) -> Tensor:
        return rows if self.index is None else put_rows(rows, self.index, count)
