"""What training minimises, in nats a block. Nothing here needs Lightning."""

import copy
from dataclasses import dataclass
from typing import Any, TypeGuard

import torch
from torch import Tensor, nn

from tumatorch._precision import full_precision, widest
from tumatorch._records import Record
from tumatorch._tensors import as_tensor
from tumatorch.decoders.hints import Hints
from tumatorch.decoders.inputs import checked_log_odds
from tumatorch.decoders.multisource import MultisourceDecoder
from tumatorch.decoders.own import as_verdict
from tumatorch.errors import ConfigError, DataError
from tumatorch.nn import Observation, UnrolledAMP, Verdict
from tumatorch.nn.recurrent import remember

# A prior's loss needs τ only roughly, so the layers that feed it stop early.
_OBSERVING_TOLERANCE = 0.05


def loss(
    decoder: nn.Module, blocks: Any, *, log_odds: Tensor | None = None, through_layers: bool = True
) -> Tensor:
    r"""The loss that ``tumatorch train`` minimises, in nats a block.

    $$-\log p_\theta(k \mid Y) - \log \frac{p_\theta(r, k)}{p_0(r, k)}$$

    The first term is the cross-entropy of the decoder's posterior. The second is there if the
    prior has learned parts or side information: every row teaches it, where only doubtful rows
    move the first. Its ``r`` and :math:`p_0` are those of the decoder with nothing learned, so
    no layer can game it. With no truth, it stands alone and is summed over ``k``.

    Args:
        decoder: Any module that maps ``(received, codebook)`` to an ``Estimate``, a ``Verdict``
            or log-posteriors ``(trials, U, M, K + 1)``.
        blocks: ``Blocks``, or anything with its ``received``, ``codebook`` and
            ``multiplicities``. The last may be ``None``.
        log_odds: Side information for the decoder, ``(trials, U, M)`` or ``(U, M)``.
        through_layers: If false, the first term is left out. That is many times cheaper, and
            trains only the prior.

    Examples:
        >>> scenario = tt.Scenario(rows=1, cols=1, blocklength=64, messages=32, snr_db=0)
        >>> decoder = tt.build_decoder(scenario, trainable=["popularity"], iterations=3)
        >>> optimizer, blocks = torch.optim.SGD(decoder.parameters(), 0.01), tt.simulate(scenario)
        >>> before = tt.loss(decoder, blocks)
        >>> before.backward()
        >>> optimizer.step()
        >>> bool(tt.loss(decoder, blocks) < before)
        True
    """
    if through_layers and blocks.multiplicities is not None:
        return judged(decoder, blocks, log_odds)[0]
    if not _has_prior_term(decoder, log_odds):
        raise ConfigError(
            "This decoder has no learned prior, so it can be trained only through its layers and "
            "on the truth. Give multiplicities, and leave through_layers true."
        )
    return _prior_term(decoder, blocks, log_odds)


def judged(
    decoder: nn.Module, blocks: Any, log_odds: Tensor | None = None
) -> tuple[Tensor, Verdict]:
    """The loss through the layers, and the decision that it was worked out from."""
    told = () if log_odds is None else (log_odds,)
    verdict = as_verdict(decoder(blocks.received, blocks.codebook, *told))
    value = cross_entropy(verdict.log_posterior, blocks.multiplicities)
    if _has_prior_term(decoder, log_odds):
        value = value + _prior_term(decoder, blocks, log_odds)
    return value, verdict


def cross_entropy(log_probabilities: Tensor, truth: Tensor) -> Tensor:
    """Minus the log-probability ``(trials, U, M, K + 1)`` of the truth, capped at ``K``."""
    truth = as_tensor("multiplicities", truth, log_probabilities.device, torch.long)
    truth, shape = truth[None] if truth.ndim == 2 else truth, log_probabilities.shape
    if truth.shape != shape[:-1]:
        raise DataError(
            f"multiplicities has shape {tuple(truth.shape)}, but the posterior is for "
            f"{tuple(shape[:-1])}. Give the (trials, U, M) of the same blocks."
        )
    index = truth.to(log_probabilities.device, torch.long).clamp(max=shape[-1] - 1)[..., None]
    return -log_probabilities.gather(-1, index).sum(dtype=widest(index.device)) / shape[0]


@dataclass(frozen=True, eq=False)
class Evidence(Record):
    r"""What a prior is fitted to. It does not change as the decoder learns.

    Attributes:
        observation: What the layers left in the decoder with nothing learned.
        truth: ``(trials, U, M)``, if it is known.
        supervised: Whether the loss uses the truth.
        plain_loss: That decoder's own :math:`-\log p_0`.
    """

    observation: Observation
    truth: Tensor | None
    supervised: bool
    plain_loss: Tensor

    @classmethod
    def of(cls, decoder: MultisourceDecoder, blocks: Any, supervised: bool = True) -> "Evidence":
        plain, truth = _with_nothing_learned(decoder), blocks.multiplicities
        seen = plain.observe(blocks.received, blocks.codebook)
        return cls(seen, truth, supervised, _surprise(plain, seen, truth if supervised else None))

    def loss(self, decoder: MultisourceDecoder, log_odds: Tensor | None = None) -> Tensor:
        """The prior's term of :func:`loss`."""
        taught = self.truth if self.supervised else None
        return _surprise(decoder, self.observation, taught, log_odds) - self.plain_loss


def _has_prior_term(decoder: nn.Module, odds: Tensor | None) -> TypeGuard[MultisourceDecoder]:
    if not isinstance(decoder, MultisourceDecoder):
        return False
    return bool(decoder.prior.parts) or odds is not None or decoder.recurrent is not None


def _prior_term(decoder: MultisourceDecoder, blocks: Any, log_odds: Tensor | None) -> Tensor:
    with full_precision(decoder.anchor.device):
        evidence = Evidence.of(decoder, blocks)
        if log_odds is not None:
            trials = len(evidence.observation.noise)
            log_odds = checked_log_odds(log_odds, trials, decoder.scenario, decoder.anchor)
        return evidence.loss(decoder, log_odds)


def _surprise(
    decoder: MultisourceDecoder, seen: Observation, truth: Tensor | None, odds: Tensor | None = None
) -> Tensor:
    atoms = decoder.prior(steady=True).tilted(odds)
    scores, log_prior = decoder.log_likelihood(seen, atoms), atoms.log_prior
    if decoder.recurrent is not None:
        plain = decoder.log_prior_for(scores, atoms, Hints(odds))
        log_prior = remember(decoder.recurrent, scores, plain, None)[0]
    return surprise(scores + log_prior, truth)


def surprise(joint: Tensor, truth: Tensor | None) -> Tensor:
    r""":math:`-\log p(r, k)` a block, or with no truth the marginal :math:`-\log p(r)`."""
    if truth is None:
        return -joint.logsumexp(-1).sum(dtype=widest(joint.device)) / len(joint)
    return cross_entropy(joint, truth)


def _with_nothing_learned(decoder: MultisourceDecoder) -> MultisourceDecoder:
    """The decoder with untrained layers and no learned prior. It has the same likelihood."""
    plain, network = copy.copy(decoder), decoder.network
    options: dict[str, Any] = {"group_size": network.group_size, "tolerance": _OBSERVING_TOLERANCE}
    layers = UnrolledAMP(network.layers[0].untrained(), network.iterations, **options)
    plain._modules = decoder._modules | {"prior": decoder.prior.without_parts(), "network": layers}
    plain.recurrent = None
    return plain
