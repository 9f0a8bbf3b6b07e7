"""The posterior-mean denoiser as two matrix products, with only its larger covariances."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from tumatorch._tensors import scale, squared_norm, take_rows
from tumatorch.kernels.covariance import within_access_points
from tumatorch.kernels.error_growth import error_sums
from tumatorch.nn.denoiser import Denoised, as_blocks, weighted_powers

# Below this many atoms, a CPU vectorises better along the rows.
_FEW_ATOMS = 128
# In nats. Weights this far below the largest become zero, for they would breed slow denormals.
_FAINT = -28.0


@dataclass(frozen=True)
class Rows:
    """What the denoiser is given of ``m`` messages a zone.

    Attributes:
        values: ``(..., U, m, B, A)``, the effective observations.
        ratios: ``(..., U, m, B)``, their ``e / τ``.
        log_prior: ``(..., U, m, K + 1)``.
    """

    values: Tensor
    ratios: Tensor
    log_prior: Tensor

    @classmethod
    def of(cls, values: Tensor, noise: Tensor, log_prior: Tensor) -> "Rows":
        # The energies are reduced in the order that the rows lie in memory.
        order = sorted(range(values.ndim - 1), key=values.stride, reverse=True)
        energies = squared_norm(values.permute(*order, -1)).movedim(tuple(range(len(order))), order)
        ratios = energies / noise[..., None, None, :]
        return cls(values, ratios, log_prior.expand(*values.shape[:-2], -1))

    @property
    def count(self) -> int:
        """``m``."""
        return self.ratios.shape[-2]

    def split(self, most: int) -> list["Rows"]:
        """In even slices."""
        pieces, axis = -(-self.count // most), self.ratios.ndim - 2
        return [*map(Rows, *(x.tensor_split(pieces, axis) for x in vars(self).values()))]

    def take(self, index: Tensor | None) -> "Rows":
        """Those of ``index`` ``(..., U, p)``, or all."""
        if index is None:
            return self
        values = take_rows(self.values.flatten(-2), index).unflatten(-1, self.values.shape[-2:])
        return Rows(values, take_rows(self.ratios, index), take_rows(self.log_prior, index))


@dataclass(frozen=True)
class Table:
    """The atoms at one layer's noise.

    Attributes:
        noise: ``(..., B)``.
        gains: ``(..., U, n, B)``.
        entries: ``(..., U, 1 + (K + 1) + 2 B, n)``, each atom's constant score, membership, d, d².
    """

    noise: Tensor
    gains: Tensor
    entries: Tensor

    @property
    def sites(self) -> int:
        return self.noise.shape[-1]

    @property
    def shares(self) -> Tensor:
        return self.entries[..., -2 * self.sites : -self.sites, :]

    def scores(self, rows: Rows) -> Tensor:
        """``(..., U, m, n)``, each atom's log-posterior up to a constant."""
        features = pad(torch.cat([rows.log_prior, -rows.ratios], -1), (1, 0), value=1)
        factors = self.entries[..., : -self.sites, :]
        few = features.is_cpu and factors.shape[-1] < _FEW_ATOMS
        return (factors.mT @ features.mT).mT if few else features @ factors

    def means(self, weights: Tensor) -> tuple[Tensor, ...]:
        """The posterior over multiplicities, and the means of ``d`` and of its square."""
        values = self.entries[..., 1:, :]
        many = weights.shape[-2] > values.shape[-2]  # A CPU wants the longer side on the right.
        sums = (values @ weights.mT).mT if many else weights @ values.mT
        return sums.tensor_split([-2 * self.sites, -self.sites], -1)


