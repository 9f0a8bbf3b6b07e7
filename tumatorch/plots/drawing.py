"""The look of every plot: sized for a paper's column, and readable in greyscale."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import cycle
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from tumatorch.evaluation.intervals import Mean
from tumatorch.io.files import replacing
from tumatorch.plots.captions import axis_name
from tumatorch.plots.fonts import legible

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
TV_LABEL = "mean TV distance"
NMSE_LABEL = "channel NMSE (dB)"
BOUND_LABEL = "no error seen: 95 % upper bound"


def styles() -> Iterator[dict[str, Any]]:
    """Series that differ in marker and dash as well as colour."""
    for colour, marker, line in zip(cycle(_COLOURS), cycle(_MARKERS), cycle(_LINES)):
        yield {"color": colour, "marker": marker, "linestyle": line}


@dataclass(frozen=True)
class Album:
    """A folder that pictures are drawn into.

    Attributes:
        written: The files so far.
        gaps: A sentence for each thing that could not be drawn.
    """

    folder: Path
    written: list[Path] = field(default_factory=list)
    gaps: list[str] = field(default_factory=list)

    @contextmanager
    def picture(
        self, name: str, size: tuple[float, float] = (4.6, 3.4), panels: int = 1
    ) -> Iterator[list[Axes]]:
        """Panels side by side, which are then saved as PNG and PDF."""
        with matplotlib.rc_context(_STYLE):
            figure = Figure(figsize=size, layout="constrained")
            yield list(figure.subplots(1, panels, squeeze=False)[0])
            for text in figure.findobj(Text):  # Users' names may have called for more fonts.
                text.set_fontfamily(matplotlib.rcParams["font.family"])
            for kind in ("png", "pdf"):
                self.written.append(self.folder / f"{name}.{kind}")
                with replacing(self.written[-1]) as scratch:
                    figure.savefig(scratch, format=kind, dpi=180, bbox_inches="tight")


def whole_ticks(*axis_list: Axis) -> None:
    """Ticks at whole numbers alone, for axes that count."""
    for axis in axis_list:
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def draw_means(
    axes: Axes, x: Sequence[Any], means: Sequence[Mean], label: str, style: dict[str, Any]
) -> None:
    """Means with their 95 % intervals. Where no error was seen, an arrow hangs from the bound."""
    values = [math.nan if mean.is_bound else mean.value for mean in means]
    lows, highs = zip(*(mean.interval or (mean.value,) * 2 for mean in means), strict=True)
    below = [max(value - low, 0) for value, low in zip(values, lows, strict=True)]
    above = [max(high - value, 0) for value, high in zip(values, highs, strict=True)]
    axes.errorbar(x, values, [below, above], label=label, capsize=2, elinewidth=0.7, **style)
    if bounds := [(at, high) for at, high, m in zip(x, highs, means, strict=True) if m.is_bound]:
        # Runs of equal length have equal bounds, so each curve's arrow is longer than the last.
        tip = 0.7 * 0.8 ** min(sum(line.get_gid() == BOUND_LABEL for line in axes.lines), 6)
        at, high = (list(column) for column in zip(*bounds, strict=True))
        drop = [(1 - tip) * one for one in high]
        arrows = axes.errorbar(
            at, high, drop, uplims=True, fmt="_", markersize=8, capsize=2.5, color=style["color"]
        )
        arrows.lines[0].set_gid(BOUND_LABEL)


def tv_axis(axes: Axes, means: Sequence[Mean], others: Sequence[float] = ()) -> None:
    """A y axis for these means and any other values drawn, logarithmic if one is a bound."""
    values = [*others, *(mean.value for mean in means if not mean.is_bound)]
    highs = [mean.interval[1] for mean in means if mean.interval]
    if bounds := [mean.interval[1] for mean in means if mean.interval and mean.is_bound]:
        values += [max(bounds), min(bounds) / 5]
    logarithmic_y(axes, values)
    if axes.get_yscale() != "linear":
        bottom, top = axes.get_ylim()
        # Whole intervals are shown, but for one that would stretch the axis far down.
        lows = [0.8 * mean.interval[0] for mean in means if mean.interval]
        axes.set_ylim(
            min([bottom, *(low for low in lows if low > bottom / 5 > 0)]),
            max([top, *(1.2 * high for high in highs)]),
        )
    axes.set_ylabel(f"{TV_LABEL}, with 95 % interval")


def decade_below(value: float) -> float:
    """The largest power of ten that does not exceed ``value``."""
    return 10.0 ** int(f"{value:e}".split("e")[1])


def logarithmic_y(axes: Axes, values: Sequence[float]) -> None:
    """A log axis where the values call for one. With a zero among them, it is linear near zero."""
    positive = [value for value in values if value > 0]
    if not positive or max(positive) < 4 * min(positive):
        return
    if len(positive) < len(values):
        knee = decade_below(min(positive))
        axes.set_yscale("symlog", linthresh=knee, linscale=0.5)
        axes.set_ylim(-knee / 5, 2 * max(positive))
    else:
        axes.set_yscale("log")
        axes.set_ylim(min(positive) / 2, 1.6 * max(positive))
        narrow = max(positive) < 100 * min(positive)
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if narrow else (1,)))
    axes.yaxis.set_major_formatter(lambda value, _: f"{value:g}")
    axes.yaxis.set_minor_formatter(NullFormatter())


def label_x(axes: Axes, key: str, values: Sequence[Any], keys: Sequence[str] = ()) -> None:
    axes.set_xlabel(legible(axis_name(key, keys)))
    ticks = sorted(set(values))
    sizes = all(isinstance(tick, int) and tick > 0 for tick in ticks)
    if sizes and ticks[-1] >= 8 * ticks[0] and len(ticks) <= 10:
        axes.set_xscale("log", base=2)
        axes.set_xticks(ticks, [str(tick) for tick in ticks])
        axes.minorticks_off()


def legend_below(axes: Axes) -> None:
    figure: Any = axes.figure
    handles, labels = axes.get_legend_handles_labels()
    if any(line.get_gid() == BOUND_LABEL for line in axes.lines):
        handles.append(Line2D([], [], color="0.4", marker="v", markersize=4, ls=""))
        labels.append(BOUND_LABEL)
    labels = [textwrap.fill(legible(label), 70) for label in labels]
    if labels:
        columns = 2 if max(map(len, labels)) < 36 else 1
        if (lines := sum(label.count("\n") + 1 for label in labels) / columns) > 4:
            figure.set_figheight(figure.get_figheight() + 0.15 * (lines - 4))
        figure.legend(handles, labels, loc="outside lower center", ncols=columns)
