"""Plots of sweeps and of single runs."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from tumatorch.evaluation.tables import Point, Results, describe
from tumatorch.plots import drawing
from tumatorch.plots.drawing import TV_LABEL, picture
from tumatorch.system.scenario import Scenario

Trace = Mapping[str, NDArray[Any]]


def plot_tv(results: Results, folder: Path, written: list[Path]) -> None:
    """TV against the numeric key with the most values, with a curve for each of the rest."""

    def rank(key: str) -> tuple[bool, int]:
        values = [point.settings.get(key) for point in results.points]
        numeric = all(type(value) in (int, float) for value in values) and "seed" not in key
        return numeric, len(set(map(str, values)))

    key = max(results.keys, key=rank, default="decoder")
    numeric = rank(key)[0]
    curves: dict[str, list[Point]] = {}
    for point in results.points:
        others = {
            k.removeprefix("scenario."): v for k, v in results.label(point).items() if k != key
        }
        curves.setdefault(describe(others), []).append(point)
    with picture(folder / "tv", written) as figure:
        axes, ticks = figure.subplots(), []
        for (label, points), style in zip(curves.items(), drawing.styles(), strict=False):
            x = [p.settings.get(key) if numeric else str(p.settings.get(key)) for p in points]
            drawing.draw_means(
                axes,
                x,
                [p.mean for p in points],
                label,
                style if numeric else style | {"linestyle": ""},
            )
            ticks += x
        drawing.label_x(axes, key, ticks)
        drawing.logarithmic_y(axes, [point.mean.value for point in results.points])
        axes.margins(x=0.05 if numeric else 0.3)
        axes.set_ylabel(f"{TV_LABEL}, with 95 % interval")
        drawing.legend_below(figure, axes, 2 if max(map(len, curves)) < 30 else 1)


def draw_layout(axes: Axes, scenario: Scenario) -> None:
    for outline in scenario.zone_outlines:
        axes.fill(*zip(*outline, strict=True), fill=False, edgecolor="0.55", linewidth=0.7)
    sites = scenario.site_positions
    axes.plot(sites[:, 0], sites[:, 1], "k^", markersize=4, label="access point")
    axes.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    axes.grid(False)


def plot_topology(
    scenario: Scenario, trace: Trace | None, folder: Path, written: list[Path]
) -> None:
    with picture(folder / "topology", written, (3.8, 4)) as figure:
        axes = figure.subplots()
        draw_layout(axes, scenario)
        if trace is not None:
            users = trace["positions"][0].reshape(-1, 2).T
            axes.plot(
                *users,
                "o",
                color="#0072B2",
                fillstyle="none",
                markersize=3,
                markeredgewidth=0.6,
                label="user in trial 0",
            )
        drawing.legend_below(figure, axes)


def plot_type(trace: Trace, folder: Path, written: list[Path]) -> None:
    truth, estimate = trace["true_type"][0], trace["estimated_type"][0]
    with picture(folder / "type", written, (7, 2.4)) as figure:
        axes = figure.subplots()
        sent, shown = np.flatnonzero(truth), np.flatnonzero(truth + estimate)
        axes.vlines(sent, 0, truth[sent], color="0.65", linewidth=1.5, label="true type")
        axes.plot(
            shown, estimate[shown], "kx", markeredgewidth=0.7, clip_on=False, label="estimate"
        )
        axes.set(xlabel="message", ylabel="share of users", ylim=(0, None))
        axes.set_title(f"Trial 0, TV = {trace['tv'][0, -1]:.3g}")
        drawing.legend_below(figure, axes)


def plot_layers(
    noise: NDArray[Any], tv: NDArray[Any] | None, note: str, folder: Path, written: list[Path]
) -> None:
    """``noise`` ``(T, B)`` is τ over the noise variance; ``tv`` is ``(T,)``."""
    layers = np.arange(1, len(noise) + 1)
    with picture(folder / "layers", written, (3.6 if tv is None else 7, 2.6)) as figure:
        panels = figure.subplots(1, 1 if tv is None else 2, squeeze=False)[0]
        panels[0].fill_between(
            layers, noise.min(1), noise.max(1), color="0.85", label="range over access points"
        )
        panels[0].plot(layers, noise.mean(1), "ko-", label="mean")
        panels[0].set_ylabel("τ over the noise variance")
        panels[0].legend()
        drawing.logarithmic_y(panels[0], noise.ravel().tolist())
        if tv is not None:
            panels[1].plot(layers, tv, "ko-")
            panels[1].set(ylabel="TV distance", ylim=(0, 1.1 * tv.max() or 1))
        for axes in panels:
            axes.set_xlabel(f"layer ({note})")
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
