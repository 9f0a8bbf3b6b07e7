"""Losses in nats, summed over the codewords and blocks of a batch."""

import torch
from torch import Tensor

from tumatorch.decoders.multisource import MultisourceDecoder
from tumatorch.nn.likelihoods import Observation


def cross_entropy(log_probabilities: Tensor, truth: Tensor) -> Tensor:
    """Minus the log-probability ``(..., K + 1)`` of the truth, which counts as ``K`` past ``K``."""
    index = truth.clamp(max=log_probabilities.shape[-1] - 1)[..., None]
    return -log_probabilities.gather(-1, index).sum(dtype=torch.float64)


def decoupled_loss(
    decoder: MultisourceDecoder, observation: Observation, truth: Tensor | None
) -> Tensor:
    r""":math:`-\log p(r, k)` under the prior, or with no truth the marginal :math:`-\log p(r)`."""
    atoms = decoder.prior(steady=True)
    joint = decoder.log_likelihood(observation, atoms) + atoms.log_prior
    return (
        -joint.logsumexp(-1).sum(dtype=torch.float64)
        if truth is None
        else cross_entropy(joint, truth)
    )
