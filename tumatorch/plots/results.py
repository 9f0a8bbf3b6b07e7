"""Plots of a single run: its layout, a trial's type, and its layers."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import shapely
import torch
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray
from torch import Tensor

from tumatorch.errors import warn
from tumatorch.plots import drawing
from tumatorch.plots.drawing import Album
from tumatorch.plots.fonts import legible
from tumatorch.system.scenario import Scenario

Trace = Mapping[str, NDArray[Any]]
Names = Mapping[str, Sequence[str]]
_MOST_NAMES = 150
_NAMES_IN_A_COLUMN = 26
# In typographic points: a map's side in the narrowest panel, and the size of a name's letters.
_PANEL_POINTS, _LETTER_WIDTH, _LINE_HEIGHT = 160, 3.4, 7
_NOISE, _TV = "τ over the noise variance", "TV distance"


def draw_layout(axes: Axes, scenario: Scenario, names: Names) -> None:
    """The zones and the sites, with the user's ``names`` for either."""
    for outline in scenario.zone_outlines:
        axes.fill(*zip(*outline, strict=True), fill=False, edgecolor="0.55", linewidth=0.7)
    sites = scenario.site_positions
    axes.plot(sites[:, 0], sites[:, 1], "k^", markersize=4, label="access point")
    axes.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    axes.grid(False)
    if names.get("sites"):
        axes.margins(0.12)
    for axis in (axes.xaxis, axes.yaxis):
        # Survey coordinates are written in full, and so fewer of them fit.
        long = max(map(abs, axis.get_data_interval())) >= 1e4
        axis.set_major_locator(MaxNLocator(4 if long else "auto", steps=[1, 2, 5], integer=True))
        axis.set_major_formatter(lambda value, _: _metres(value))
    inside = shapely.point_on_surface(list(map(shapely.Polygon, scenario.zone_outlines)))
    centres = shapely.get_coordinates(inside)
    _draw_names(axes, "zone", names, centres, color="0.35", va="center", xytext=(0, 0))
    if _names_collide(scenario, names):
        _number_sites(axes, scenario, names["sites"])
    else:
        _draw_names(axes, "site", names, sites[:, :2].numpy(), size=6, va="bottom", xytext=(0, 3))


def _panel_points(scenario: Scenario) -> NDArray[Any]:
    """``(B, 2)``: the sites' places on a panel, roughly, in typographic points."""
    sites = scenario.site_positions[:, :2].numpy()
    span = np.ptp(np.concatenate([*scenario.zone_outlines, sites]), axis=0).max()
    return np.asarray(sites * _PANEL_POINTS / span)


def _names_collide(scenario: Scenario, names: Names) -> bool:
    if not 1 < len(given := names.get("sites") or ()) <= _MOST_NAMES:
        return False
    places, widths = _panel_points(scenario), _LETTER_WIDTH * np.array([len(n) for n in given])
    across, up = abs(places[:, None] - places).T
    return bool(np.triu((across < (widths[:, None] + widths) / 2) & (up < _LINE_HEIGHT), 1).any())


def _number_sites(axes: Axes, scenario: Scenario, names: Sequence[str]) -> None:
    """Numbers on the map, where close sites share a label, and the names beside the figure."""
    from scipy.cluster.hierarchy import fclusterdata

    groups = fclusterdata(_panel_points(scenario), 1.5 * _LINE_HEIGHT, "distance", method="average")
    members = [np.flatnonzero(groups == group) for group in np.unique(groups)]
    sites = scenario.site_positions[:, :2].numpy()
    labels = {"sites": [",".join(map(str, some[sites[some, 0].argsort()])) for some in members]}
    places = np.array([(sites[some, 0].mean(), sites[some, 1].max()) for some in members])
    _draw_names(axes, "site", labels, places, size=6, va="bottom", xytext=(0, 3))
    figure: Any = axes.figure
    if not figure.legends:  # One list serves all panels.
        entries = [f"{b}  {legible(name, stand_in=f'site {b}')}" for b, name in enumerate(names)]
        style = {"fontsize": 6, "handlelength": 0, "handletextpad": 0, "frameon": False}
        figure.legend(
            [Line2D([], [], linestyle="")] * len(entries),
            entries,
            loc="center left",
            bbox_to_anchor=(1, 0.5),
            ncols=1 + len(entries) // _NAMES_IN_A_COLUMN,
            **style,
        )


def _metres(value: float) -> str:
    text = f"{value:,.10g}" if abs(value) >= 1e4 else f"{value:g}"
    return text.replace(",", "\N{THIN SPACE}").replace("-", "\N{MINUS SIGN}")


