"""What a decoder returns."""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from tumatorch._checks import require_number
from tumatorch._precision import widest
from tumatorch._records import Record, joined
from tumatorch.nn.atoms import Atoms
from tumatorch.nn.decisions import message_count_law
from tumatorch.nn.findings import Finding, with_findings
from tumatorch.nn.likelihoods import Observation
from tumatorch.nn.multiplicity import Counts
from tumatorch.nn.recurrent import Memory
from tumatorch.system.metrics import message_type
from tumatorch.system.reach import Reach

# A posterior from finitely many atoms, or from multiplied likelihoods, miscounts with more
# confidence than it should. Its total is off by about this share beyond its own deviation.
_TOTAL_BIAS = 0.05
_QUANTILES = 16
# These findings are attributes of an estimate too.
FLAGS = ("diverged", "contradicted", "mismatched", "varying")


@dataclass(frozen=True, eq=False)
class Estimate(Record):
    r"""A decoder's result for a batch of blocks.

    Attributes:
        multiplicities: ``(trials, U, M)``, the decision.
        log_posterior: ``(trials, U, M, K + 1)`` over multiplicities.
        channels: ``(trials, U, M, F)``, the estimate of ``X``.
        effective: ``(trials, U, M, F)``, the last effective observation, ``X`` plus noise.
        noise: ``(trials, layers, B)``, :math:`\tau` at each layer.
        diverged: ``(trials,)``. If true, the layers ran away or did not settle.
        contradicted: ``(trials,)``. If true, the signal does not fit the counts that were given.
        mismatched: ``(trials,)``. If true, the signal does not fit the decoder's channel model.
        layers: With ``trace=True``, the estimate after each layer.
        observation: The layers' output, as the likelihood saw it.
        told_users: The number of users in each block, if the decoder was told it.
        varying: ``(trials,)``: those ``mismatched`` because their channel varies within a tile.
        findings: What the front end and the checks reported, by name.
        residual: ``(trials, N, F)``, the part of the signal that the layers did not explain.
        residual_powers: ``(trials, 3, B)``, its power after each of the last three layers.
        log_evidence: That of the decision's :class:`Verdict`.
        atoms: The prior.
        layers_had_prior: Whether the layers' denoiser gave a posterior.
        log_likelihood: ``(trials, U, M, K + 1)``, what the fusion gave.
        excess_noise: ``(trials, B)``, the noise over the one told, if the layers measure it.
        located: From a :class:`nn.SampledLikelihood`, the users' positions ``(trials, n, 2)`` and
            messages ``(trials, n)``, as ``transmit`` takes them.
        memory: From a recurrent decoder, what to give its next call as ``memory=``.

    Examples:
        >>> scenario = tt.Scenario(rows=1, cols=1, blocklength=64, messages=32, snr_db=0)
        >>> blocks = tt.simulate(scenario)
        >>> estimate = tt.build_decoder(scenario, "joint")(blocks.received, blocks.codebook)
        >>> estimate.multiplicities.sum().item()  # The scenario's users.
        20
        >>> low, high = estimate.credible_interval(0.9)
        >>> low.shape
        torch.Size([1, 32])
    """

    multiplicities: Tensor
    log_posterior: Tensor
    channels: Tensor
    effective: Tensor
    noise: Tensor
    diverged: Tensor = None  # type: ignore[assignment]
    contradicted: Tensor = None  # type: ignore[assignment]
    mismatched: Tensor = None  # type: ignore[assignment]
    layers: tuple["Estimate", ...] = ()
    observation: Observation | None = dataclasses.field(default=None, repr=False)
    told_users: int | None = None
    varying: Tensor = dataclasses.field(default=None, repr=False)  # type: ignore[assignment]
    findings: dict[str, Finding] = dataclasses.field(default_factory=dict, repr=False)
    residual: Tensor | None = dataclasses.field(default=None, repr=False)
    residual_powers: Tensor | None = dataclasses.field(default=None, repr=False)
    log_evidence: Tensor | None = dataclasses.field(default=None, repr=False)
    atoms: Atoms | None = dataclasses.field(default=None, repr=False)
    layers_had_prior: bool = dataclasses.field(default=False, repr=False)
    log_likelihood: Tensor | None = dataclasses.field(default=None, repr=False)
    excess_noise: Tensor | None = dataclasses.field(default=None, repr=False)
    located: tuple[Tensor, Tensor] | None = dataclasses.field(default=None, repr=False)
    memory: Memory | None = dataclasses.field(default=None, repr=False)

    def __post_init__(self) -> None:
        for flag in (flag for flag in FLAGS if getattr(self, flag) is None):
            unset = self.multiplicities.new_zeros(len(self.multiplicities), dtype=torch.bool)
            object.__setattr__(self, flag, unset)

    @property
    def flags(self) -> dict[str, Tensor]:
        """The ``flagged`` of each finding by its name, the four attributes first."""
        others = {name: one.flagged for name, one in self.findings.items() if name not in FLAGS}
        return {flag: getattr(self, flag) for flag in FLAGS} | others

    @property
    def flagged(self) -> Tensor:
        """``(trials,)``: whether any finding applies to a block."""
        return torch.stack(list(self.flags.values())).any(0)

    def with_findings(self, *findings: Finding) -> Self:
        """A copy that also holds these findings."""
        held = with_findings(self.findings, findings, self.multiplicities)
        raised = {flag: held[flag].flagged | getattr(self, flag) for flag in FLAGS if flag in held}
        return self.replace(findings=held, **raised)

    @property
    def reach(self) -> Reach | None:
        """With ``decoder.reach``, its ``sites`` ``(U, R)`` say where ``channels`` are."""
        return self.atoms.reach if self.atoms else None

    @property
    def type(self) -> Tensor:
        """``(trials, M)``; all zero if no user was found."""
        return message_type(self.multiplicities, self.log_posterior.dtype)

    @property
    def posterior(self) -> Tensor:
        """``(trials, U, M, K + 1)``."""
        return self.log_posterior.exp()

    @property
    def users(self) -> Tensor:
        """``(trials, U)``, the posterior mean of ``K_u``."""
        return Counts.expected(self.posterior).users

    @property
    def active_messages(self) -> Tensor:
        """``(trials, U)``, the posterior mean of ``M_a``."""
        return Counts.expected(self.posterior).active_messages

    def expected_tv(self) -> Tensor:
        """``(trials,)``: the TV that the posterior expects of :attr:`type`.

        If the decoder was told the total number of users, that is taken as its posterior mean.
        Otherwise the total is in doubt too, which moves every entry.
        """
        law = message_count_law(self.posterior.detach().to(widest(self.log_posterior.device)))
        counts, estimate = torch.arange(law.shape[-1], device=law.device).to(law), self.type
        is_open = self.told_users is None
        totals = _open_totals(law, counts) if is_open else [self._total()[..., None]]
        errors = [(law * (counts / t - estimate[..., None]).abs()).sum((-2, -1)) for t in totals]
        expected = torch.stack(errors).mean(0) / 2
        empty = self.multiplicities.sum((-2, -1)) == 0
        return expected.clamp(max=1).masked_fill(empty, 1).to(self.log_posterior.dtype)

    def credible_interval(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """Bounds ``(trials, M)`` that hold each entry of the type with at least this chance.

        An entry is a count over the total. The count gets its equal-tailed interval, and the
        total the range of :meth:`_total_range`, since one user more moves every entry.
        """
        require_number("level", level, 0, 1)
        below = message_count_law(self.posterior.detach()).cumsum(-1)[..., :-1]
        fewest, most = self._total_range(level)
        low, high = ((below < tail).sum(-1) for tail in ((1 - level) / 2, (1 + level) / 2))
        return (low / most).clamp(max=1), (high / fewest).clamp(max=1)

    def without_rows(self) -> "Estimate":
        """A much smaller copy, without the channels and their observations."""
        nothing = self.channels.new_empty(*self.channels.shape[:-1], 0)
        return self.replace(channels=nothing, effective=nothing, observation=None, residual=None)

    def _total(self) -> Tensor:
        return self.users.detach().sum(-1, keepdim=True).round().clamp(min=1)

    def _total_range(self, level: float) -> tuple[Tensor, Tensor]:
        """From the posterior's mean to the total that was told, if the signal bears that out."""
        posterior, total = self.posterior.detach(), self._total()
        k = torch.arange(posterior.shape[-1], device=total.device, dtype=total.dtype)
        variance = (posterior @ k**2 - (posterior @ k) ** 2).sum((-2, -1))[..., None].clamp(min=0)
        deviation = (variance + (_TOTAL_BIAS * total) ** 2).sqrt()
        reach = (NormalDist().inv_cdf(min((1 + level) / 2, 1 - 1e-9)) * deviation).ceil()
        fewest, most = (total - reach).clamp(min=1), total + reach
        if self.told_users is None:
            return fewest, most
        borne_out = (total - self.told_users).abs() <= 3 * deviation
        fewest, most = total.where(borne_out, fewest), total.where(borne_out, most)
        return fewest.clamp(max=self.told_users), most.clamp(min=self.told_users)


def _open_totals(law: Tensor, counts: Tensor) -> Iterator[Tensor]:
    """Equally likely totals ``(trials, M, counts)``: a count, and the other messages' users.

    Those are a sum of many independent terms, and so nearly a rounded Gaussian.
    """
    means = law @ counts
    variances = (law @ counts**2 - means**2).clamp(min=0)
    mean, variance = ((own.sum(-1, keepdim=True) - own).clamp(min=0) for own in (means, variances))
    for step in range(_QUANTILES):
        others = mean + NormalDist().inv_cdf((step + 0.5) / _QUANTILES) * variance.sqrt()
        yield (counts + others.round().clamp(min=0)[..., None]).clamp(min=1)


def concatenate(estimates: Sequence[Estimate]) -> Estimate:
    """Join batches. Trials that stopped repeat their last layer, and short residuals gain zeros."""
    if len(estimates) == 1:
        return estimates[0]
    depth = max(estimate.noise.shape[1] for estimate in estimates)
    rows = max(0 if one.residual is None else one.residual.shape[1] for one in estimates)

    def deepened(estimate: Estimate, layers: int) -> Estimate:
        held = [min(layer, estimate.noise.shape[1] - 1) for layer in range(layers)]
        trace = (estimate.layers + estimate.layers[-1:] * layers)[:layers]
        deep = tuple(deepened(layer, t + 1) for t, layer in enumerate(trace))
        estimate = estimate.replace(noise=estimate.noise[:, held], layers=deep)
        if estimate.residual is None:
            return estimate
        return estimate.replace(
            residual=pad(estimate.residual, (0, 0, 0, rows - estimate.residual.shape[1]))
        )

    return joined([deepened(estimate, depth) for estimate in estimates])
