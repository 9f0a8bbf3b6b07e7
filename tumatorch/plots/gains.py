"""Plots of a channel: its gains over the ground, and what ``decoder=neural`` made of them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from tumatorch.decoders.checkpoints import Checkpoint
from tumatorch.errors import TumaError
from tumatorch.nn import NeuralLikelihood, Observation
from tumatorch.plots import drawing
from tumatorch.plots.drawing import Album
from tumatorch.plots.results import Names, Trace, draw_layout, draw_users, ground_grid
from tumatorch.system.known_channel import lone_users
from tumatorch.system.reach import Reach
from tumatorch.system.scenario import stored_layout
from tumatorch.system.topology import zones_of

# The traffic and the fading may be code too, but do not change the gains.
_KEYS_OF_GAINS = ("path_loss", "gain_map")
_PIXELS = 240
_COLOUR_RANGE_DB = 80
_USERS_PER_ZONE = 1024
_MOST_CURVES = 4


def plot_ground(
    stored: Mapping[str, Any], names: Names, simulated: bool, trace: Trace | None, album: Album
) -> None:
    """Draw a map, or the shadowing if it was ``simulated``, with any users that were located."""
    if not stored["gain_map"] and not (simulated and stored["shadowing_db"]):
        return
    try:
        scenario = stored_layout(stored, _KEYS_OF_GAINS)
    except TumaError as error:
        album.gaps.append(f"The gains are not drawn. {error}")
        return
    x, y, points = ground_grid(scenario, _PIXELS)
    # A survey's points lie along thin lines, which pixels would miss, so each is drawn as a dot.
    if dotted := scenario.gain_map is not None and scenario.gain_map.is_survey:
        points = torch.from_numpy(scenario.gain_map.positions)
        x, y = points.numpy().T
    middle = np.concatenate(scenario.zone_outlines).mean(0)
    site = int(np.hypot(*(scenario.site_positions[:, :2].numpy() - middle).T).argmin())
    parts = map(scenario.gains, points.split(_PIXELS))
    gains = torch.cat([torch.stack([part.amax(-1), part[:, site]]) for part in parts], 1).numpy()
    hidden = (gains <= 0) | (zones_of(scenario.zone_outlines, points.numpy()) < 0)
    decibels = np.ma.masked_array(10 * np.log10(gains.clip(min=1e-300)), hidden)
    top = decibels.max()
    limits = {"vmin": max(decibels.min(), top - _COLOUR_RANGE_DB), "vmax": top}
    across, up = np.ptp(np.concatenate(scenario.zone_outlines), axis=0)
    height = 0.8 + 2.7 * float(np.clip(up / across, 0.3, 1.5))
    with album.picture("gains", (7.4, height), 2) as panels:
        titles = ("to the strongest access point", "to the red access point")
        for axes, image, title in zip(panels, decibels, titles, strict=True):
            mesh = (
                axes.scatter(x, y, c=image, s=5, linewidths=0, rasterized=True, **limits)
                if dotted
                else axes.pcolormesh(x, y, image.reshape(x.shape), rasterized=True, **limits)
            )
            draw_layout(axes, scenario, names)
            axes.set_title(title)
            axes.use_sticky_edges = False  # Sites on the edge are drawn whole.
        panels[1].plot(*scenario.site_positions[site, :2], "^", color="red", markersize=6, mec="w")
        if trace and "located_positions" in trace:
            draw_users(panels[0], trace, "white")
        axes.figure.colorbar(mesh, ax=panels, label="gain (dB)", shrink=0.9)


@torch.no_grad()
def plot_likelihood(checkpoint: Checkpoint, simulated: bool, album: Album) -> None:
    """Draw the users and the classifier of a decoder whose likelihood was fitted."""
    weights, gaps = checkpoint.weights, album.gaps
    prefix = "fusion.likelihood."
    state = {name.removeprefix(prefix): w for name, w in weights.items() if name.startswith(prefix)}
    noise, held = state["noise"], weights["prior.user_gains"]
    levels = {"learned" if state["learned_blocks"] else "told": _mean_level_db(held, noise)}
    try:
        world, rng = stored_layout(checkpoint.scenario, _KEYS_OF_GAINS), np.random.default_rng(0)
        uniform = simulated and not (world.spots or checkpoint.scenario["traffic"])
        wanted = {"told": checkpoint.decoder["use_map"]} | ({"true": True} if uniform else {})
        told, margin = (
            world.as_known(wanted["told"]),
            world.margin * checkpoint.decoder["use_margin"],
        )
        reach = Reach.of(told, checkpoint.decoder["reach"], margin)
        for name, use_map in wanted.items():
            users = lone_users(world.as_known(use_map), world.margin, _USERS_PER_ZONE, rng)
            users = reach.take(users) if reach else users
            levels.setdefault(name, _mean_level_db(users, noise))
    except TumaError as error:
        gaps.append(f"The learned gains are drawn alone. {error}")
    counts = not checkpoint.decoder["classifier"]
    if not counts:
        gaps.append("The classifier is not drawn, since decoder.classifier is your own module.")
    count = 1 + ("true" in levels) + counts
    with album.picture("likelihood", (3.3 * count, 2.8), count) as panels:
        _draw_table(panels[0], levels)
        if "true" in levels:
            _draw_against_truth(panels[1], levels)
        if counts:
            _draw_counting(panels[-1], state, held[:, :64], checkpoint.scenario["antennas"])


def _mean_level_db(users: Tensor, noise: Tensor) -> Tensor:
    """``(U, B)``: the mean over a zone's users of their level above τ, in dB."""
    return 10 * (1 + users / noise).log10().mean(1)