@dataclass(frozen=True)
class Moments:
    """What the denoiser finds of some rows.

    Attributes:
        gain: ``(..., U, m, B)``, the mean of ``1 - d``.
        doubt: ``(..., U, m, B)``, a row's term of the Jacobian's trace, ``Var(d) e / τ``.
        posterior: ``(..., U, m, K + 1)``.
        spread: ``(..., F, F)``, the Jacobian's covariance terms, before dividing by τ. Unless it
            is ``full``, they are those of the diagonal, ``(..., B, A)``.
        products: The :func:`error_sums`, if the route checks its errors.
    """

    gain: Tensor
    doubt: Tensor
    posterior: Tensor
    spread: Tensor
    products: Tensor

    @classmethod
    def joined(cls, parts: list["Moments"]) -> "Moments":
        if len(parts) == 1:
            return parts[0]
        *by_row, spreads, products = zip(*(vars(part).values() for part in parts), strict=True)
        gain, doubt, posterior = (torch.cat(column, -2) for column in by_row)
        return cls(gain, doubt, posterior, *(torch.stack(x).sum(0) for x in (spreads, products)))

    def denoised(self, rows: Tensor, noise: Tensor, onsager: str, looks: int | None) -> Denoised:
        """It has slopes if it is told the ``looks`` behind each energy."""
        gains = self.gain.sum((-3, -2))[..., None]
        if onsager == "full":
            by_site = self.spread.unflatten(-2, (noise.shape[-1], -1))
            jacobian = (by_site / noise[..., None, None]).flatten(-3, -2)
            _diagonal(jacobian, noise.shape[-1]).add_(gains)
        else:
            diagonal = torch.addcdiv(gains, self.spread, noise[..., None]).flatten(-2)
            jacobian = as_blocks(diagonal.to(rows.dtype), onsager)
        mean = scale(rows, self.gain[..., None]).flatten(-2)
        slopes = self.gain.add(self.doubt, alpha=1 / looks) if looks else None
        return Denoised(mean, jacobian, self.posterior, slopes)


# From a table, rows, their weights, means and doubts, to a spread and the doubts left out of it.
Covariances = Callable[[Table, Rows, Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]


class Wanted(NamedTuple):
    """The kind of Jacobian, its ``covariances`` between access points if any, and ``errors``."""

    onsager: str
    covariances: Covariances | None
    errors: bool


def moments(table: Table, rows: Rows, scores: Tensor, wanted: Wanted) -> Moments:
    """Of rows with these ``scores``, which may be overwritten."""
    weights = softmax_(scores)
    posterior, mean, second = table.means(weights)
    variance = torch.addcmul(second, mean, mean, value=-1)
    gain, doubt = 1 - mean, rows.ratios * variance
    omitted = None
    if wanted.onsager != "full":
        spread = weighted_powers(rows.values, variance)
    elif wanted.covariances is None:
        spread = within_access_points(rows.values, variance)
    else:
        spread, omitted = wanted.covariances(table, rows, weights, mean, doubt)
        # What is left out has random phases, except on the diagonal, where it adds up.
        total, share = omitted.sum((-3, -2))[..., None], 1 / rows.values.shape[-1]
        _diagonal(spread, table.sites).real.addcmul_(total, table.noise[..., None], value=share)
    antennas = rows.values.shape[-1]
    sums = error_sums(gain, doubt, omitted, antennas) if wanted.errors else gain.new_empty(0)
    return Moments(gain, doubt, posterior, spread, sums)


def softmax_(scores: Tensor) -> Tensor:
    """It may overwrite its argument."""
    if not scores.is_cpu:
        return scores.softmax(-1)
    values = scores.detach()
    torch.threshold_(values.sub_(values.amax(-1, keepdim=True)), _FAINT, -math.inf)
    if scores.requires_grad:
        return scores.softmax(-1)
    weights = scores.mul_(1 / math.log(2)).exp2_()  # Several times faster than `exp`.
    return weights.mul_(weights.sum(-1, keepdim=True).reciprocal_())


def _diagonal(matrix: Tensor, sites: int) -> Tensor:
    """A view, ``(..., B, A)``."""
    return matrix.diagonal(dim1=-2, dim2=-1).unflatten(-1, (sites, -1))
