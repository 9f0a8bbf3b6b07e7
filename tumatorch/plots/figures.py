"""The paper's figures: our points, over its published ones."""

from pathlib import Path
from typing import Any

from tumatorch.errors import DataError
from tumatorch.evaluation import tables
from tumatorch.evaluation.points import Label, Point
from tumatorch.evaluation.published import is_papers_scenario, published_points
from tumatorch.plots import drawing
from tumatorch.plots.captions import caption

_X_AXIS_KEYS = {3: "messages", 4: "snr_db", 5: "phase_max"}
_CURVE_KEYS = {3: "scenario.blocklength", 4: "decoder", 5: "decoder"}
# Published points are large and faint, so that ours show inside them.
_PUBLISHED_STYLE: Any = {"fillstyle": "none", "markersize": 7, "mew": 0.6, "lw": 0.5, "alpha": 0.7}
_PHASE_TICKS = {"π/12": 0.2618, "π/8": 0.3927, "π/6": 0.5236, "π/4": 0.7854, "π/3": 1.0472}


def draw_figure(number: int, folder: Path) -> tuple[list[Path], list[str]]:
    """Draw the runs beneath ``folder``. Returns the files written, and what was missing."""
    results, key = tables.collect(folder), _X_AXIS_KEYS[number]
    if not results.points:
        raise DataError(
            f"{folder} has no results to draw. Mend the failed jobs, and repeat the command."
        )
    results.write(folder)
    ours: dict[str, list[Point]] = {}
    for label, point in results.labelled():
        ours.setdefault(_curve_name(number, point, label), []).append(point)
    theirs = _published_curves(number)
    ticks = sorted({x for curve in theirs.values() for x in curve})

    album = drawing.Album(folder, [folder / "table.csv"])
    with album.picture(f"figure{number}", (4.8, 4)) as (axes,):
        for name, style in zip(theirs | ours, drawing.styles(), strict=False):
            if name in theirs:
                x, tv = zip(*theirs[name].items(), strict=True)
                axes.plot(x, tv, label=f"{name}, published", **style | _PUBLISHED_STYLE)
            points = ours.get(name, [])
            if len(points) == 1 and number == 5:
                drawing.draw_means(axes, [ticks[0], ticks[-1]], [points[0].mean] * 2, name, style)
            elif points:
                swept = [point.config["scenario"][key] for point in points]
                drawing.draw_means(axes, swept, [point.mean for point in points], name, style)
        drawing.label_x(axes, f"scenario.{key}", list(map(int, ticks)) if number == 3 else ticks)
        if number == 5:
            axes.set_xticks(list(_PHASE_TICKS.values()), list(_PHASE_TICKS))
        values = [tv for curve in theirs.values() for tv in curve.values()]
        drawing.tv_axis(axes, [point.mean for point in results.points], values)
        if not all(is_papers_scenario(point.config) for point in results.points):
            axes.set_title("Our points are for another scenario than the paper's")
        drawing.legend_below(axes)
    return album.written, results.gaps


def _curve_name(number: int, point: Point, label: Label) -> str:
    naming = _CURVE_KEYS[number]
    truncated = point.settings["decoder.rounding"] == "truncate"
    named = (naming, f"scenario.{_X_AXIS_KEYS[number]}", "decoder.rounding")
    parts = (
        caption({naming: point.settings[naming]}),
        "truncated" if truncated else "",
        caption({key: value for key, value in label.items() if key not in named}, label),
    )
    return ", ".join(filter(None, parts))


def _published_curves(number: int) -> dict[str, dict[Any, float]]:
    curves: dict[str, dict[Any, float]] = {}
    for point in published_points():
        if point["figure"] == number:
            name = caption(
                {_CURVE_KEYS[number]: point[_CURVE_KEYS[number].removeprefix("scenario.")]}
            )
            curves.setdefault(name, {})[point[_X_AXIS_KEYS[number]]] = point["tv"]
    return curves
