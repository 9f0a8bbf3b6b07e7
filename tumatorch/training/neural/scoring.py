"""What a neural decoder makes of some blocks, and how well that is borne out."""

from dataclasses import dataclass

import torch
from torch import Tensor

from tumatorch._records import Record
from tumatorch.decoders.multisource import MultisourceDecoder
from tumatorch.nn import AtomLikelihood, Atoms, JointDecision, LeastTVDecision, Observation, Verdict
from tumatorch.nn.atoms import with_silent_atom
from tumatorch.nn.layer import noise_by_site
from tumatorch.nn.multiplicity import Counts
from tumatorch.runs.batches import Batcher
from tumatorch.system.simulator import signal_bytes
from tumatorch.system.sizes import keys_to_lower
from tumatorch.training.neural.synthesis import swamping

_SCORING_SAMPLES = 256
# The table's scores, and the two temporaries of their log-sum.
_COPIES_OF_SCORES = 3
# This spares all but a few per cent of the calls, so a larger batch would only take memory.
_MOST_BLOCKS = 32
# Active messages may stray from the count given by this share, as users who go unheard make them.
_UNHEARD_SHARE = 0.15


@dataclass(frozen=True, eq=False)
class Observed(Record):
    """What the layers left of some blocks, with their multiplicities if those are known."""

    observation: Observation
    truth: Tensor | None


@dataclass(frozen=True)
class Scorer:
    """Decides and scores with the classifier as it stands.

    Attributes:
        supervised: Whether the truth may be used.
        fixed: Whether every block has the scenario's counts.
    """

    decoder: MultisourceDecoder
    supervised: bool
    fixed: bool

    def verdict(self, block: Observed) -> Verdict:
        scenario, prior = self.decoder.scenario, self.decoder.prior
        atoms = prior()
        log_likelihood = self.decoder.fusion(block.observation, atoms)
        if not self.fixed:
            return LeastTVDecision().forward(log_likelihood, prior.fitted(log_likelihood))
        decision = JointDecision.of(scenario)
        return decision.to(log_likelihood.device).forward(log_likelihood, atoms.log_prior)

    def chance_of_one_user(self, block: Observed) -> Tensor:
        """``(trials, U, M)``."""
        if self.supervised and block.truth is not None:
            return (block.truth == 1).float()
        return self.verdict(block).log_posterior[..., 1].exp()

    def losses(self, block: Observed, verdict: Verdict) -> Tensor:
        """``(trials, U)`` nats: of the truth, or else of the fixed counts, or else of the rows."""
        if self.supervised and block.truth is not None:
            index = block.truth.clamp(max=verdict.log_posterior.shape[-1] - 1)[..., None]
            return -verdict.log_posterior.gather(-1, index).sum((-2, -1))
        if verdict.log_evidence is not None:
            return -verdict.log_evidence
        atoms = self._table_as_atoms()
        scores = AtomLikelihood(self.decoder.scenario.antennas).forward(block.observation, atoms)
        return -(scores - scores[..., :1] + atoms.log_prior).logsumexp(-1).sum(-1)

    def _table_as_atoms(self) -> Atoms:
        """The classifier gives only ratios that decide, so the rows' own density needs atoms."""
        users, prior = self.decoder.prior.user_gains, self.decoder.prior
        assert users is not None
        each = [users.roll(k, 1)[:, -_SCORING_SAMPLES:] for k in range(prior.max_multiplicity)]
        gains = torch.stack(each, 1).cumsum(1)
        log_weights = gains.new_zeros(gains.shape[:-1]).log_softmax(-1)
        return Atoms(*with_silent_atom(gains, log_weights), prior().log_prior, tiling=prior.tiling)


def batcher_for(decoder: MultisourceDecoder, budget: float) -> Batcher:
    """For blocks that are decoded or scored."""
    scenario, anchor = decoder.scenario, decoder.anchor
    rows = scenario.zone_count * scenario.messages
    scores = rows * decoder.prior.max_multiplicity * _SCORING_SAMPLES * anchor.element_size()
    each = signal_bytes(scenario, anchor.dtype) + decoder.trial_bytes(anchor.device)
    need, keys = (0, each + _COPIES_OF_SCORES * scores), keys_to_lower(scenario)
    planned = Batcher.planned(need, anchor.device, keys, budget=budget, least=_MOST_BLOCKS)
    return Batcher(min(planned.size, _MOST_BLOCKS), keys)


def noise_of(blocks: list[Observed]) -> Tensor:
    """τ, ``(trials, B)``."""
    return torch.cat([noise_by_site(block.observation.noise) for block in blocks])


def has_the_counts(decoder: MultisourceDecoder, blocks: list[Observed]) -> bool:
    """Whether nothing in ``blocks`` speaks against the scenario's counts.

    Without truth, only the active messages can be checked: a wrong channel miscounts the users.
    A swamped block has no say, since it shows the decoder's fault and not the counts.
    """
    told, atoms = Counts(decoder.prior.users, decoder.prior.active_messages), decoder.prior()
    truths = [block.truth for block in blocks if block.truth is not None]
    if decoder.scenario.has_persistence:  # Only the users are counted.
        return all(bool((truth.sum(-1) == told.users).all()) for truth in truths)
    if truths:
        truth = torch.cat(truths)
        agree = (truth.sum(-1) == told.users) & ((truth > 0).sum(-1) == told.active_messages)
        return bool(agree.all())
    scores = torch.cat([decoder.fusion(block.observation, atoms) for block in blocks])
    calm = (swamping(noise_of(blocks)) == 1).all(-1)
    active = 1 - (scores[calm] + atoms.log_prior).softmax(-1)[..., 0]
    errors, doubts = active.sum(-1) - told.active_messages, (active * (1 - active)).sum(-1)
    allowed = 3 * doubts + (_UNHEARD_SHARE * told.active_messages) ** 2 + 0.1
    return not calm.any() or bool(errors.square().nanmean() <= allowed.nanmean())
