"""What a front end or a check reports, and which reports are worth a warning."""

import contextlib
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextvars import ContextVar
from dataclasses import dataclass

import torch
from torch import Tensor

from tumatorch._records import Record
from tumatorch.errors import ConfigError, warn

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


def with_findings(
    earlier: Mapping[str, Finding], added: Iterable[Finding], like: Tensor
) -> dict[str, Finding]:
    """Both by name, for the trials of ``like``. Two findings of one name become one."""
    findings = dict(earlier)
    for finding in added:
        if not isinstance(finding, Finding):
            raise ConfigError(f"A check gave a {type(finding).__name__}. Return a tt.Finding.")
        name, flagged = finding.name, torch.as_tensor(finding.flagged).to(like.device)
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
            finding = twin if flagged.is_meta or twin.flagged.any() else finding
            flagged = flagged | twin.flagged
        findings[name] = finding.replace(flagged=flagged)
    return findings


def worth_a_warning(findings: Collection[Finding]) -> list[tuple[Finding, float]]:
    """Those that chance and the other findings do not account for, each with its share."""
    if not findings:
        return []
    # One wait for the device serves them all.
    counts = torch.stack([finding.flagged.sum() for finding in findings]).tolist()
    shares = (count / len(one.flagged) for one, count in zip(findings, counts, strict=True))
    found = [(one, x) for one, x in zip(findings, shares, strict=True) if x > one.tolerated]
    explained = {name for finding, _ in found for name in finding.explains}
    return [(finding, share) for finding, share in found if finding.name not in explained] or found


def warn_of(findings: Collection[Finding]) -> None:
    """Warn of one call's findings, unless it is part of a run."""
    if (heard := _left_to_the_run.get()) is not None:
        heard.extend(findings)
    elif not any(finding.flagged.is_meta for finding in findings):
        for finding, _ in worth_a_warning(findings):
            warn(finding.message)


@contextlib.contextmanager
def left_to_the_run() -> Iterator[list[Finding]]:
    """Calls in this thread list their findings, since their run judges all its blocks together."""
    token = _left_to_the_run.set(heard := list[Finding]())
    try:
        yield heard
    finally:
        _left_to_the_run.reset(token)
