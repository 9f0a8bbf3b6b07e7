"""Plots of a training run: its curves, and the learned prior beside the true one."""

import csv
import warnings
from pathlib import Path

import numpy as np
import shapely
import torch
from matplotlib.ticker import MaxNLocator
from torch import Tensor, nn

from tumatorch.decoders.checkpoints import Checkpoint, load_decoder
from tumatorch.decoders.config import MODULE_KEYS
from tumatorch.decoders.multisource import MultisourceDecoder
from tumatorch.errors import TumaWarning
from tumatorch.nn.samples import to_unit_square
from tumatorch.plots import drawing
from tumatorch.plots.drawing import picture
from tumatorch.plots.gains import plot_likelihood
from tumatorch.plots.results import Names, draw_layout
from tumatorch.system.scenario import Scenario, stored_layout
from tumatorch.system.streams import Stream, make_generator
from tumatorch.system.topology import interior
from tumatorch.system.traffic import Traffic, hidden_layout

_CURVES = {
    "loss": {"train_loss": "training", "val_loss": "validation"},
    "validation TV": {"val_tv": "learned", "baseline_tv": "baseline"},
}
_PIXELS = 150
_TRUTH_TRIALS = 400


def plot_curves(path: Path, folder: Path, written: list[Path]) -> None:
    with path.open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    panels = {
        name: curves
        for name, curves in _CURVES.items()
        if any(row.get(c) for row in rows for c in curves)
    }
    with picture(folder / "training", written, (3.5 * max(len(panels), 1), 2.6)) as figure:
        for axes, (name, curves) in zip(
            figure.subplots(1, max(len(panels), 1), squeeze=False)[0], panels.items(), strict=False
        ):
            if len({row["epoch"] for row in rows if any(map(row.get, curves))}) == 1:
                scores = {curves[c]: float(row[c]) for row in rows for c in curves if row.get(c)}
                axes.bar_label(
                    axes.bar(list(scores), list(scores.values()), color="0.6"), fmt="%.3g"
                )
                axes.set(xlabel="at the only epoch recorded", ylabel=name)
                continue
            for (column, label), style in zip(curves.items(), drawing.styles(), strict=False):
                held = [row for row in rows if row.get(column)]
                axes.plot(
                    [float(r["epoch"]) for r in held],
                    [float(r[column]) for r in held],
                    label=label,
                    **style,
                )
            axes.set(xlabel="epochs done", ylabel=name)
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
            axes.legend()


@torch.no_grad()
def plot_prior(
    path: Path, names: Names, truth_known: bool, folder: Path, written: list[Path]
) -> list[str]:
    """Draw the built-in learned parts, and return what could not be drawn."""
    checkpoint = Checkpoint.read(path)
    gaps = []
    if checkpoint.is_neural:
        gaps = plot_likelihood(checkpoint, truth_known, folder, written)
        if not any(name.startswith("prior.") for name in checkpoint.weights):
            return gaps
    if own := [key for key in MODULE_KEYS if checkpoint.decoder[key]]:
        return [*gaps, f"The prior is not drawn, since decoder.{own[0]} is your own module."]
    scenario = stored_layout(checkpoint.scenario)
    # These place the users, and the layout leaves them out.
    truth_known &= not (checkpoint.scenario["traffic"] or checkpoint.scenario["gain_map"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TumaWarning)  # A layout has another channel, at no harm.
        decoder = load_decoder(path, scenario)
    assert isinstance(decoder, MultisourceDecoder)
    parts = decoder.prior.parts
    if "density" in parts:
        _plot_density(scenario, names, parts["density"], truth_known, folder, written)
    if "popularity" in parts:
        learned = 1 - decoder.prior().log_prior[..., 0].exp().mean(0)
        _plot_popularity(scenario, learned, truth_known, folder, written)
    return gaps


def _plot_density(
    scenario: Scenario,
    names: Names,
    density: nn.Module,
    truth_known: bool,
    folder: Path,
    written: list[Path],
) -> None:
    corners = np.concatenate(scenario.zone_outlines)
    x, y = np.meshgrid(*np.linspace(corners.min(0), corners.max(0), 2 * _PIXELS + 1)[1::2].T)
    points = torch.tensor(np.stack([x.ravel(), y.ravel()], -1)).expand(scenario.zone_count, -1, -1)

    def relative(log_density: Tensor, margin: float) -> Tensor:
        """Each zone's density over a uniform one, as one image."""
        inside = np.stack(
            [
                shapely.intersects_xy(interior(z, u, margin), x, y).ravel()
                for u, z in enumerate(scenario.zone_outlines)
            ]
        )
        mask = torch.tensor(inside)
        shares = log_density.masked_fill(~mask, -torch.inf).softmax(-1).nan_to_num()
        return (shares * mask.sum(-1, keepdim=True)).amax(0).view(x.shape)

    images = {"learned": relative(density(to_unit_square(scenario, points).float()), 0)}
    if truth_known:
        distances = torch.cdist(points, hidden_layout(scenario)[0]) / max(scenario.spot_spread, 1)
        true = (
            (-(distances**2) / 2).logsumexp(-1) if scenario.spots else torch.zeros(points.shape[:2])
        )
        images["true"] = relative(true, scenario.margin)
    top = max(2.0, *(float(image.max()) for image in images.values()))
    with picture(folder / "density", written, (3.7 * len(images), 3.3)) as figure:
        panels = figure.subplots(1, len(images), squeeze=False)[0]
        for axes, (name, image) in zip(panels, images.items(), strict=True):
            mesh = axes.pcolormesh(x, y, image, cmap="Blues", vmin=0, vmax=top, rasterized=True)
            draw_layout(axes, scenario, names)
            axes.set_title(f"{name} density")
        figure.colorbar(mesh, ax=panels, label="times a uniform density", shrink=0.8)


def _plot_popularity(
    scenario: Scenario, learned: Tensor, truth_known: bool, folder: Path, written: list[Path]
) -> None:
    order = (hidden_layout(scenario)[1] if truth_known else learned).argsort(descending=True)
    ranks = np.arange(1, len(order) + 1)
    with picture(folder / "popularity", written) as figure:
        axes, shown = figure.subplots(), learned.tolist()
        if truth_known:
            true = _true_activity(scenario)
            shown += [chance for chance in true.tolist() if chance]
            axes.plot(
                ranks,
                true[order],
                color="0.55",
                label=f"true, over {_TRUTH_TRIALS} trials",
            )
        axes.plot(ranks, learned[order], "k.", markersize=2.5, label="learned")
        axes.set(
            xscale="log",
            xlabel=f"message, by {'true' if truth_known else 'learned'} rank",
            ylabel="chance of being active in a zone",
        )
        axes.xaxis.set_major_formatter("{x:g}")
        drawing.logarithmic_y(axes, shown)
        axes.legend()


def _true_activity(scenario: Scenario) -> Tensor:
    """``(M,)``: how often the traffic makes each message active in a zone."""
    traffic, total = Traffic(scenario, torch.device("cpu")), torch.zeros(scenario.messages)
    for trial in range(_TRUTH_TRIALS):
        users = traffic.draw([make_generator(0, Stream.PREDICTION, trial)])
        total += (users.multiplicities(scenario.messages)[0] > 0).float().mean(0)
    return total / _TRUTH_TRIALS
