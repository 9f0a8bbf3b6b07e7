r"""How well each atom explains each row, as one matrix product.

A row enters only through its energy at each access point. With :math:`d = \tau / (\tau + g)`,
the log-likelihood of an atom is :math:`-(e / \tau) \cdot d + A \sum_b \log d_b`, up to a term
that no atom changes. Scores are in bits, since ``exp2`` is several times faster than ``exp``.
"""

import math

import torch
from torch import Tensor

from tumatorch._tensors import chunk_length
from tumatorch.priors.atoms import Atoms

BITS_PER_NAT = 1 / math.log(2)
# Below this many atoms, kernels vectorise better along the rows.
_FEW_ATOMS = 256


def noise_share(noise: Tensor, atoms: Atoms, antennas: int) -> tuple[Tensor, Tensor]:
    """``d`` ``(..., U, n, B)``, and the part of each atom's score that no row changes, in nats."""
    noise = noise[..., None, None, :]
    share = noise / (noise + atoms.gains)
    return share, antennas * share.log().sum(-1) + atoms.log_weights


def rows_at_once(coefficients: Tensor) -> int:
    """How many rows to score against ``(..., n, c)``. Few atoms leave memory as the limit."""
    scores_each = math.prod(coefficients.shape[:-1])
    tighter = 4 if coefficients.shape[-2] < _FEW_ATOMS else 1
    return chunk_length(tighter * scores_each, coefficients.device)


def score(features: Tensor, coefficients: Tensor) -> Tensor:
    """``(..., m, n)`` scores in bits from ``(..., m, c)`` rows and ``(..., n, c)`` atoms."""
    features = BITS_PER_NAT * features
    if coefficients.shape[-2] < _FEW_ATOMS:
        return (coefficients @ features.mT).mT
    return features @ coefficients.mT


def weighted_sums(weights: Tensor, values: Tensor) -> Tensor:
    """``weights @ values``, with the few columns on the left, where a CPU takes them faster."""
    return (values.mT @ weights.mT).mT


def relative_weights(scores: Tensor, best: Tensor) -> Tensor:
    """``2 ** (scores - best)``, overwriting ``scores`` if no gradient is wanted.

    Weights far below the rounding error become zero, for they would breed slow denormals.
    """
    floor = 1.8 * math.log2(torch.finfo(scores.dtype).eps)
    if scores.requires_grad:
        return torch.threshold(scores - best, floor, -math.inf).exp2()
    return torch.threshold_(scores.sub_(best), floor, -math.inf).exp2_()


def log_likelihoods(energies: Tensor, noise: Tensor, atoms: Atoms, antennas: int) -> Tensor:
    r""":math:`\log p(r \mid k)`, averaged over the samples, up to a term that no prior changes.

    Args:
        energies: ``(..., U, M, B)``, :math:`e_b = \sum_a |r_{b,a}|^2`.
        noise: ``(..., B)``, :math:`\tau`.
        atoms: The prior's atoms.
        antennas: ``A``.

    Returns:
        ``(..., U, M, K + 1)``.
    """
    ratios = energies / noise[..., None, None, :]
    features = torch.cat([-ratios, torch.ones_like(ratios[..., :1])], -1)
    rows = chunk_length(math.prod(ratios.shape[:-2]) * atoms.samples, ratios.device)
    columns = [-ratios.sum(-1)]
    for start in range(1, atoms.gains.shape[-2], atoms.samples):
        span = slice(start, start + atoms.samples)
        level = atoms.replace(
            gains=atoms.gains[..., span, :], log_weights=atoms.log_weights[..., span]
        )
        share, offset = noise_share(noise, level, antennas)
        coefficients = torch.cat([share, offset[..., None]], -1)
        parts = [_log_total(score(part, coefficients)) for part in features.split(rows, -2)]
        columns.append(torch.cat(parts, -1))
    return torch.stack(columns, -1)


def _log_total(scores: Tensor) -> Tensor:
    best = scores.detach().amax(-1, keepdim=True)
    return relative_weights(scores, best).sum(-1).log() + best[..., 0] / BITS_PER_NAT


def log_odds_bound(ratios: Tensor, share: Tensor, log_prior: Tensor, antennas: int) -> Tensor:
    """An upper bound ``(..., U, M)`` on the log-odds that a row is active, with no product.

    Each access point is allowed the gain that suits it best within the atoms' range.
    """
    active = share[..., 1:, :]
    best = (antennas / ratios).clamp(active.amin(-2, keepdim=True), active.amax(-2, keepdim=True))
    evidence = (ratios * (1 - best) + antennas * best.log()).sum(-1)
    return evidence + log_prior[..., 1:].logsumexp(-1) - log_prior[..., 0]
