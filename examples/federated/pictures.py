"""What each uplink costs, against rounds and, for a sweep, against the SNR."""

from pathlib import Path

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from .curves import ERROR_FREE, PRIOR, Link
from .report import Results, by_label, standard_error

_COLOURS = {ERROR_FREE: "black", "joint": "C0", "centralized": "C1", "amp_da": "C2", "ep": "C3"}


def _style(link: Link) -> dict:
    dashes = ":" if link.name == ERROR_FREE else "--" if link.name.endswith(PRIOR) else "-"
    return {"color": _COLOURS[link.decoder], "linestyle": dashes, "label": link.label}


def _draw_mean(axes: Axes, values: Tensor, link: Link) -> None:
    """The mean of ``(seeds, rounds)``, in a band of one standard error."""
    rounds, mean, error = range(1, values.shape[1] + 1), values.mean(0), standard_error(values)
    style = _style(link)
    axes.plot(rounds, mean, marker="o" if len(mean) == 1 else None, **style)
    axes.fill_between(rounds, mean - error, mean + error, color=style["color"], alpha=0.15, lw=0)


def draw_rounds(results: Results, path: Path) -> Figure:
    """The error-free curve, and below it a row for each SNR with what the decoders change.

    Their own accuracies would lie on one line, so each is drawn less that of the error-free
    curve with the same seed.
    """
    links, ideal = list(results)[1:], results[Link()][..., 0]
    snrs = sorted({link.snr_db for link in links}, reverse=True)
    figure = Figure((9, 2.4 + 2.6 * len(snrs)), layout="constrained")
    grid = figure.add_gridspec(1 + len(snrs), 2)
    top = figure.add_subplot(grid[0, :])
    _draw_mean(top, ideal, Link())
    top.set(title="With the error-free sum", ylabel="test accuracy, %")
    for row, snr in enumerate(snrs, 1):
        left, right = (figure.add_subplot(grid[row, column]) for column in range(2))
        for link in (link for link in links if link.snr_db == snr):
            _draw_mean(left, results[link][..., 0] - ideal, link)
            _draw_mean(right, results[link][..., 1], link)
        left.axhline(0, color="black", linestyle=":")
        left.set(title=f"Accuracy less the error-free curve's, {snr:g} dB", ylabel="points")
        right.set(title=f"TV of a block's type, {snr:g} dB", ylabel="mean TV", ylim=(0, None))
    if links:
        handles = figure.axes[-1].get_legend_handles_labels()
        figure.legend(*handles, loc="outside lower center", ncols=4, frameon=False)
    for axes in figure.axes:
        axes.set_xlabel("round")
        axes.locator_params("x", integer=True, min_n_ticks=1)
        axes.grid(alpha=0.3)
    figure.savefig(path, dpi=130)
    return figure


def draw_sweep(results: Results, path: Path) -> None:
    """The final accuracy less the error-free one, and the mean TV, with their standard errors."""
    figure = Figure((9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.axhline(0, **_style(Link()))
    for links in by_label(list(results)[1:]).values():
        snrs = [link.snr_db for link in links]
        history = torch.stack([results[link] for link in links], 1)
        change = history[..., -1, 0] - results[Link()][:, -1:, 0]
        for axes, values in ((left, change), (right, history[..., 1].mean(-1))):
            errors = standard_error(values)
            axes.errorbar(snrs, values.mean(0), errors, marker=".", **_style(links[0]))
    for axes, name in (
        (left, "final accuracy less error-free, points"),
        (right, "TV of a block's type"),
    ):
        axes.set(xlabel="SNR, dB", ylabel=name)
        axes.grid(alpha=0.3)
    left.legend(loc="lower right")
    figure.savefig(path, dpi=130)
