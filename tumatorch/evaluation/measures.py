"""Scores trials, and summarises many.

The channels' error, and the missed and false messages, are each a ratio of two sums over trials. A
trial keeps the terms in its row, so that resumed runs and shards merge as their TVs do. Rows that
lack the terms are left out.
"""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from tumatorch.decoders.payload import PayloadEstimate
from tumatorch.errors import ConfigError
from tumatorch.evaluation.findings import Ledger
from tumatorch.evaluation.intervals import Mean, runs_of, standard_error
from tumatorch.nn.estimate import Estimate
from tumatorch.runs.trial_table import MEASURES, TERMS, THRESHOLDS, Row, finding_names
from tumatorch.system.blocks import Blocks
from tumatorch.system.metrics import message_errors, tv_of
from tumatorch.system.payloads import tally

# Summaries and estimate.npz have entries of these names, so no finding can.
_TAKEN = {
    *(
        "flagged",
        "error",
        "channel",
        "position",
        "resumed",
        "format_version",
        "channels",
        "posterior",
    ),
    *(
        "multiplicities",
        "type",
        "type_low",
        "type_high",
        "located_positions",
        "payloads",
        "counts",
        "located_messages",
    ),
}

# In metres, further than any two places on Earth.
_FAR = 1e9


def score(
    trials: Sequence[int], estimate: Estimate, blocks: Blocks, ledger: Ledger
) -> dict[str, Tensor]:
    """The columns of ``trials.csv``, but for the terms. Without truth, errors are left out."""
    for name in estimate.findings.keys() & (MEASURES | _TAKEN):
        raise ConfigError(f"A finding is named {name}, as one of a run's results is. Rename it.")
    flags = dict(zip(estimate.flags, torch.stack([*estimate.flags.values()]).cpu(), strict=True))
    ledger.note(trials, estimate, flags)
    columns = {
        "trial": torch.tensor(trials, device="cpu"),
        "empty": estimate.multiplicities.sum((-2, -1)) == 0,
        **flags,
        # Rounded, so that a row does not show the last bits that batching may change.
        "expected_tv": estimate.expected_tv().cpu().double().round(decimals=4),
        "users": estimate.users.sum(-1).cpu().double().round(decimals=1),
        "active_messages": estimate.active_messages.sum(-1).cpu().double().round(decimals=1),
    }
    if isinstance(estimate, PayloadEstimate):
        columns["undecoded"] = estimate.undecoded.cpu().double().round(decimals=1)
    if (pair := side_by_side(blocks, estimate)) is not None:
        columns |= {"tv": tv_of(*pair).round(decimals=11), **message_errors(*pair)}
    return columns


def side_by_side(blocks: Blocks, estimate: Estimate) -> tuple[Tensor, Tensor] | None:
    """The true and the decided multiplicities. Payloads are listed only if either has them."""
    if not isinstance(estimate, PayloadEstimate):
        truth = blocks.multiplicities
        return None if truth is None else (truth, estimate.multiplicities)
    if blocks.payloads is None:
        return None
    tallies = (map(tally, one.payloads, one.counts) for one in (blocks, estimate))
    tables = [
        torch.tensor(
            [(0, 0), *((sent.get(x, 0), found.get(x, 0)) for x in sent | found)], device="cpu"
        )
        for sent, found in zip(*tallies, strict=True)
    ]
    both = pad_sequence(tables, batch_first=True)[:, None]
    return both[..., 0], both[..., 1]


def as_rows(columns: Mapping[str, Any]) -> list[Row]:
    """A row for each trial, from tensors or arrays. Only its ``trial`` is an integer."""
    kinds = ((one.tolist(), int if key == "trial" else float) for key, one in columns.items())
    rows = zip(*(np.array(cells, kind).tolist() for cells, kind in kinds), strict=True)
    cells = (zip(columns, row, strict=True) for row in rows)
    # A term that a trial does not have is left blank.
    return [{k: x if x == x else 0.0 for k, x in row if x == x or k not in TERMS} for row in cells]


def summarise(rows: Sequence[Row]) -> dict[str, Any]:
    """The mean TV with its interval, the other means, and how many trials raised each flag."""
    summary: dict[str, Any] = {"trials": len(rows)}
    for key in (key for key in rows[0] if key in MEASURES and key not in TERMS):
        column = [row[key] for row in rows]
        if key == "tv":
            tv = Mean.of_rows(rows)
            summary = tv.fields("tv") | {"error_trials": tv.errors} | summary
        elif key == "empty":
            summary["empty_trials"] = int(sum(column))
        elif key != "trial":
            summary[f"{key}_mean"] = float(np.mean(column))
    if "undecoded" in rows[0]:
        summary["undecoded_mean"] = float(np.mean([row["undecoded"] for row in rows]))
    return summary | flag_counts(rows) | channel_fields(rows) | position_fields(rows)


def position_terms(estimate: Estimate, blocks: Blocks) -> dict[str, Tensor]:
    """Each trial's median distance from a user to the one that was placed for it.

    Users of one message are matched so that the distances have the least sum. A user for whom
    none is left counts as infinitely far, so a trial in which most are has no entry.
    """
    if estimate.located is None or blocks.positions is None:
        return {}
    from scipy.optimize import linear_sum_assignment

    truth = blocks.positions.flatten(1, 2), blocks.messages.flatten(1)
    medians = []
    for places, sent, found, heard in zip(
        *(x.cpu() for x in (*truth, *estimate.located)), strict=True
    ):
        present = places[:, 0].isfinite()
        apart = (places[present, None].double() - found[heard >= 0]).norm(dim=-1).nan_to_num(_FAR)
        apart = apart.where(sent[present, None] == heard[heard >= 0], _FAR)
        apart = torch.cat([apart, apart.new_full((len(apart), len(apart)), _FAR)], 1).numpy()
        median = np.median(apart[linear_sum_assignment(apart)]) if len(apart) else _FAR
        medians.append(round(median, 2) if median < _FAR / 2 else math.nan)
    return {"position_error": torch.tensor(medians, dtype=torch.float64, device="cpu")}


