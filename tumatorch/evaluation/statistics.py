"""Scoring trials, and the mean of many with its uncertainty."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import stdtrit
from torch import Tensor

from tumatorch.decoders.estimate import Estimate
from tumatorch.io.runs import Row
from tumatorch.system.metrics import message_errors, tv_of

_FLAGS = ("empty", "diverged", "contradicted")


@dataclass(frozen=True)
class Mean:
    """A sample mean. One sample has no standard error."""

    value: float
    stderr: float | None
    count: int

    @classmethod
    def of(cls, samples: Sequence[float]) -> "Mean":
        count = len(samples)
        stderr = float(np.std(samples, ddof=1)) / math.sqrt(count) if count > 1 else None
        return cls(float(np.mean(samples)), stderr, count)

    @property
    def interval(self) -> tuple[float, float] | None:
        """Student's 95 % interval."""
        if self.stderr is None:
            return None
        half = float(stdtrit(self.count - 1, 0.975)) * self.stderr
        return self.value - half, self.value + half

    def fields(self, name: str, least: float = -1) -> dict[str, Any]:
        """The columns of a table; the interval is cut to what a TV or a difference can be."""
        low, high = np.clip(self.interval, least, 1).tolist() if self.interval else (None, None)
        return {
            f"{name}_mean": self.value,
            f"{name}_stderr": self.stderr,
            f"{name}_low": low,
            f"{name}_high": high,
        }


def score(trials: Sequence[int], estimate: Estimate, truth: Tensor | None) -> list[Row]:
    """One row of ``trials.csv`` a trial. Without truth, its columns are left out."""
    columns = {
        "empty": estimate.multiplicities.sum((-2, -1)) == 0,
        "diverged": estimate.diverged,
        "contradicted": estimate.contradicted,
        # Rounded, so that a row does not show the last bits that batching may change.
        "expected_tv": estimate.expected_tv().cpu().double().round(decimals=4),
        "users": estimate.users.sum(-1).cpu().double().round(decimals=1),
        "active_messages": estimate.active_messages.sum(-1).cpu().double().round(decimals=1),
    }
    if truth is not None:
        columns["tv"] = tv_of(truth, estimate.multiplicities).round(decimals=11)
        columns |= message_errors(truth, estimate.multiplicities)
    values = {"trial": list(trials)} | {
        k: v.cpu().double().nan_to_num().tolist() for k, v in columns.items()
    }
    return [dict(zip(values, row, strict=True)) for row in zip(*values.values(), strict=True)]


def summarise(rows: Sequence[Row]) -> dict[str, Any]:
    """Means over trials, and how many trials raised each flag."""
    summary: dict[str, Any] = {"trials": len(rows)}
    for key in rows[0]:
        column = [row[key] for row in rows]
        if key == "tv":
            summary = Mean.of(column).fields("tv", least=0) | summary
        elif key in _FLAGS:
            summary[f"{key}_trials"] = int(sum(column))
        elif key != "trial":
            summary[f"{key}_mean"] = float(np.mean(column))
    return summary
