"""Plots of a training run: its curves, and the learned prior beside the true one."""

import csv
import warnings
from pathlib import Path

import numpy as np
import shapely
import torch
from torch import Tensor, nn

from tumatorch.decoders.checkpoints import Checkpoint
from tumatorch.decoders.multisource import MultisourceDecoder
from tumatorch.errors import TumaWarning
from tumatorch.nn.samples import to_unit_square
from tumatorch.plots import drawing
from tumatorch.plots.drawing import Album
from tumatorch.plots.gains import plot_likelihood
from tumatorch.plots.results import Names, draw_layout, ground_grid
from tumatorch.system.scenario import Scenario, stored_layout
from tumatorch.system.streams import Stream, make_generator
from tumatorch.system.topology import interior
from tumatorch.system.traffic import Traffic, hidden_layout
from tumatorch.training.building import load_decoder

_CURVES = {
    "loss": {"train_loss": "training", "val_loss": "validation"},
    "validation TV": {"val_tv": "learned", "baseline_tv": "baseline"},
}
_PIXELS = 150
_TRUTH_TRIALS = 400


def plot_curves(path: Path, album: Album) -> None:
    *lines, rest = path.read_text(encoding="utf-8", errors="replace").split("\n")
    rows = list(csv.DictReader(lines))
    if rest or not rows:
        album.gaps.append(f"{path} is cut short. Repeat the training's command.")

    def by_epoch(column: str) -> dict[float, float]:
        return {float(row["epoch"]): float(row[column]) for row in rows if row.get(column)}

    recorded = [name for name, columns in _CURVES.items() if any(map(by_epoch, columns))]
    count = max(len(recorded), 1)
    with album.picture("training", (3.5 * count, 2.6), count) as panels:
        for axes, name in zip(panels, recorded, strict=False):
            curves = {label: by_epoch(column) for column, label in _CURVES[name].items()}
            if len(set().union(*curves.values())) == 1:
                scores = {label: y for label, curve in curves.items() for y in curve.values()}
                bars = axes.bar(list(scores), list(scores.values()), color="0.6")
                axes.bar_label(bars, fmt="%.3g")
                axes.set(xlabel="at the only epoch recorded", ylabel=name)
                continue
            for (label, curve), style in zip(curves.items(), drawing.styles(), strict=False):
                axes.plot(list(curve), list(curve.values()), label=label, **style)
            axes.set(xlabel="epochs done", ylabel=name)
            drawing.whole_ticks(axes.xaxis)
            axes.legend()


@torch.no_grad()
def plot_prior(path: Path, names: Names, truth_known: bool, album: Album) -> None:
    """Draw the built-in learned parts."""
    checkpoint = Checkpoint.read(path)
    if checkpoint.classifier:
        plot_likelihood(checkpoint, truth_known, album)
        if not any(name.startswith("prior.parts.") for name in checkpoint.weights):
            return
    if own := [key for key in checkpoint.decoder if key not in checkpoint.library_keys]:
        album.gaps.append(f"The prior is not drawn, since decoder.{own[0]} is your own module.")
        return
    scenario = stored_layout(checkpoint.scenario)
    # These place the users, and the layout leaves them out.
    truth_known &= not (checkpoint.scenario["traffic"] or checkpoint.scenario["gain_map"])
    # A layout has another channel, at no harm.
    with warnings.catch_warnings(action="ignore", category=TumaWarning):
        decoder = load_decoder(path, scenario)
    assert isinstance(decoder, MultisourceDecoder)
    parts = decoder.prior.parts
    if "density" in parts:
        _plot_density(scenario, names, parts["density"], truth_known, album)
    if "popularity" in parts:
        learned = 1 - decoder.prior().log_prior[..., 0].exp().mean(0)
        _plot_popularity(scenario, learned, truth_known, album)


def _plot_density(
    scenario: Scenario, names: Names, density: nn.Module, truth_known: bool, album: Album
) -> None:
    x, y, points = ground_grid(scenario, _PIXELS)
    points = points.expand(scenario.zone_count, -1, -1)

    def relative(log_density: Tensor, margin: float) -> Tensor:
        """Each zone's density over a uniform one, as one image."""
        zones = [[interior(zone, u, margin)] for u, zone in enumerate(scenario.zone_outlines)]
        mask = torch.tensor(shapely.intersects_xy(zones, x.ravel(), y.ravel()))
        shares = log_density.masked_fill(~mask, -torch.inf).softmax(-1).nan_to_num()
        return (shares * mask.sum(-1, keepdim=True)).amax(0).view(x.shape)

    images = {"learned": relative(density(to_unit_square(scenario, points).float()), 0)}
    if truth_known:
        distances = torch.cdist(points, hidden_layout(scenario)[0]) / max(scenario.spot_spread, 1)
        round_spots = (-(distances**2) / 2).logsumexp(-1)
        true = round_spots if scenario.spots else torch.zeros(points.shape[:2])
        images["true"] = relative(true, scenario.margin)
    top = max(2.0, *(float(image.max()) for image in images.values()))
    with album.picture("density", (3.7 * len(images), 3.3), len(images)) as panels:
        for axes, (name, image) in zip(panels, images.items(), strict=True):
            mesh = axes.pcolormesh(x, y, image, cmap="Blues", vmin=0, vmax=top, rasterized=True)
            draw_layout(axes, scenario, names)
            axes.set_title(f"{name} density")
        axes.figure.colorbar(mesh, ax=panels, label="times a uniform density", shrink=0.8)


def _plot_popularity(scenario: Scenario, learned: Tensor, truth_known: bool, album: Album) -> None:
    order = (hidden_layout(scenario)[1] if truth_known else learned).argsort(descending=True)
    ranks, shown = np.arange(1, len(order) + 1), learned.tolist()
    with album.picture("popularity") as (axes,):
        if truth_known:
            true = _true_activity(scenario)
            shown += [chance for chance in true.tolist() if chance]
            axes.plot(ranks, true[order], color="0.55", label=f"true, over {_TRUTH_TRIALS} trials")
        axes.plot(ranks, learned[order], "k.", markersize=2.5, label="learned")
        axes.set_xlabel(f"message, by {'true' if truth_known else 'learned'} rank")
        axes.set(xscale="log", ylabel="chance of being active in a zone")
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
