"""The figures of merit along a sweep, and one scene on the ground."""

from pathlib import Path

import torch
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from torch import Tensor

from .table import Row
from .traffic import SIDE, cell_centres
from .uplink import Point

_STYLES = {
    "centralized": {"color": "C1", "marker": "s"},
    "neural": {"color": "C0", "marker": "o"},
    "error-free": {"color": "black", "marker": ".", "linestyle": ":"},
}
_PANELS = {
    "tv": "TV",
    "wasserstein": "Wasserstein distance, m",
    "missed": "missed share of the targets",
    "cost": "cost, m",
}
_AXES = {"bits": "bits a report", "sensing": "sensing symbols, of 2000"}
_AREA = 4000  # Of a marker that holds every report, in square points.


def draw_sweep(rows: list[Row], key: str, path: Path) -> None:
    """Each figure of merit against ``bits`` or ``sensing``, with bars of one standard error."""
    figure = Figure((8, 6), layout="constrained")
    rows = sorted(rows, key=lambda row: row[key])
    for axes, (name, label) in zip(figure.subplots(2, 2).flat, _PANELS.items(), strict=True):
        for uplink, style in _STYLES.items():
            curve = [row for row in rows if row["uplink"] == uplink]
            # Targets are missed before anything is sent, so one curve stands for all uplinks.
            if curve and (name != "missed" or uplink == "error-free"):
                x, y, error = ([row[k] for row in curve] for k in (key, name, f"{name}_stderr"))
                axes.errorbar(x, y, error, label=uplink, markersize=4, capsize=2, **style)
        axes.set(xlabel=_AXES[key], ylabel=label, ylim=(0, None))
        axes.locator_params("x", integer=True)
        axes.grid(alpha=0.3)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    held = "{sensing} sensing symbols" if key == "bits" else "{bits} bits a report"
    figure.suptitle((held + ", SNR {snr_db:g} dB, {trials} scenes").format(**rows[0]))
    figure.savefig(path, dpi=110)


def draw_ground(point: Point, uplink: str, estimate: Tensor, path: Path) -> None:
    """The first scene and its estimated type. A marker's area is its share of the reports."""
    scene, _ = point.scene(0)
    reports, active = scene.reports(), scene.reported >= 0
    figure = Figure((6.4, 7.2), layout="constrained")
    axes = figure.add_subplot()

    def mark(places: Tensor, label: str, area: Tensor | float, **style: object) -> None:
        axes.scatter(*places.T, s=area, label=label, **style)

    centres, found = cell_centres(point.bits), estimate > 0
    for draw_line, middles in zip((axes.axvline, axes.axhline), centres.T, strict=True):
        for edge in torch.linspace(-SIDE / 2, SIDE / 2, len(middles.unique()) + 1).tolist():
            draw_line(edge, color="0.9", linewidth=0.6, zorder=0)
    links = torch.stack([scene.sensors, scene.targets[scene.reported]], 1)[active]
    axes.add_collection(LineCollection(list(links.numpy()), color="0.6", linewidth=0.5, zorder=1))
    mark(scene.sensors[active], "sensor that reports", 7, color="0.25")
    mark(scene.sensors[~active], "silent sensor", 7, color="0.75")
    shares = reports[reports > 0] / reports.sum()
    mark(scene.targets[reports > 0], "reported target", _AREA * shares, color="C3", alpha=0.6)
    mark(scene.targets[reports == 0], "missed target", 40, color="C3", marker="x")
    ring = {"facecolor": "none", "edgecolor": "C0", "linewidth": 1.5}
    mark(centres[found], f"estimate ({uplink})", _AREA * estimate[found], **ring)

    limits = (-SIDE / 2, SIDE / 2)
    axes.set(xlim=limits, ylim=limits, xlabel="x, m", ylabel="y, m", aspect="equal")
    axes.set_title(f"{point.bits} bits, {point.sensing} sensing symbols, SNR {point.snr_db:g} dB")
    figure.legend(loc="outside lower center", ncols=3)
    figure.savefig(path, dpi=110)
