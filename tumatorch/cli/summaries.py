"""What the command line prints of a run's and a sweep's results."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from tumatorch.cli import console
from tumatorch.evaluation.intervals import Mean, rarity
from tumatorch.evaluation.measures import stored_flag_counts
from tumatorch.evaluation.points import describe
from tumatorch.evaluation.tables import collect
from tumatorch.runs.trial_table import MESSAGE_ERRORS


def print_summary(summary: Mapping[str, Any], folder: Path) -> None:
    config = summary["config"]
    sizes = "N = {blocklength}, M = {messages}, {snr_db:g} dB".format_map(config["scenario"])
    lines = [f"  {name:<19} {text}" for name, text in (*_lines(summary), ("results", folder))]
    print("\n".join([f"{config['decoder']['name']} decoder, {sizes}", *lines]), flush=True)


def _lines(summary: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """The name and text of each result that the summary has."""
    if "tv_mean" in summary:
        yield "TV distance", _in_words(Mean.stored(summary))
    if summary.get("published_tv") is not None:
        yield "published", f"{summary['published_tv']:.4g}"
    if "missed_mean" in summary:
        errors = (f"{summary[f'{kind}_mean']:.2f} {kind}" for kind in MESSAGE_ERRORS)
        yield "messages a trial", ", ".join(errors)
    if "eb_n0_db" in summary:
        yield "Eb/N0", f"{summary['eb_n0_db']:.2f} dB"
        yield "heard, not decoded", f"{summary['undecoded_mean']:.1f} users a trial"
    if "channel_nmse_db" in summary:
        stderr, count = summary["channel_nmse_stderr_db"], summary["channel_trials"]
        spread = "" if stderr is None else f" (standard error {stderr:.2f})"
        among = "" if count == summary["trials"] else f", in the {count} trials that recorded it"
        yield "channel NMSE", f"{summary['channel_nmse_db']:.2f} dB{spread}{among}"
    if "position_error_m" in summary:
        count = summary["position_trials"]
        among = "" if count == summary["trials"] else f", in the {count} trials that placed most"
        yield "error of position", f"{summary['position_error_m']:.3g} m, the median user's{among}"
    if "expected_tv_mean" in summary:
        yield "posterior's own TV", f"{summary['expected_tv_mean']:.3g}"
    if summary["config"]["decoder"]["counts"] == "estimated" and "users_mean" in summary:
        users, messages = summary["users_mean"], summary["active_messages_mean"]
        yield "estimated counts", f"{users:.1f} users, {messages:.1f} active messages"
    if "tau" in summary:
        levels = (f"{tau / summary['noise_variance']:.3g}" for tau in summary["tau"])
        yield "tau over the noise", " ".join(levels)
    if "centre_operations" in summary:
        yield "fronthaul", f"{summary['fronthaul_bytes_per_sender']} bytes a block from each sender"
        yield "centre's fusion", f"{summary['centre_operations']:.3g} multiply-adds a block"
    for name, count in {"empty": summary.get("empty_trials"), **_flagged(summary)}.items():
        if count:
            yield name, f"{count} of {summary['trials']} trials"
    if summary.get("resumed_trials"):
        yield "resumed", f"{summary['resumed_trials']} trials were already in the folder"
    if summary.get("seconds_per_trial"):
        yield "time", f"{summary['seconds_per_trial']:.3g} s a trial on {summary['device']}"


def _flagged(counts: Mapping[str, Any]) -> dict[str, int]:
    """How many trials each finding flagged, if any."""
    found = stored_flag_counts(counts).items()
    return {key.removesuffix("_trials"): n for key, n in found if n and key != "flagged_trials"}


def _in_words(mean: Mean, kind: str = "error") -> str:
    if mean.interval is None:
        return f"{mean.value:.4g} (one trial, so no interval)"
    (low, high), trials = mean.interval, f"{mean.count} trials"
    if mean.is_bound:
        bound = f"below {high:.4g}" if kind == "error" else f"within {high:.4g} of zero"
        return f"0 (no {kind} seen in {trials}; {bound} with 95% confidence)"
    if mean.errors is not None and rarity(mean.errors, mean.count):
        trials = f"{kind}s in {mean.errors} of {trials}"
    return f"{mean.value:.4g} (95% confidence interval {low:.4g} to {high:.4g}, {trials})"


def tabulate(folder: Path) -> None:
    """Write and print a sweep's table, if its jobs gave TVs."""
    if not (results := collect(folder)).points:
        return
    results.write(folder)
    print()
    for (label, point), row in zip(results.labelled(), results.table(), strict=True):
        published = "" if row["published_tv"] is None else f", published {row['published_tv']:.4g}"
        flags = "".join(f", {count} {name}" for name, count in _flagged(point.flag_counts).items())
        print(f"{describe(label) or 'all jobs'}: TV {_in_words(point.mean)}{published}{flags}")
    for label, base, mean in results.pairs():
        print(f"{describe(label)} less {describe(base)}, paired: {_in_words(mean, 'difference')}")
    for label, target in results.targets():
        print(f"{describe(label) or 'all jobs'}: {target}")
    if len({point.kind.uplink for point in results.points}) > 1:
        print("AMP-DA has an uplink of its own, so it is not paired with the other decoders.")
    print(f"Table: {folder / 'table.csv'}", flush=True)
    for gap in results.doubts(folder):
        console.warn(gap)
