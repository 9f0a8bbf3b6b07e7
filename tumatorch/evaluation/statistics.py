"""Scoring trials, and summarising many."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from tumatorch.decoders.estimate import Estimate
from tumatorch.evaluation.intervals import Mean
from tumatorch.evaluation.measures import channel_fields
from tumatorch.runs.trial_table import TERMS, Row
from tumatorch.system.metrics import message_errors, tv_of

# The flags that an estimate carries, and all that a summary counts.
FLAGS = ("diverged", "contradicted", "mismatched")
COUNTED = ("empty", *FLAGS)


def score(
    trials: Sequence[int], estimate: Estimate, truth: Tensor | None, **terms: Tensor
) -> list[Row]:
    """Each trial's row of ``trials.csv``, with ``terms``. Without truth, errors are left out."""
    columns = {
        "empty": estimate.multiplicities.sum((-2, -1)) == 0,
        **{flag: getattr(estimate, flag) for flag in FLAGS},
        # Rounded, so that a row does not show the last bits that batching may change.
        "expected_tv": estimate.expected_tv().cpu().double().round(decimals=4),
        "users": estimate.users.sum(-1).cpu().double().round(decimals=1),
        "active_messages": estimate.active_messages.sum(-1).cpu().double().round(decimals=1),
    }
    if truth is not None:
        columns["tv"] = tv_of(truth, estimate.multiplicities).round(decimals=11)
        columns |= message_errors(truth, estimate.multiplicities)
    values = {"trial": list(trials)} | {
        k: v.cpu().double().nan_to_num().tolist() for k, v in (columns | terms).items()
    }
    return [dict(zip(values, row, strict=True)) for row in zip(*values.values(), strict=True)]


def summarise_tv(tv: Sequence[float]) -> dict[str, Any]:
    """The mean TV with its interval, and how many trials had an error."""
    mean = Mean.of(tv)
    return mean.fields("tv") | {"error_trials": mean.errors}


def summarise(rows: Sequence[Row]) -> dict[str, Any]:
    """Means over trials, and how many trials raised each flag."""
    summary: dict[str, Any] = {"trials": len(rows)}
    for key in (key for key in rows[0] if key not in TERMS):
        column = [row[key] for row in rows]
        if key == "tv":
            summary = summarise_tv(column) | summary
        elif key in COUNTED:
            summary[f"{key}_trials"] = int(sum(column))
        elif key != "trial":
            summary[f"{key}_mean"] = float(np.mean(column))
    return summary | channel_fields(rows)
