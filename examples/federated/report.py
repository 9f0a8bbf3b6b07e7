"""The tables. Every comparison is paired, and every ± is a standard error."""

import csv
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from .authors import COUNTED, SENT, THRESHOLD
from .curves import PRIOR, Link

# For each link, (seeds, rounds, columns). Only the authors' setting has the last three columns.
COLUMNS = ("accuracy", "tv", "flagged", "clients", "clients_counted", "next_threshold")
Results = dict[Link, Tensor]
TOLERATED_LOSS = 1.0  # In points of accuracy.


def summary(results: Results) -> str:
    """The final accuracies, what the prior gains, and where each decoder gives way."""
    final = {link: history[:, -1, 0] for link, history in results.items()}
    tv = {link: history[..., 1].mean(1) for link, history in results.items()}
    change = {link: final[link] - final[Link()] for link in results}
    rows = [["uplink", "SNR, dB", "accuracy, %", "against error-free", "TV", "flagged, %"]]
    rows.append([Link().label, "", mean(final[Link()], ".1f"), "", "", ""])
    for link in list(results)[1:]:
        scores = mean(final[link], ".1f"), mean(change[link], "+.1f"), mean(tv[link], ".3f")
        flagged = 100 * results[link][..., 2].mean()
        rows.append([link.label, f"{link.snr_db:g}", *scores, f"{flagged:.1f}"])
    lines = [table(rows)]
    for link in results:
        if link.name.endswith(PRIOR) and (plain := replace(link, name=link.decoder)) in results:
            lines.append(
                f"At {link.snr_db:g} dB the prior changes {plain.name}'s TV by "
                f"{mean(tv[link] - tv[plain], '+.4f')} and its accuracy by "
                f"{mean(final[link] - final[plain], '+.1f')}."
            )
    if results[Link()].shape[-1] > SENT:
        lines.append(_participation(results))
    return "\n".join([*lines, *_limits(change)])


def _participation(results: Results) -> str:
    """Where clients select themselves: how many did, and how many the server took them for."""
    rows = [["uplink", "SNR, dB", "clients a round", "counted", "last threshold"]]
    for link, history in results.items():
        sent, counted = (mean(history[..., column].mean(1), ".1f") for column in (SENT, COUNTED))
        snr = "" if link == Link() else f"{link.snr_db:g}"
        rows.append([link.label, snr, sent, counted, mean(history[:, -1, THRESHOLD], ".3f")])
    return table(rows)


def _limits(change: dict[Link, Tensor]) -> Iterator[str]:
    """For a sweep: the highest SNR at which each decoder loses more than is tolerated."""
    for label, links in by_label(list(change)).items():
        if len(links) > 1:
            lost = [link.snr_db for link in links if change[link].mean() < -TOLERATED_LOSS]
            if lost:
                yield f"{label} first loses over {TOLERATED_LOSS:g} point at {max(lost):g} dB."
            else:
                yield f"{label} loses at most {TOLERATED_LOSS:g} point at these SNRs."


def by_label(links: Sequence[Link]) -> dict[str, list[Link]]:
    """Each decoder's links, one for each SNR."""
    return {link.label: [other for other in links if other.name == link.name] for link in links}


def mean(values: Tensor, style: str) -> str:
    """The mean, with its standard error if there are several values."""
    error = f" ± {standard_error(values):{style.lstrip('+')}}" if len(values) > 1 else ""
    return f"{values.mean():{style}}{error}"


def standard_error(values: Tensor) -> Tensor:
    """Of the mean over the first axis; zero for a single value."""
    return values.std(0) / len(values) ** 0.5 if len(values) > 1 else torch.zeros_like(values[0])


def table(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def write_csv(results: Results, seeds: Sequence[int], path: Path) -> None:
    """One row for each round of each curve."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(
            ["uplink", "snr_db", "seed", "round", *COLUMNS[: results[Link()].shape[-1]]]
        )
        for link, histories in results.items():
            for seed, history in zip(seeds, histories.tolist(), strict=True):
                for number, scores in enumerate(history, 1):
                    writer.writerow([link.name, link.snr_db, seed, number, *scores])
