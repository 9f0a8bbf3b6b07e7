"""Remakes the tables and pictures of the manual's results, or resumes them.

python scripts/results.py all|NAME ... [key=value ...]

Run it in the folder that holds conf/. The runs are kept in outputs/results/NAME, so remove that to
measure anew. Tables and pictures go to docs/figures. Keys go to each `tumatorch evaluate`, as in
hydra/launcher=joblib.
"""

import itertools
import shutil
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from tumatorch.cli.main import main as command
from tumatorch.evaluation.intervals import Mean
from tumatorch.evaluation.points import describe
from tumatorch.evaluation.tables import collect
from tumatorch.io.files import write_table
from tumatorch.plots.drawing import Album
from tumatorch.plots.figures import draw_figure
from tumatorch.plots.tv import plot_tv

RUNS, FIGURES = Path("outputs/results"), Path("docs/figures")
SLOW_TESTS = "-m pytest -m slow -n0 -s -q --disable-warnings"
# Under the default time limit, a training's result would depend on the machine's speed.
AMPLE_TIME = "trainer.max_minutes=600"


def tumatorch(*words: str) -> None:
    if status := command(words):
        sys.exit(status)


@dataclass(frozen=True)
class Study:
    """One name on the command line, with the keys that were given beside it."""

    name: str
    keys: list[str]

    @property
    def folder(self) -> Path:
        return RUNS / self.name

    def codebook(self) -> Path:
        """A file with one of full size, since one codebook for all blocks keeps a capture small."""
        if not (path := self.folder / "codebook.npy").exists():
            self.folder.mkdir(parents=True, exist_ok=True)
            real, imaginary = np.random.default_rng(0).standard_normal((2, 1024, 2304))
            np.save(path, ((real + 1j * imaginary) / 2048**0.5).astype("complex64"))
        return path

    def evaluate(self, experiment: str, *words: str, beneath: str = "") -> None:
        out = self.folder / beneath / experiment
        tumatorch("evaluate", f"experiment={experiment}", *words, *self.keys, f"out={out}")

    def publish_tables(self, beneath: str = "") -> None:
        """The points, and the difference of every two that saw the same blocks."""
        results = collect(self.folder / beneath)
        stem = f"{self.name}_{beneath}" if beneath else self.name
        write_table(FIGURES / f"{stem}.csv", results.table())
        pairs = []
        for (name, baseline), (label, point) in itertools.combinations(results.labelled(), 2):
            if point.blocks == baseline.blocks and (rows := point.rows_drawn_as(baseline)):
                difference = Mean.paired(baseline.rows, rows)
                about = {"baseline": describe(name), "trials": difference.count}
                pairs.append(label | about | difference.fields("difference"))
        if pairs:
            write_table(FIGURES / f"{stem}_paired.csv", pairs)

    def publish_picture(self, drawn: str) -> None:
        shutil.copyfile(self.folder / f"{drawn}.png", FIGURES / f"{self.name}.png")


def table(study: Study, experiments: tuple[str, ...] = ()) -> None:
    for experiment in experiments or (study.name,):
        study.evaluate(experiment)
    study.publish_tables()


def curves(study: Study, experiments: tuple[str, ...] = ()) -> None:
    table(study, experiments)
    plot_tv(collect(study.folder), Album(study.folder))
    study.publish_picture("tv")


def over_the_papers(study: Study, figure: int, experiments: tuple[str, ...]) -> None:
    table(study, experiments)
    draw_figure(figure, study.folder)
    study.publish_picture(f"figure{figure}")


def shadowed(study: Study) -> None:
    """The neural decoder from the statistics and from unlabelled blocks, and its baselines."""
    for experiment in ("shadowed", "shadowed_map", "shadowed_neural"):
        study.evaluate(experiment, beneath="scores")
    codebook, field, trained = study.codebook(), study.folder / "field", study.folder / "trained"
    world = ["experiment=shadowed_learned", f"scenario.codebook={codebook}"]
    tumatorch("simulate", *world, "trials=200", "seed=1", "save_truth=false", f"out={field}")
    source = [f"input={field}/capture.npz", AMPLE_TIME]
    tumatorch("train", "decoder=neural", *source, f"out={trained}")
    study.evaluate("shadowed_learned", f"checkpoint={trained}/best.ckpt", beneath="scores")
    study.publish_tables("scores")


def priors(study: Study) -> None:
    """A training for each row, scored beside the untrained decoder."""
    field, world = study.folder / "field", ["scenario=hotspots", "scenario.snr_db=-35"]
    tumatorch("simulate", *world, "trials=200", "save_truth=false", f"out={field}")
    _train_and_score(study, "prior_hotspots", [f"input={field}/capture.npz"])
    _train_and_score(study, "prior_published", [])


def recurrent(study: Study) -> None:
    """A training on 200 unlabelled blocks for each persistence, scored beside ``joint``."""
    for row, (stay, step) in {"steps": (0.8, 0.15), "stays": (0.95, 0), "none": (0, 0)}.items():
        field, trained = study.folder / f"{row}_field", study.folder / f"{row}_trained"
        world = [f"scenario.stay={stay}", f"scenario.step={step}"]
        sent = [f"scenario.codebook={study.codebook()}", "trials=200", "seed=1", "save_truth=false"]
        tumatorch("simulate", "experiment=recurrent", *world, *sent, f"out={field}")
        tumatorch(
            "train", "decoder=recurrent", f"input={field}/capture.npz", AMPLE_TIME, f"out={trained}"
        )
        study.evaluate("recurrent", *world, "decoder=joint", beneath=f"{row}/joint")
        study.evaluate(
            "recurrent", *world, f"checkpoint={trained}/best.ckpt", beneath=f"{row}/trained"
        )
        study.publish_tables(row)


