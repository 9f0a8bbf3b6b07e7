"""Curves of the TV and the channel NMSE for a sweep, and the spread of one point's trials."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from tumatorch.evaluation.intervals import Mean
from tumatorch.evaluation.measures import channel_nmse
from tumatorch.evaluation.points import BLANK, Point
from tumatorch.evaluation.published import published_tv
from tumatorch.evaluation.tables import Results
from tumatorch.plots import drawing
from tumatorch.plots.captions import caption, value_name
from tumatorch.plots.fonts import legible

_HEADING_KEYS = ("decoder", "scenario.blocklength", "scenario.messages", "scenario.snr_db")


def plot_tv(results: Results, album: drawing.Album) -> None:
    with album.picture("tv") as (axes,):
        if len(results.points) == 1:
            _draw_point(axes, results.points[0])
        else:
            means = [point.mean for point in results.points]
            _draw_curves(axes, results, means)
            drawing.tv_axis(axes, means)
        drawing.legend_below(axes)


def plot_nmse(results: Results, album: drawing.Album) -> None:
    """A sweep's points that have one. That of a single run is drawn with its layers."""
    means = [channel_nmse(point.rows.values()) for point in results.points]
    if len(means) > 1 and any(means):
        with album.picture("nmse") as (axes,):
            _draw_curves(axes, results, means)
            axes.set_ylabel(f"{drawing.NMSE_LABEL}, with 95 % interval")
            drawing.legend_below(axes)


def _draw_curves(axes: Axes, results: Results, means: Sequence[Mean | None]) -> None:
    """Means against the numeric key with the most values, with a curve for each of the rest."""

    def values_of(key: str) -> list[Any]:
        return [label[key] for label in results.labels if label[key] != BLANK]

    def rank(key: str) -> tuple[bool, int]:
        count = len(set(map(str, values_of(key))))
        numeric = count > 1 and all(type(value) in (int, float) for value in values_of(key))
        return numeric and "seed" not in key and key != "precision", count

    key = max(results.keys, key=rank)
    numeric = rank(key)[0]
    names = list(dict.fromkeys(value_name(key, label[key]) for label in results.labels))
    values = values_of(key) if numeric else names
    curves: dict[str, list[tuple[Any, Mean | None]]] = {}
    for label, mean in zip(results.labels, means, strict=True):
        others = {k: value for k, value in label.items() if k != key}
        # A decoder that does not have the key is level across the picture.
        places = [min(values), max(values)] if numeric and label[key] == BLANK else [label[key]]
        curves.setdefault(caption(others, results.keys), []).extend((x, mean) for x in places)
    for index, (name, style) in enumerate(zip(curves, drawing.styles(), strict=False)):
        x = [place for place, mean in curves[name] if mean]
        if not numeric:  # Side by side, so that no interval hides another.
            shift = 0.4 * ((index + 0.5) / len(curves) - 0.5)
            x = [names.index(value_name(key, value)) + shift for value in x]
            style |= {"linestyle": ""}
        if x:
            drawing.draw_means(axes, x, [mean for _, mean in curves[name] if mean], name, style)
    drawing.label_x(axes, key, values, results.keys)
    if not numeric:
        axes.set_xticks(range(len(names)), [legible(name) for name in names])
        axes.set_xlim(-0.5, len(names) - 0.5)
        if len(names) * max(map(len, names)) > 60:
            for text in axes.get_xticklabels():
                text.set(rotation=25, horizontalalignment="right", rotation_mode="anchor")


def _draw_point(axes: Axes, point: Point) -> None:
    """A histogram of the trials under the mean and its interval, or a bar if no trials are kept."""
    mean, heading = point.mean, {key: point.settings[key] for key in _HEADING_KEYS}
    axes.set_title(f"{caption(heading)}\n{_in_words(mean)}")
    if mean.is_bound:
        _draw_bound(axes, mean)
        return
    if tv := list(point.tv.values()):
        bins = int(np.clip(2 * len(tv) ** 0.5, 10, 40))
        axes.hist(tv, bins, range=(0, 1.05 * max(tv) or 1), color="0.6", edgecolor="white")
        axes.set(xlabel="TV distance of a trial", ylabel="trials")
        drawing.whole_ticks(axes.yaxis)
    else:
        axes.barh(value_name("command", point.settings["command"]), mean.value, color="0.6")
        axes.set(xlabel=drawing.TV_LABEL, ylim=(-1.5, 1.5))
    axes.axvline(mean.value, color="#0072B2", label="mean")
    if mean.interval:
        axes.axvspan(*mean.interval, color="#0072B2", alpha=0.2, lw=0, label="its 95 % interval")
    if (published := published_tv(point.config)) is not None:
        axes.axvline(published, color="#D55E00", linestyle="--", label="published")
    axes.set_xlim(left=0)


def _draw_bound(axes: Axes, mean: Mean) -> None:
    """How the bound fell as the trials came, which shows what more of them would buy."""
    counts = np.unique(np.geomspace(2, mean.count, 30).round().astype(int)).tolist()
    bounds = [Mean.of([0.0] * count) for count in counts]
    axes.plot(counts, [bound.fields("tv")["tv_high"] for bound in bounds], color="0.6")
    drawing.draw_means(axes, [mean.count], [mean], "", next(drawing.styles()))
    drawing.tv_axis(axes, bounds)
    axes.set(xlabel="trials", ylabel=drawing.TV_LABEL, xlim=(0, 1.1 * mean.count))
    drawing.whole_ticks(axes.xaxis)


def _in_words(mean: Mean) -> str:
    if mean.interval is None:
        return f"TV {mean.value:.3g} in one trial"
    low, high = mean.interval
    if mean.is_bound:
        return f"No error in {mean.count} trials: mean TV below {high:.3g}"
    return f"Mean TV {mean.value:.3g} ({low:.3g} to {high:.3g}) over {mean.count} trials"
