"""Accuracy against rounds and, for a sweep, against the SNR."""

from pathlib import Path

import torch
from matplotlib.figure import Figure

from .curves import ERROR_FREE, PRIOR, Link
from .report import Results, by_label, standard_error

_COLOURS = {ERROR_FREE: "black", "joint": "C0", "centralized": "C1", "amp_da": "C2"}


def _style(link: Link) -> dict:
    dashes = ":" if link.name == ERROR_FREE else "--" if link.name.endswith(PRIOR) else "-"
    return {"color": _COLOURS[link.decoder], "linestyle": dashes, "label": link.label}


def draw_rounds(results: Results, path: Path) -> None:
    """The mean over seeds, in a panel for each SNR."""
    snrs = sorted({link.snr_db for link in results if link != Link()}, reverse=True) or [None]
    columns = min(len(snrs), 2)
    rows = -(-len(snrs) // columns)
    figure = Figure((1.5 + 3.5 * columns, 0.6 + 2.8 * rows), layout="constrained")
    for panel, snr in enumerate(snrs, 1):
        axes = figure.add_subplot(rows, columns, panel)
        for link, history in reversed(results.items()):
            if link == Link() or link.snr_db == snr:
                accuracy = history[..., 0].mean(0)
                marker = "o" if len(accuracy) == 1 else None
                axes.plot(range(1, len(accuracy) + 1), accuracy, marker=marker, **_style(link))
        axes.set(xlabel="round", ylabel="test accuracy, %", ylim=(0, 100))
        axes.set_title("" if snr is None else f"SNR {snr:g} dB")
        axes.locator_params("x", integer=True)
        axes.grid(alpha=0.3)
    figure.axes[0].legend(loc="lower right", reverse=True)
    figure.savefig(path, dpi=130)


def draw_sweep(results: Results, path: Path) -> None:
    """The final accuracy and the mean TV, with their standard errors over seeds."""
    figure = Figure((9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.axhline(float(results[Link()][:, -1, 0].mean()), **_style(Link()))
    for links in by_label(list(results)[1:]).values():
        snrs = [link.snr_db for link in links]
        history = torch.stack([results[link] for link in links], 1)
        for axes, values in ((left, history[..., -1, 0]), (right, history[..., 1].mean(-1))):
            errors = standard_error(values)
            axes.errorbar(snrs, values.mean(0), errors, marker=".", **_style(links[0]))
    for axes, name in ((left, "final test accuracy, %"), (right, "TV of a block's type")):
        axes.set(xlabel="SNR, dB", ylabel=name)
        axes.grid(alpha=0.3)
    left.legend(loc="lower right")
    figure.savefig(path, dpi=130)