def _train_and_score(study: Study, row: str, source: list[str]) -> None:
    trained = study.folder / f"{row}_trained"
    tumatorch("train", *source, AMPLE_TIME, f"out={trained}")
    study.evaluate(row, "-m", f"checkpoint=null,{trained}/best.ckpt", beneath=row)
    study.publish_tables(row)


def python(study: Study, lines: list[str], files: dict[str, str] | None = None) -> None:
    """Programs that no config can describe. Each is skipped once it has finished.

    ``files`` maps what they write to its name in the manual. Without it, their output is the table.
    """
    study.folder.mkdir(parents=True, exist_ok=True)
    printed = ""
    for number, line in enumerate(lines):
        words, kept = line.format(folder=study.folder).split(), study.folder / f"{number}.txt"
        if not kept.exists():
            done = subprocess.run([sys.executable, *words], stdout=subprocess.PIPE)
            if done.returncode:
                sys.exit(f"{done.stdout.decode()}error: python {' '.join(words)} failed.")
            kept.write_bytes(done.stdout)
        printed += f"$ python {' '.join(words)}\n{kept.read_text(encoding='utf-8')}"
    print(printed, end="")
    if files is None:
        (FIGURES / f"{study.name}.txt").write_text(printed, encoding="utf-8")
    for written, name in (files or {}).items():
        shutil.copyfile(study.folder / written, FIGURES / name)


STUDIES: dict[str, Callable[[Study], None]] = {
    "headline": table,
    "figure3": partial(over_the_papers, figure=3, experiments=("paper_figure3",)),
    "figure4": partial(over_the_papers, figure=4, experiments=("paper_figure4",)),
    "figure5": partial(
        over_the_papers, figure=5, experiments=("paper_figure5", "paper_figure5_decoders")
    ),
    "joint": partial(over_the_papers, figure=4, experiments=("joint",)),
    "joint_as_written": table,
    "ep": partial(python, lines=["scripts/short_blocks.py 60"]),
    "short_blocks": partial(curves, experiments=("short_blocks", "short_blocks_covariance")),
    "few_users": table,
    "slot_snr": curves,
    "slot_carrier": curves,
    "slot_delay": curves,
    "shadowed": shadowed,
    "neural_localisation": table,
    "neural_published": table,
    "shadowing": curves,
    "blocks": partial(
        python,
        lines=["scripts/learning_curve.py {folder} 80 5 20 200"],
        files={"blocks.csv": "blocks.csv", "blocks.png": "blocks.png"},
    ),
    "fading": curves,
    "priors": priors,
    "located": partial(table, experiments=("located", "located_published")),
    "recurrent": recurrent,
    "converters": curves,
    "interferer": curves,
    "payload": partial(curves, experiments=("payload", "payload_baseline")),
    "tags": table,
    "reach": table,
    "textbook": partial(
        python,
        lines=["examples/textbook.py 400 {folder}/textbook.png"],
        files={"textbook.png": "textbook.png"},
    ),
    "unsourced": partial(
        python,
        lines=[
            "scripts/unsourced.py {folder} 100:16:-12.6,-13.2 300:4:-12,-12.7 "
            "500:3:-11.5,-12.1,-12.4 800:2:-10.8,-11.5"
        ],
        files={"unsourced.csv": "unsourced.csv", "unsourced.png": "unsourced.png"},
    ),
    "honesty": partial(python, lines=["scripts/honesty.py"]),
    "moving": partial(
        python,
        lines=["-m examples.localisation.moving --out {folder}/moving.png"],
        files={"moving.png": "moving.png", "0.txt": "moving.txt"},
    ),
    "learned_codebook": partial(
        python,
        lines=[f"examples/recipes/learned_codebook.py {size}" for size in ("32 2", "64 2", "32 6")],
    ),
    "trained_layers": partial(
        python,
        lines=["scripts/training_gains.py {folder} 1000 2 4 8"],
        files={"gains.csv": "trained_layers.csv", "unit_norm/gains.csv": "trained_unit_norm.csv"},
    ),
    "counts": partial(table, experiments=("counts_known", "counts_high", "counts_low")),
    "side_information": partial(python, lines=["examples/recipes/side_information.py"]),
    "ablation": partial(python, lines=["scripts/ablation.py -30 80", "scripts/ablation.py 10 40"]),
    "prediction": partial(
        python,
        lines=[
            f"scripts/check_prediction.py {row}"
            for row in ("64 -20 100", "256 -30 80", "1024 -35 30")
        ],
    ),
}
# The slow tests measure these, and a wheel carries no tests.
if Path("tests").is_dir():
    STUDIES |= {
        "codebooks": partial(python, lines=[f"{SLOW_TESTS} -k four_codebooks"]),
        "coverage": partial(
            python, lines=[f"{SLOW_TESTS} tests/decoders/test_intervals.py -k None--15"]
        ),
        "exactness": partial(python, lines=[f"{SLOW_TESTS} -k float32_stays"]),
    }


def main(words: list[str]) -> None:
    keys = [word for word in words if "=" in word]
    names = [word for word in words if "=" not in word]
    if names == ["all"]:
        names = list(STUDIES)
    if not names or not set(names) <= STUDIES.keys():
        sys.exit(f"{__doc__}\nChoose from: {', '.join(STUDIES)}.")
    if not Path("conf/experiment").is_dir():
        sys.exit("error: there is no conf/experiment here. Run this in the folder that holds it.")
    FIGURES.mkdir(parents=True, exist_ok=True)
    for name in names:
        STUDIES[name](Study(name, keys))
        print(f"Wrote {name} to {FIGURES}.")


if __name__ == "__main__":
    main(sys.argv[1:])
