"""Shrinks the prior of a single access point, which is one-dimensional, to a few atoms."""

import math
from collections import deque

import torch
from torch import Tensor

from tumatorch.nn.atoms import Atoms, with_silent_atom

# The latest rules, each beside the values that it was made from, so that none can go stale.
_recent: deque[tuple[Atoms, int, Atoms]] = deque(maxlen=4)


def node_count(log_gain_span: float, antennas: int) -> int:
    """Nodes that keep a likelihood to float32 accuracy; its peak narrows as ``1 / sqrt(A)``."""
    return 4 + math.ceil(log_gain_span * 1.4 * math.sqrt(max(antennas, 4)))


def compress(atoms: Atoms, nodes: int, *, merge: bool) -> Atoms:
    """As ``atoms.grouped(1)``, with the samples replaced by Gauss rules in log gain.

    Args:
        atoms: The prior to shrink.
        nodes: Atoms to keep for each multiplicity.
        merge: Pool all nonzero multiplicities into one, which a denoiser cannot tell apart.
    """
    log_weights, log_prior = atoms.log_weights, atoms.log_prior
    if merge:
        # Messages differ only in how likely they are to be active, so one law serves a zone.
        law = log_prior.reshape(-1, *log_prior.shape[-3:])[0, :, 0].log_softmax(-1)
        log_weights = log_weights + law @ atoms.membership.mT
        log_prior = torch.stack([log_prior[..., 0], log_prior[..., 1:].logsumexp(-1)], -1)
    shape_only = log_prior.new_zeros(log_prior.shape[-1])
    short = _remembered_rule(Atoms(atoms.gains, log_weights, shape_only), nodes)
    return short.replace(log_prior=log_prior[:, None] if log_prior.ndim > 3 else log_prior)


def _remembered_rule(atoms: Atoms, nodes: int) -> Atoms:
    for source, size, rule in list(_recent):
        if size == nodes and not atoms.gains.is_meta and source == atoms:
            return rule
    with torch.inference_mode(False):
        # On the host, since not every accelerator has float64. The meta device has no values.
        host = atoms.map(lambda x: torch.ones_like(x, device="cpu") if x.is_meta else x.cpu())
        rule = _rule(host, nodes).to(atoms.gains.device)
        _recent.append((atoms.map(torch.clone), nodes, rule))
    return rule


def _rule(atoms: Atoms, nodes: int) -> Atoms:
    by_multiplicity = (atoms.max_multiplicity, atoms.samples)
    gains = atoms.gains[:, 1:].movedim(-1, 0).unflatten(-1, by_multiplicity).contiguous()
    mass = atoms.log_weights[:, 1:].unflatten(-1, by_multiplicity).double().softmax(-1)
    roots, weights = _gauss_rule(
        gains.double().clamp(min=1e-30).log(), mass.expand_as(gains), nodes
    )
    short = with_silent_atom(roots.exp()[..., None], weights.clamp(min=1e-300).log())
    return Atoms(*short, atoms.log_prior).to(gains.dtype)


def _gauss_rule(points: Tensor, mass: Tensor, nodes: int) -> tuple[Tensor, Tensor]:
    """Golub-Welsch on the Lanczos recurrence of a discrete measure."""
    centre = points.mean(-1, keepdim=True)
    centred = points - centre
    previous, current, coupling = torch.zeros_like(mass), mass.sqrt(), torch.zeros_like(centre)
    diagonal, below = [], []
    for _ in range(nodes):
        step = centred * current - coupling * previous
        diagonal.append((step * current).sum(-1, keepdim=True))
        step = step - diagonal[-1] * current
        coupling = torch.linalg.vector_norm(step, dim=-1, keepdim=True)
        below.append(coupling)
        previous, current = current, step / coupling.clamp(min=1e-300)
    jacobi = torch.cat(diagonal, -1).diag_embed() + torch.cat(below[:-1], -1).diag_embed(-1)
    roots, vectors = torch.linalg.eigh(jacobi)
    return roots + centre, vectors[..., 0, :].square()