def position_fields(rows: Sequence[Row]) -> dict[str, Any]:
    """The mean of the trials' median errors in metres, over the trials that have one."""
    if not (rows := [row for row in rows if "position_error" in row]):
        return {}
    errors = np.array([row["position_error"] for row in rows])
    stderr = standard_error(errors, runs_of(rows))[0] if len(rows) > 1 else None
    return {
        "position_error_m": float(errors.mean()),
        "position_error_stderr_m": stderr,
        "position_trials": len(rows),
    }


def flag_counts(rows: Collection[Row]) -> dict[str, int]:
    """How many trials any finding flagged, and how many each did."""
    names = finding_names(rows)
    counts = {f"{name}_trials": sum(bool(row.get(name)) for row in rows) for name in names}
    return {"flagged_trials": sum(any(map(row.get, names)) for row in rows)} | counts


def stored_flag_counts(summary: Mapping[str, Any]) -> dict[str, int]:
    """The :func:`flag_counts` among a summary's entries."""
    others = {f"{name}_trials" for name in MEASURES | _TAKEN - {"flagged"}}
    return {k: count for k, count in summary.items() if k.endswith("_trials") and k not in others}


def detection_terms(estimate: Estimate, truth: Tensor) -> dict[str, Tensor]:
    """Each trial's errors, were a codeword found when its chance of activity passes a threshold."""
    if isinstance(estimate, PayloadEstimate):  # A word passes its check or not, at no threshold.
        return {}
    log_posterior, sent = estimate.log_posterior, truth.cpu().flatten(1) > 0
    # As odds, since float32 cannot tell a chance near 1 from 1.
    log_odds = (log_posterior[..., 1:].logsumexp(-1) - log_posterior[..., 0]).cpu().flatten(1)
    terms = {"sent": sent.sum(-1), "silent": (~sent).sum(-1)}
    for threshold in THRESHOLDS:
        found = log_odds > math.log(threshold / (1 - threshold))
        terms[f"missed@{threshold:g}"] = (sent & ~found).sum(-1)
        terms[f"false@{threshold:g}"] = (~sent & found).sum(-1)
    return terms


def channel_terms(estimate: Estimate, blocks: Blocks, uplink: str) -> dict[str, Tensor]:
    r"""Each trial's :math:`\lVert \hat X - X \rVert^2` and :math:`\lVert X \rVert^2`.

    There are none if the decoder estimates no channels, as on an uplink that inverts them. A row
    that is not finite counts as an estimate of zero.
    """
    if blocks.fading is None:
        return {}
    if estimate.reach:  # Only the channels in reach are estimated.
        blocks = blocks.replace(fading=estimate.reach.take(blocks.fading))
    shape = (*blocks.multiplicities.shape, blocks.fading.shape[-1])
    if uplink != "fading" or estimate.channels.shape != shape:
        return {}
    truth = blocks.channels
    error, energy = (
        torch.view_as_real(rows).square().sum((-2, -1)).cpu().double()
        for rows in (estimate.channels - truth, truth)
    )
    terms = {"channel_error": error.where(error.isfinite(), energy), "channel_energy": energy}
    # Rounded, so that a row does not show the last bits that batching may change.
    return {
        name: rows.new_tensor([float(f"{total:.4g}") for total in rows.sum((-2, -1)).tolist()])
        for name, rows in terms.items()
    }


def ratio(rows: Sequence[Row], above: str, below: str) -> tuple[float | None, float | None]:
    r"""The ratio :math:`R = \sum a / \sum b` of two columns, and its standard error.

    To first order, that is the standard error of the mean of :math:`(a - R b) / \bar b`.
    """
    a, b = np.array([(row[above], row[below]) for row in rows]).reshape(-1, 2).T
    if not b.any():
        return None, None
    value = float(a.sum() / b.sum())
    if len(a) == 1:
        return value, None
    return value, standard_error((a - value * b) / b.mean(), runs_of(rows))[0]


def channel_nmse(rows: Iterable[Row]) -> Mean | None:
    """The summed errors over the summed energies in dB, if there are any."""
    rows = [row for row in rows if "channel_error" in row]
    value, stderr = ratio(rows, "channel_error", "channel_energy")
    if not value:
        return None
    stderr_db = None if stderr is None else 10 / math.log(10) * stderr / value
    return Mean.normal(10 * math.log10(value), stderr_db, len(rows))


def channel_fields(rows: Iterable[Row]) -> dict[str, Any]:
    """The entries of a summary or a table."""
    if (nmse := channel_nmse(rows)) is None:
        return {}
    return {
        "channel_nmse_db": nmse.value,
        "channel_nmse_stderr_db": nmse.stderr,
        "channel_trials": nmse.count,
    }


def roc(rows: Iterable[Row]) -> list[dict[str, Any]]:
    """For each threshold, the shares of sent codewords missed and of silent ones found."""
    rows = [row for row in rows if "sent" in row]
    table = []
    for threshold in THRESHOLDS if rows else ():
        line: dict[str, Any] = {"threshold": threshold, "trials": len(rows)}
        for kind, among in (("missed", "sent"), ("false", "silent")):
            column = f"{kind}@{threshold:g}"
            line[f"{kind}_rate"], line[f"{kind}_rate_stderr"] = ratio(rows, column, among)
            line[f"{kind}_mean"] = float(np.mean([row[column] for row in rows]))
        table.append(line)
    return table