def _draw_names(axes: Axes, kind: str, given: Names, places: NDArray[Any], **style: Any) -> None:
    names = given.get(f"{kind}s") or ()
    if len(names) > _MOST_NAMES:
        warn(f"The {len(names)} {kind}s' names are not drawn, since at most {_MOST_NAMES} fit.")
        return
    backing = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.5}
    for index, (name, place) in enumerate(zip(names, places, strict=False)):
        text = legible(str(name), stand_in=f"{kind} {index}")
        axes.annotate(text, place, textcoords="offset points", ha="center", bbox=backing, **style)


def ground_grid(scenario: Scenario, pixels: int) -> tuple[NDArray[Any], NDArray[Any], Tensor]:
    """Pixel centres over the zones: x and y ``(pixels, pixels)``, and both as ``(pixels², 2)``."""
    corners = np.concatenate(scenario.zone_outlines)
    x, y = np.meshgrid(*np.linspace(corners.min(0), corners.max(0), 2 * pixels + 1)[1::2].T)
    return x, y, torch.from_numpy(np.stack([x.ravel(), y.ravel()], -1))


def plot_topology(scenario: Scenario, names: Names, trace: Trace | None, album: Album) -> None:
    points = np.concatenate([*scenario.zone_outlines, scenario.site_positions[:, :2].numpy()])
    (across, up), width = np.ptp(points, axis=0), 5.0 if names else 3.8
    height = 0.8 + (width - 0.6) * float(np.clip(up / across, 0.3, 1.5))
    with album.picture("topology", (width, height)) as (axes,):
        draw_layout(axes, scenario, names)
        draw_users(axes, trace or {}, "#0072B2")
        drawing.legend_below(axes)


def draw_users(axes: Axes, trace: Trace, colour: str) -> None:
    """Where the first trial's users stood, and where the decoder placed them, if known."""
    styles: dict[str, dict[str, Any]] = {
        "positions": {"marker": "o", "c": colour, "mfc": "none", "label": "user in trial 0"},
        "located_positions": {"marker": "+", "c": "#D55E00", "label": "located in trial 0"},
    }
    for name in (name for name in styles if name in trace):
        axes.plot(*trace[name][0].reshape(-1, 2).T, ls="", ms=3, mew=0.6, **styles[name])


def plot_trace(trace: Trace, album: Album) -> None:
    """The first trial's type, and the mean of all that were traced, by layer."""
    truth, estimate = trace["true_type"][0], trace["estimated_type"][0]
    with album.picture("type", (7, 2.4)) as (axes,):
        sent, shown = np.flatnonzero(truth), np.flatnonzero(truth + estimate)
        axes.vlines(sent, 0, truth[sent], color="0.65", linewidth=1.5, label="true type")
        axes.plot(shown, estimate[shown], "kx", mew=0.7, clip_on=False, label="estimate")
        axes.set(xlabel="message", ylabel="share of users", ylim=(0, None))
        axes.set_title(f"Trial 0, TV = {trace['tv'][0, -1]:.3g}")
        drawing.legend_below(axes)
    scores = {_TV: trace["tv"].mean(0)}
    if "channel_nmse_db" in trace:
        scores[drawing.NMSE_LABEL] = trace["channel_nmse_db"]
    note = "trial 0" if len(trace["tv"]) == 1 else f"mean of {len(trace['tv'])} trials"
    plot_layers(trace["noise"].mean(0) / trace["noise_variance"], scores, note, album)


def plot_layers(noise: NDArray[Any], scores: Trace, note: str, album: Album) -> None:
    """``noise`` ``(T, B)`` is τ over the noise variance, and each of ``scores`` is ``(T,)``."""
    if len(noise) == 1:
        with album.picture("layers", (4.6, 2.6)) as (axes,):
            axes.bar(range(noise.shape[1]), noise[0], color="0.6")
            only = ", ".join(f"{name} = {values[0]:.3g}" for name, values in scores.items())
            axes.set(xlabel="access point", ylabel=_NOISE)
            axes.set_title(f"The only layer ({note})\n{only}".strip())
            drawing.whole_ticks(axes.xaxis)
        return
    layers, curves = np.arange(1, len(noise) + 1), {_NOISE: noise.mean(1), **scores}
    with album.picture("layers", (min(3.5 * len(curves), 9), 2.6), len(curves)) as panels:
        spread = noise.min(1), noise.max(1)
        panels[0].fill_between(layers, *spread, color="0.85", label="range over access points")
        for axes, (name, values) in zip(panels, curves.items(), strict=True):
            axes.plot(layers, values, "ko-", label="mean")
            axes.set(xlabel=f"layer ({note})", ylabel=name)
            drawing.whole_ticks(axes.xaxis)
            if name == _TV:
                axes.set_ylim(0, 1.1 * values.max() or 1)
        panels[0].legend()
        drawing.logarithmic_y(panels[0], noise.ravel().tolist())