def _draw_table(axes: Axes, levels: dict[str, Tensor]) -> None:
    name, image = next(iter(levels.items()))
    style: dict[str, Any] = {"cmap": "Blues", "vmin": 0}
    label = f"{name} level above τ (dB)"
    if name == "learned" and "told" in levels:
        image, label = image - levels["told"], "learned less told (dB)"
        most = max(float(image.abs().max()), 1)
        style = {"cmap": "RdBu_r", "vmin": -most, "vmax": most}
    cells = axes.imshow(image.numpy(), aspect="auto", origin="lower", **style)
    axes.figure.colorbar(cells, label=label)
    axes.set(xlabel="access point", ylabel="zone", title="a zone's mean user")
    axes.grid(False)
    drawing.whole_ticks(axes.xaxis, axes.yaxis)


def _draw_against_truth(axes: Axes, levels: dict[str, Tensor]) -> None:
    true = levels["true"].flatten()
    axes.axline((0, 0), slope=1, color="0.6", linewidth=0.7)
    for name, marker, colour in (("told", "x", "0.55"), ("learned", ".", "#0072B2")):
        if name in levels:
            axes.plot(true, levels[name].flatten(), marker, color=colour, markersize=3, label=name)
    axes.set(xlabel="true level above τ (dB)", ylabel="the decoder's (dB)")
    axes.set_title("each zone and access point")
    axes.legend()


def _draw_counting(axes: Axes, state: dict[str, Tensor], users: Tensor, antennas: int) -> None:
    """The classifier on lone users' rows whose gains are scaled, with all counts equally likely."""
    classes = state["log_shares"].shape[-1]
    likelihood = NeuralLikelihood(len(users), users.shape[-1], antennas, classes - 1)
    likelihood.load_state_dict(state)
    noise, decibels = likelihood.noise[None], torch.linspace(-25, 15, 41)
    fading = torch.from_numpy(np.random.default_rng(0).gamma(antennas, size=users.shape))
    rows = (((10 ** (db / 10) * users + noise) * fading).float()[None] for db in decibels)
    chances = [likelihood(Observation(row, noise)).softmax(-1).mean((0, 1, 2)) for row in rows]
    *single, rest = torch.stack(chances).tensor_split([*range(1, min(_MOST_CURVES, classes))], -1)
    for k, (curve, style) in enumerate(zip([*single, rest], drawing.styles(), strict=False)):
        label = f"{k} or more" if curve.shape[-1] > 1 else str(k)
        axes.plot(decibels, curve.sum(-1), label=label, color=style["color"], ls=style["linestyle"])
    axes.set(xlabel="one user's gains, scaled by (dB)", ylabel="mean chance", ylim=(0, 1.3))
    axes.set_yticks(np.linspace(0, 1, 6))
    axes.set_title("users that the classifier counts")
    axes.legend(ncols=_MOST_CURVES, loc="upper center", handlelength=1.6, columnspacing=0.8)
