"""The exact posterior of a zone's multiplicities, given how many users and messages it has."""

import torch
from torch import Tensor

from tumatorch._tensors import log_sum

# The least log-probability of one row's multiplicity. Wrong counts may force any of them, and
# float32 must still resolve the other rows beside it.
_LEAST = -200.0
_UNREACHABLE = -1e9


def condition_on_counts(
    log_posterior: Tensor, users: Tensor, active: Tensor | None, most_active: int, most_extra: int
) -> tuple[Tensor, Tensor]:
    """Condition independent rows on their totals, by a forward-backward pass over the messages.

    The state is ``(a, x)``: the active messages so far, and their users beyond the first of each.

    Args:
        log_posterior: ``(..., U, M, K + 1)``, each row on its own.
        users: ``(U,)``, ``K_u``.
        active: ``(U,)``, ``M_a``. Without it, ``a`` stays 0 and ``x`` counts all users.
        most_active: The largest ``M_a``.
        most_extra: The largest ``K_u - M_a``.

    Returns:
        The log-marginals ``(..., U, M, K + 1)``, and the log-probability ``(..., U)`` that the
        independent rows gave to the counts.
    """
    weights = log_posterior.clamp(min=_LEAST)
    device, width = weights.device, most_extra + 1
    states = (most_active + 1) * width
    state = torch.arange(states, device=device)
    a, x = state // width, state % width

    def index(a: Tensor, x: Tensor) -> Tensor:
        return torch.where((a >= 0) & (x >= 0), a * width + x, states)

    k = torch.arange(weights.shape[-1], device=device)[:, None]
    first, active = (0 * k, 0 * users) if active is None else (k.sign(), active)
    before = index(a - first, x - k + first)

    # Read from the other end, the backward pass is a forward pass, so both share one loop.
    table = weights.new_full((2, *weights.shape[:-2], states + 1), _UNREACHABLE)
    table[..., 0] = 0
    tables = []
    for row in torch.stack([weights, weights.flip(-2)]).unbind(-2):
        tables.append(table)
        reached = log_sum(table[..., before] + row[..., None], -2)
        table = torch.nn.functional.pad(reached, (0, 1), value=_UNREACHABLE)
    forward, backward = torch.stack(tables, -2)

    rest = index(active[:, None] - a, (users - active)[:, None] - x)
    ahead = backward.flip(-2).gather(-1, rest[:, None].expand(*backward.shape[:-1], -1))
    through = torch.stack([log_sum(forward[..., source] + ahead, -1) for source in before], -1)
    evidence = table[0].gather(-1, rest[:, :1].expand(*table.shape[1:-1], 1))[..., 0]
    return (weights + through).log_softmax(-1), evidence
