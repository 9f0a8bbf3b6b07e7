"""What training gains for lamp, vamp and ep at each depth, against themselves untrained and AMP.

python scripts/training_gains.py FOLDER TRIALS LAYERS...
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np

import tumatorch as tt
from tumatorch.cli.main import main as command
from tumatorch.io.files import write_table

# Two zones on a block so short that every decoder errs, and a training is quick.
SCENARIO: dict[str, Any] = {
    "rows": 1,
    "cols": 2,
    "antennas": 2,
    "blocklength": 16,
    "messages": 32,
    "users": 8,
    "active_messages": 6,
    "snr_db": 0,
}
TRAINER = {"batch_size": 32, "blocks_per_epoch": 512, "validation_blocks": 256, "patience": 5}
# With no tolerance, ep runs all its layers, as the others do.
JOINT: dict[str, Any] = {"samples": 32, "fine_samples": 500, "tolerance": None}
DECODERS: dict[str, dict[str, Any]] = {"lamp": {"samples": 32}, "vamp": JOINT, "ep": JOINT}


def train(folder: Path, name: str, **groups: dict[str, Any]) -> tt.Decoder:
    """The best decoder of one `tumatorch train`, which resumes if it has run before."""
    words = [
        f"{group}.{key}={'null' if value is None else value}"
        for group, keys in groups.items()
        for key, value in keys.items()
    ]
    scalars = "decoder.trainable=[damping,noise_scale,onsager_scale]"
    if status := command(["train", f"decoder={name}", scalars, *words, f"out={folder}"]):
        sys.exit(status)
    return tt.load_decoder(folder / "best.ckpt")


def measure(
    folder: Path, trials: int, depths: list[int], trainer: dict[str, int], *, unit: bool
) -> None:
    """All send from one codebook, since lamp's weights suit no other."""
    scenario = tt.Scenario.named("published", **SCENARIO)
    codebook, decoders = tt.simulate(scenario, seed=2).codebook.matrix[0], DECODERS
    if unit:  # AMP takes every codeword to have unit norm, so lamp could gain by that alone.
        codebook, decoders = codebook / codebook.norm(dim=0), {"lamp": DECODERS["lamp"]}
    folder.mkdir(parents=True, exist_ok=True)
    np.save(folder / "codebook.npy", codebook.numpy())
    world, rows = SCENARIO | {"codebook": folder / "codebook.npy"}, []

    def score(decoder: tt.Decoder) -> tt.Evaluation:
        return tt.evaluate(decoder, scenario, trials=trials, seed=1, codebook=codebook)

    for depth in depths:
        amp = score(tt.build_decoder(scenario, "joint", iterations=depth, **JOINT))
        for name, keys in decoders.items():
            settings: dict[str, Any] = keys | {"iterations": depth}
            out = folder / f"{name}{depth}"
            untrained = score(tt.build_decoder(scenario, name, **settings))
            trained = score(train(out, name, scenario=world, decoder=settings, trainer=trainer))
            row: dict[str, Any] = {"decoder": name, "layers": depth, "trials": trials}
            for label, one in {"joint": amp, "untrained": untrained, "trained": trained}.items():
                row |= {f"{label}_tv": one.tv_mean, f"{label}_stderr": one.tv_stderr}
            for label, one in {"less_untrained": untrained, "less_joint": amp}.items():
                change = tt.compare(one, trained)
                row |= {label: change.mean, f"{label}_stderr": change.stderr}
            rows.append(row)
            write_table(folder / "gains.csv", rows)
    print(f"Table: {folder / 'gains.csv'}")


def main(folder: Path, trials: int, depths: list[int], trainer: dict[str, int] = TRAINER) -> None:
    measure(folder, trials, depths, trainer, unit=False)
    measure(folder / "unit_norm", trials, depths, trainer, unit=True)


if __name__ == "__main__":
    if len(sys.argv) < 4:
        sys.exit(__doc__)
    main(Path(sys.argv[1]), int(sys.argv[2]), [int(depth) for depth in sys.argv[3:]])
