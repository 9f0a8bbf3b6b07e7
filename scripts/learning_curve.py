"""TV against the number of unlabelled blocks that decoder=neural learns from, under shadowing.

python scripts/learning_curve.py FOLDER TRIALS BLOCKS...
"""

import copy
import sys
from pathlib import Path
from typing import Any

import tumatorch as tt
from tumatorch.evaluation.intervals import Mean
from tumatorch.io.files import write_table
from tumatorch.plots import drawing

# Two of the nine zones, at about the paper's load.
SCENARIO = tt.Scenario.named("shadowed", rows=1, cols=2, blocklength=256, snr_db=-10)


def main(
    folder: Path, trials: int, sizes: list[int], scenario: tt.Scenario = SCENARIO, **keys: Any
) -> None:
    def score(decoder: tt.Decoder) -> Mean:
        return Mean.of(tt.evaluate(decoder, trials=trials).tv.tolist())

    told = tt.build_decoder(scenario, "neural", **keys)
    mapped = tt.build_decoder(scenario, "neural", use_map=True, **keys)
    bounds = {"told the statistics": score(told), "told the true map": score(mapped)}
    codebook, curve = tt.simulate(scenario, seed=2).codebook.matrix[0], []
    for size in sizes:
        blocks, decoder = (
            tt.simulate(scenario, size, seed=1, codebook=codebook),
            copy.deepcopy(told),
        )
        tt.learn_likelihood(decoder, blocks.received, codebook)
        curve.append(score(decoder))
    write(folder, sizes, curve, bounds)


def write(folder: Path, sizes: list[int], curve: list[Mean], bounds: dict[str, Mean]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    points = [(name, 0, mean) for name, mean in bounds.items()]
    points += [("learned", size, mean) for size, mean in zip(sizes, curve, strict=True)]
    rows = [
        {"decoder": name, "blocks": size, "trials": mean.count, **mean.fields("tv")}
        for name, size, mean in points
    ]
    write_table(folder / "blocks.csv", rows)
    with drawing.Album(folder).picture("blocks") as (axes,):
        styles = drawing.styles()
        drawing.draw_means(axes, sizes, curve, "learned without labels", next(styles))
        for (name, mean), style in zip(bounds.items(), styles, strict=False):
            axes.axhline(mean.value, label=name, color=style["color"], ls=style["linestyle"])
            axes.axhspan(*mean.interval or (0, 0), color=style["color"], alpha=0.15, linewidth=0)
        drawing.label_x(axes, "unlabelled blocks", sizes)
        drawing.tv_axis(axes, [*curve, *bounds.values()])
        drawing.legend_below(axes)


if __name__ == "__main__":
    if len(sys.argv) < 4:
        sys.exit(__doc__)
    main(Path(sys.argv[1]), int(sys.argv[2]), [int(size) for size in sys.argv[3:]])
