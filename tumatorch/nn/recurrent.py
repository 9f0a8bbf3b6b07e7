"""A prior that remembers: each block's posterior shapes the prior of the next."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from tumatorch._records import Record
from tumatorch.errors import ConfigError
from tumatorch.nn.base import Module


@dataclass(frozen=True, eq=False)
class Memory(Record):
    """What a decoder carries from one block to the next.

    Attributes:
        log_weights: ``(U, M, K + 1)``, on the next block's prior.
        state: The recurrent module's own.
    """

    log_weights: Tensor
    state: Any


class RecurrentPrior(Module):
    r"""A convolution over neighbouring messages and a GRU for each row, shared by all zones.

    $$\log p_{t+1}(k) = \log p(k) + f(h_t)_k + \mathrm{const}, \qquad
    h_t = \mathrm{GRU}\big(h_{t-1}, \mathrm{conv}(p_t(k \mid r))\big)$$

    The output starts at zero, so untrained it changes nothing.

    Args:
        classes: ``K + 1``.
        width: Of the GRU.
        neighbours: How many messages on either side a row sees. The last is next to the first.

    Examples:
        >>> log_weights, state = tt.nn.RecurrentPrior(classes=4)(torch.rand(2, 32, 4), None)
        >>> log_weights.shape, state.shape
        (torch.Size([2, 32, 4]), torch.Size([64, 16]))
    """

    def __init__(self, classes: int, width: int = 16, neighbours: int = 2) -> None:
        super().__init__()
        self.classes, self.width, self.neighbours = classes, width, neighbours
        self.mix = nn.Linear((2 * neighbours + 1) * classes, width)
        self.cell, self.readout = nn.GRUCell(width, width), nn.Linear(width, classes)
        nn.init.zeros_(self.readout.weight)
        nn.init.zeros_(self.readout.bias)

    def forward(self, posterior: Tensor, state: Tensor | None) -> tuple[Tensor, Tensor]:
        """Log-weights on the next prior from a block's posterior, both ``(U, M, K + 1)``."""
        # A root keeps apart the small chances, which most rows have.
        active = (posterior[..., 1:] + 1e-6).sqrt()
        features = torch.cat([1 - posterior[..., :1], active], -1)
        shifts = range(-self.neighbours, self.neighbours + 1)
        around = torch.cat([features.roll(shift, -2) for shift in shifts], -1)
        state = self.cell(self.mix(around.flatten(0, 1)), state)
        return self.readout(state).view_as(posterior), state


def remember(
    module: nn.Module, log_likelihood: Tensor, log_prior: Tensor, memory: Memory | None
) -> tuple[Tensor, Memory]:
    """The log-priors of consecutive blocks ``(trials, U, M, K + 1)``, and the memory after them.

    Args:
        module: Maps ``(posterior, state)`` to ``(log_weights, state)``. At first ``state`` is None.
        log_likelihood: Of the blocks.
        log_prior: What they would have with no memory. It broadcasts.
        memory: That after the block before, if there was one.
    """
    shape, priors = log_likelihood.shape[1:], []
    if memory is None:
        memory = Memory(log_likelihood.new_zeros(shape), None)
    elif not isinstance(memory, Memory) or memory.log_weights.shape != shape:
        raise ConfigError("memory must be the Estimate.memory of this decoder's last call.")
    for scores, plain in zip(log_likelihood, log_prior.expand_as(log_likelihood), strict=True):
        total = plain.logsumexp(-1, keepdim=True)
        priors.append((plain + memory.log_weights).log_softmax(-1) + total)
        # A block that gave no result must not spoil those after it.
        result = module((scores.nan_to_num(0) + priors[-1]).softmax(-1), memory.state)
        if not isinstance(result, tuple) or getattr(result[0], "shape", None) != shape:
            raise ConfigError(
                f"decoder.recurrent must return (log_weights, state), the first of shape "
                f"(U, M, K + 1) = {tuple(shape)}."
            )
        memory = Memory(*result)
    return torch.stack(priors), memory
