"""What a front end or a check reports, and which reports are worth a warning."""

import contextlib
import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextvars import ContextVar
from dataclasses import dataclass

import torch
from torch import Tensor

from tumatorch._records import Record
from tumatorch.errors import ConfigError, warn

# The chance that one check warns of a run whose model is right, however long it is.
FALSE_ALARM = 1e-3
# A fault is tested at these multiples of what is harmless. The first wins from half its size on,
# and the second lets one block show a gross fault.
_FAULT_SIZES = (2, 6)
# A fault that comes and goes is reported if it flags over this share of the blocks.
_BY_CHANCE = 0.2
_left_to_the_run: ContextVar[list["Finding"] | None] = ContextVar("left_to_the_run", default=None)


@dataclass(frozen=True, eq=False)
class Finding(Record):
    """A fault, and the blocks that have it.

    Attributes:
        name: Letters, digits and underscores. It heads a column in a run's tables.
        flagged: ``(trials,)``, true for a block that has the fault.
        message: The warning, which names the cause and the remedy.
        explains: The names of findings that this fault brings on. They then draw no warning.
        tolerated: The share of blocks that chance may flag. Up to that, it draws no warning.
        evidence: ``(trials, n)``, the log-likelihood ratios of ``n`` forms of the fault against
            the decoder's model. A run adds them up, and so finds what no single block shows.

    Examples:
        >>> silent = tt.Finding("silent", torch.tensor([False, True]), "A block is all zero.")
        >>> silent.flagged.sum().item()
        1
    """

    name: str
    flagged: Tensor
    message: str
    explains: Collection[str] = ()
    tolerated: float = 0.0
    evidence: Tensor | None = None

    @classmethod
    def of_statistic(
        cls,
        name: str,
        values: Tensor,
        deviation: Tensor | float,
        harmless: Tensor | float,
        message: str,
        explains: Collection[str] = (),
    ) -> "Finding":
        """From statistics ``(trials, n)`` that are Gaussian, with no mean under the model.

        Args:
            deviation: Their standard deviation.
            harmless: A mean below this is never reported, however long the run.
        """
        means = [factor * harmless for factor in _FAULT_SIZES]
        evidence = torch.cat([mean * (values - mean / 2) / deviation**2 for mean in means], -1)
        bound = _enough(evidence)
        # No statistic is Gaussian in its tails, so one block may not outweigh many.
        evidence = evidence.detach().nan_to_num(0).clamp(-2 * bound, 2 * bound)
        return cls(name, (evidence > bound).any(-1), message, explains, _BY_CHANCE, evidence)

    def is_borne_out(self) -> Tensor:
        """Whether the evidence of all the blocks together shows the fault."""
        often = self.flagged.sum() > self.tolerated * len(self.flagged)
        if self.evidence is None:
            return often
        return often | (self.evidence.sum(0) > _enough(self.evidence)).any()


def _enough(evidence: Tensor) -> float:
    """By Ville's inequality, a sum of log-ratios passes this with the chance ``FALSE_ALARM``."""
    return math.log(evidence.shape[-1] / FALSE_ALARM)


def with_findings(
    earlier: Mapping[str, Finding], added: Iterable[Finding], like: Tensor
) -> dict[str, Finding]:
    """Add findings to a dict of them by name. Two findings of one name are merged."""
    findings = dict(earlier)
    for finding in added:
        if not isinstance(finding, Finding):
            raise ConfigError(f"A check gave a {type(finding).__name__}. Return a tt.Finding.")
        name, flagged = finding.name, torch.as_tensor(finding.flagged, device=like.device)
        if not (
            isinstance(name, str) and name.isascii() and name.isidentifier() and name[0] != "_"
        ):
            raise ConfigError(
                f"A finding is named {name!r}. Its name heads a column, so start it with a letter, "
                "and use only letters, digits and underscores."
            )
        if flagged.dtype != torch.bool or flagged.shape != like.shape[:1]:
            raise ConfigError(
                f"The finding {name} is flagged by {flagged.dtype} {tuple(flagged.shape)}. Give a "
                f"boolean for each trial, ({len(like)},)."
            )
        if twin := findings.get(name):
            is_first = flagged.is_meta or not finding.message or twin.flagged.any()
            finding = twin if is_first else finding
            flagged = flagged | twin.flagged
        findings[name] = finding.replace(flagged=flagged)
    return findings


def worth_a_warning(findings: Collection[Finding]) -> list[tuple[Finding, float]]:
    """The findings that neither chance nor another finding explains, and how often each came."""
    if not findings:
        return []
    # One wait for the device serves them all.
    results = torch.stack([x for one in findings for x in (one.flagged.sum(), one.is_borne_out())])
    judged = zip(findings, results.view(-1, 2).tolist(), strict=True)
    found = [(one, count / len(one.flagged)) for one, (count, is_there) in judged if is_there]
    explained = {name for finding, _ in found for name in finding.explains}
    causes = [(finding, share) for finding, share in found if finding.name not in explained]
    # Where each is explained by another, the one that explains the most is the cause.
    return causes or sorted(found, key=lambda one: -len(one[0].explains))[:1]


def warn_of(findings: Collection[Finding]) -> None:
    """Warn of one call's findings, unless it is part of a run."""
    if (heard := _left_to_the_run.get()) is not None:
        heard.extend(findings)
    elif not any(finding.flagged.is_meta for finding in findings):
        for finding, _ in worth_a_warning(findings):
            warn(finding.message)


@contextlib.contextmanager
def left_to_the_run() -> Iterator[list[Finding]]:
    """Collect this thread's findings and warn of none, so that a run can judge them together."""
    token = _left_to_the_run.set(heard := list[Finding]())
    try:
        yield heard
    finally:
        _left_to_the_run.reset(token)
