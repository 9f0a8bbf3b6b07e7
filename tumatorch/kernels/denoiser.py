"""The posterior-mean denoiser as two matrix products, with only its larger covariances."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from tumatorch._tensors import scale, squared_norm
from tumatorch.kernels import covariance
from tumatorch.nn.atoms import Atoms
from tumatorch.nn.denoiser import Denoised, restrict

# Below this many atoms, a CPU vectorises better along the rows.
_FEW_ATOMS = 256
# In nats. Weights this far below the largest become zero, for they would breed slow denormals.
_FAINT = -28.0


def atom_table(atoms: Atoms, membership: Tensor, noise: Tensor, antennas: int) -> Tensor:
    """``(..., U, n, 1 + (K + 1) + 2 B)``: each atom's constant score, membership, d and d²."""
    shares = atoms.shares(noise)
    constant = torch.add(atoms.log_weights, shares.log().sum(-1), alpha=antennas)
    columns = [constant[..., None], membership.expand(*constant.shape, -1), shares, shares.square()]
    return torch.cat(columns, -1)


def denoise(
    table: Tensor,
    log_prior: Tensor,
    rows: Tensor,
    noise: Tensor,
    onsager: str,
    pair_count: Callable[[Tensor], int],
) -> tuple[Denoised, Tensor]:
    """Denoise rows ``(..., U, m, B, A)``.

    A row's *doubt* at an access point is its term of the Jacobian's trace, ``Var(d) e / τ``.
    Covariances are computed for the ``pair_count(doubt)`` pairs of row and AP with the most.

    Returns:
        The result, and ``(..., 3 B, 3 B)``: the sums over rows of the products of their gains,
        their doubts, and the doubts that were left out.
    """
    (sites, antennas), levels = rows.shape[-2:], log_prior.shape[-1]
    ratios = energy_ratios(rows, noise)
    features = torch.cat([log_prior.expand(*ratios.shape[:-1], -1), -ratios], -1)
    weights = _weights(pad(features, (1, 0), value=1), table[..., :-sites])
    moments = covariance.weighted_sums(weights, table[..., 1:])
    posterior, mean, second = moments.split([levels, sites, sites], -1)
    variance = torch.addcmul(second, mean, mean, value=-1)
    gain, doubt = 1 - mean, ratios * variance

    if sites == 1 or onsager == "diagonal":
        terms, omitted = covariance.within_access_points(rows, variance), torch.zeros_like(doubt)
    else:
        pairs = doubt.detach().flatten(-2).topk(pair_count(doubt), sorted=False).indices
        shares = table[..., -2 * sites : -sites]
        terms = covariance.of_pairs(rows, weights, shares, mean, pairs)
        omitted = doubt.flatten(-2).scatter(-1, pairs, 0).view(doubt.shape)
    jacobian = (terms.unflatten(-2, (sites, -1)) / noise[..., None, None]).flatten(-3, -2)
    # What is left out has random phases, except on the diagonal, where it adds up.
    diagonal = torch.add(gain, omitted, alpha=1 / antennas).sum((-3, -2))
    jacobian.diagonal(dim1=-2, dim2=-1).unflatten(-1, (sites, -1)).add_(diagonal[..., None])

    effects = torch.cat([gain.detach(), doubt.detach(), omitted.detach()], -1).flatten(-3, -2)
    estimate = scale(rows, gain[..., None]).flatten(-2)
    return Denoised(estimate, restrict(jacobian, onsager), posterior), effects.mT @ effects


def energy_ratios(rows: Tensor, noise: Tensor) -> Tensor:
    """``e / τ``, ``(..., U, m, B)``, reduced in the order that the rows lie in memory."""
    order = sorted(range(rows.ndim - 1), key=rows.stride, reverse=True)
    energies = squared_norm(rows.permute(*order, -1)).movedim(tuple(range(len(order))), order)
    return energies / noise[..., None, None, :]


def _weights(features: Tensor, coefficients: Tensor) -> Tensor:
    """The softmax of ``features @ coefficients.mT``."""
    if not features.is_cpu:
        return (features @ coefficients.mT).softmax(-1)
    if features.requires_grad or coefficients.requires_grad:
        scores = features @ coefficients.mT
        _drop_faint(scores.detach(), _FAINT)
        return scores.softmax(-1)
    bits = features / math.log(2)  # `exp2` is several times faster than `exp`.
    few = coefficients.shape[-2] < _FEW_ATOMS
    scores = (coefficients @ bits.mT).mT if few else bits @ coefficients.mT
    weights = _drop_faint(scores, _FAINT / math.log(2)).exp2_()
    return weights.mul_(weights.sum(-1, keepdim=True).reciprocal_())


def _drop_faint(scores: Tensor, floor: float) -> Tensor:
    return torch.threshold_(scores.sub_(scores.amax(-1, keepdim=True)), floor, -math.inf)
