"""The look of every plot: sized for a paper's column, and readable in greyscale."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from tumatorch.evaluation.statistics import Mean
from tumatorch.io.files import replacing

_STYLE: Any = {
    "font.size": 8,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "legend.handlelength": 3,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "0.9",
    "lines.linewidth": 1.1,
    "lines.markersize": 3.5,
    "pdf.fonttype": 42,
    # Labels may come from users' files, so a dollar sign is just that.
    "text.parse_math": False,
    "text.usetex": False,
}
_COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#7F7F7F")
_MARKERS = "os^DvPX"
_LINES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_AXIS_NAMES = {
    "scenario.snr_db": "received SNR (dB)",
    "scenario.messages": "messages a zone, M",
    "scenario.blocklength": "blocklength, N",
    "scenario.phase_max": "largest phase error (rad)",
}
TV_LABEL = "mean TV distance"


def styles() -> Iterator[dict[str, Any]]:
    """Series that differ in marker and dash as well as colour."""
    for colour, marker, line in zip(
        *map(itertools.cycle, (_COLOURS, _MARKERS, _LINES)), strict=True
    ):
        yield {"color": colour, "marker": marker, "linestyle": line}


@contextmanager
def picture(
    stem: Path, written: list[Path], size: tuple[float, float] = (4.6, 3.4)
) -> Iterator[Figure]:
    """A figure that is saved as ``stem`` PNG and PDF, which are added to ``written``."""
    with matplotlib.rc_context(_STYLE):
        figure = Figure(figsize=size, layout="constrained")
        yield figure
        for kind in ("png", "pdf"):
            written.append(stem.with_name(f"{stem.name}.{kind}"))
            with replacing(written[-1]) as scratch:
                figure.savefig(scratch, format=kind, dpi=180, bbox_inches="tight")


def draw_means(
    axes: Axes, x: Sequence[Any], means: Sequence[Mean], label: str, style: dict[str, Any]
) -> None:
    """Means with their 95 % intervals."""
    values = [mean.value for mean in means]
    above = [(mean.interval or (0, mean.value))[1] - mean.value for mean in means]
    below = [min(error, value) for error, value in zip(above, values, strict=True)]
    axes.errorbar(x, values, [below, above], label=label, capsize=2, elinewidth=0.7, **style)


def logarithmic_y(axes: Axes, values: Sequence[float]) -> None:
    """A log axis where the values call for one. With a zero among them, it is linear near zero."""
    positive = [value for value in values if value > 0]
    if not positive or max(positive) < 4 * min(positive):
        return
    if len(positive) < len(values):
        knee = 10.0 ** int(f"{min(positive):e}".split("e")[1])
        axes.set_yscale("symlog", linthresh=knee, linscale=0.5)
        axes.set_ylim(-knee / 5, 2 * max(positive))
    else:
        axes.set_yscale("log")
        axes.set_ylim(min(positive) / 2, 1.6 * max(positive))
        axes.yaxis.set_major_locator(
            LogLocator(subs=(1, 2, 5) if max(positive) < 100 * min(positive) else (1,))
        )
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.yaxis.set_minor_formatter(NullFormatter())


def label_x(axes: Axes, key: str, values: Sequence[Any]) -> None:
    axes.set_xlabel(_AXIS_NAMES.get(key, key))
    ticks = sorted(set(values))
    if (
        all(isinstance(v, int) and v > 0 for v in ticks)
        and ticks[-1] >= 8 * ticks[0]
        and len(ticks) <= 10
    ):
        axes.set_xscale("log", base=2)
        axes.set_xticks(ticks, [str(tick) for tick in ticks])
        axes.minorticks_off()


def legend_below(figure: Figure, axes: Axes, columns: int = 2) -> None:
    if axes.get_legend_handles_labels()[0]:
        figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=columns)
