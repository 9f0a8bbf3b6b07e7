"""Targets that move slowly, and what a decoder that remembers the last blocks gains on them.

python -m examples.localisation.moving
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.utils.data import default_collate

import tumatorch as tt

from .traffic import SIDE, cell_centres, draw_scene, sense
from .uplink import BLOCK, Point

BITS = 6
SPEED = 2.0  # Metres a block. A cell is 37.5 m wide.
TRAIL = 15  # Blocks of each target's path that are drawn.


def record(scenario: tt.Scenario, blocks: int, seed: int) -> tuple[tt.Blocks, Tensor]:
    """Consecutive blocks from sensors that stand still, and the targets ``(blocks, t, 2)``."""
    generator = torch.Generator().manual_seed(seed)
    start = draw_scene(generator)
    headings = 2 * torch.pi * torch.rand(len(start.targets), generator=generator)
    steps = SPEED * torch.stack([headings.cos(), headings.sin()], -1)
    straight = start.targets + torch.arange(blocks)[:, None, None] * steps
    paths = (
        (straight - SIDE / 2) % (2 * SIDE) - SIDE
    ).abs() - SIDE / 2  # They bounce off the edges.
    codebook, sent = tt.simulate(scenario, seed=seed).codebook, []
    for targets in paths:
        messages = sense(generator, start.sensors, targets).messages(BITS)
        sent.append(
            tt.transmit(scenario, start.sensors, messages, codebook=codebook, generator=generator)
        )
    return default_collate(sent), paths


def draw(
    results: dict[str, tt.Evaluation], errors: dict[str, Tensor], paths: Tensor, out: Path
) -> None:
    """The TV of each block, and each decoder's error in each cell over the last blocks."""
    figure = Figure((10.5, 3.3), layout="constrained")
    curves, *maps = figure.subplots(1, 3, width_ratios=[1.3, 1, 1])
    most = max(float(error.max()) for error in errors.values())
    x, y = (axis.unique() for axis in cell_centres(BITS).T)
    for axes, (name, result) in zip(maps, results.items(), strict=True):
        curves.plot(result.tv, label=f"{name}, mean {result.tv_mean:.2f}")
        cells = axes.pcolormesh(x, y, errors[name].view(len(y), -1), cmap="Reds", vmin=0, vmax=most)
        axes.plot(*paths[-TRAIL:].permute(2, 0, 1), color="0.2", linewidth=0.8)
        axes.plot(*paths[-1].T, "k.", markersize=4)
        axes.set(
            title=f"{name}: the last {TRAIL} blocks", xlabel="x (m)", ylabel="y (m)", aspect="equal"
        )
    curves.set(xlabel="block", ylabel="TV distance", ylim=(0, None))
    curves.legend()
    figure.colorbar(cells, ax=maps, label="mean error in a cell's share", shrink=0.8)
    figure.savefig(out, dpi=150)


def main(words: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="What decoder=recurrent gains on moving targets.")
    parser.add_argument("--snr", type=float, default=-35.0)
    parser.add_argument("--train", type=int, default=200, help="unlabelled blocks to learn from")
    parser.add_argument("--trials", type=int, default=60)
    parser.add_argument("--out", type=Path, default=Path("outputs/moving.png"))
    options = parser.parse_args(words)

    scenario = Point(BITS, BLOCK // 2, options.snr).scenario()
    decoders = {name: tt.build_decoder(scenario, name) for name in ("joint", "recurrent")}
    field, _ = record(scenario, options.train, seed=1)
    tt.learn_prior(decoders["recurrent"], field.received, field.codebook, progress=False)

    blocks, paths = record(scenario, options.trials, seed=0)  # Other sensors, and other targets.
    results = {name: tt.evaluate(decoder, blocks=blocks) for name, decoder in decoders.items()}
    with torch.no_grad():
        types = {name: one(blocks.received, blocks.codebook).type for name, one in decoders.items()}
    errors = {name: (found - blocks.type)[-TRAIL:].abs().mean(0) for name, found in types.items()}
    options.out.parent.mkdir(parents=True, exist_ok=True)
    draw(results, errors, paths, options.out)
    gain = tt.compare(*results.values())
    print(", ".join(f"{name} {result.tv_mean:.3f}" for name, result in results.items()))
    print(f"Paired difference {gain.mean:.3f}, standard error {gain.stderr:.3f}. See {options.out}")


if __name__ == "__main__":
    main()
