"""What the command line prints of a run's and a sweep's results."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tumatorch.cli import console
from tumatorch.evaluation.intervals import rarity
from tumatorch.evaluation.points import describe
from tumatorch.evaluation.statistics import COUNTED
from tumatorch.evaluation.tables import collect


def _tv(row: Mapping[str, Any], name: str = "tv") -> str:
    mean, low, high = (row[f"{name}_{part}"] for part in ("mean", "low", "high"))
    if high is None:
        return f"{mean:.4g} (one trial, so no interval)"
    trials = f"{row['trials']} trials"
    errors = row["error_trials" if name == "tv" else "differing_trials"]
    kind = "error" if name == "tv" else "difference"
    if errors == 0:
        bound = f"below {high:.4g}" if name == "tv" else f"within {high:.4g} of zero"
        return f"0 (no {kind} seen in {trials}; {bound} with 95% confidence)"
    if errors is not None and rarity(errors, row["trials"]):
        trials = f"{kind}s in {errors} of {trials}"
    return f"{mean:.4g} (95% confidence interval {low:.4g} to {high:.4g}, {trials})"


def print_summary(summary: Mapping[str, Any], folder: Path) -> None:
    scenario, decoder = summary["config"]["scenario"], summary["config"]["decoder"]
    lines = {}
    if "tv_mean" in summary:
        lines["TV distance"] = _tv(summary)
    if summary.get("published_tv") is not None:
        lines["published"] = f"{summary['published_tv']:.4g}"
    if "missed_mean" in summary:
        kinds = ("missed", "false", "miscounted")
        lines["messages a trial"] = ", ".join(
            f"{summary[f'{kind}_mean']:.2f} {kind}" for kind in kinds
        )
    if "channel_nmse_db" in summary:
        stderr, count = summary["channel_nmse_stderr_db"], summary["channel_trials"]
        lines["channel NMSE"] = (
            f"{summary['channel_nmse_db']:.2f} dB"
            + ("" if stderr is None else f" (standard error {stderr:.2f})")
            + ("" if count == summary["trials"] else f", in the {count} trials that recorded it")
        )
    if "expected_tv_mean" in summary:
        lines["posterior's own TV"] = f"{summary['expected_tv_mean']:.3g}"
    if decoder["counts"] == "estimated" and "users_mean" in summary:
        lines["estimated counts"] = (
            f"{summary['users_mean']:.1f} users, {summary['active_messages_mean']:.1f} active "
            "messages"
        )
    if "tau" in summary:
        lines["tau over the noise"] = " ".join(
            f"{tau / summary['noise_variance']:.3g}" for tau in summary["tau"]
        )
    if "centre_operations" in summary:
        lines["fronthaul"] = (
            f"{summary['fronthaul_bytes_per_sender']} bytes a block from each sender"
        )
        lines["centre's fusion"] = f"{summary['centre_operations']:.3g} multiply-adds a block"
    for flag in COUNTED:
        if summary.get(f"{flag}_trials"):
            lines[flag] = f"{summary[f'{flag}_trials']} of {summary['trials']} trials"
    if summary.get("resumed_trials"):
        lines["resumed"] = f"{summary['resumed_trials']} trials were already in the folder"
    if summary.get("seconds_per_trial"):
        lines["time"] = f"{summary['seconds_per_trial']:.3g} s a trial on {summary['device']}"
    lines["results"] = str(folder)
    heading = (
        f"{decoder['name']} decoder, N = {scenario['blocklength']}, M = {scenario['messages']}, "
        f"{scenario['snr_db']:g} dB"
    )
    print(
        "\n".join([heading, *(f"  {name:<20}{text}" for name, text in lines.items())]), flush=True
    )


def tabulate(folder: Path) -> None:
    """Write and print a sweep's table, if its jobs gave TVs."""
    if not (results := collect(folder)).points:
        return
    results.write(folder)
    print()
    for label, row in zip(results.labels, results.table(), strict=True):
        published = "" if row["published_tv"] is None else f", published {row['published_tv']:.4g}"
        diverged = f", {row['diverged_trials']} diverged" if row["diverged_trials"] else ""
        print(f"{describe(label) or 'all jobs'}: TV {_tv(row)}{published}{diverged}")
    for row in results.paired():
        point = describe({key: row[key] for key in results.keys})
        print(f"{point} less {row['baseline']}, paired: {_tv(row, 'difference')}")
    for label, target in results.targets():
        print(f"{describe(label) or 'all jobs'}: {target}")
    if len({point.kind.uplink for point in results.points}) > 1:
        print("AMP-DA has an uplink of its own, so it is not paired with the other decoders.")
    print(f"Table: {folder / 'table.csv'}", flush=True)
    for gap in results.missing_shards(folder) + results.mixed_gpus():
        console.warn(gap)
