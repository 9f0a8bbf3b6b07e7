"""State evolution against simulation, on the published scenario with six layers.

python scripts/check_prediction.py MESSAGES SNR_DB TRIALS
"""

import sys
import tempfile
from pathlib import Path

import torch
from tqdm import trange

from tumatorch import Scenario, simulate
from tumatorch.decoders.config import DecoderConfig
from tumatorch.evaluation.intervals import Mean
from tumatorch.evaluation.prediction import predict
from tumatorch.evaluation.setup import Setup
from tumatorch.system.metrics import tv_of


def main(messages: int, snr_db: float, trials: int) -> None:
    setup = Setup(Scenario(messages=messages, snr_db=snr_db), DecoderConfig(iterations=6))
    with tempfile.TemporaryDirectory() as folder:
        predicted = predict(setup, 400, Path(folder))
    decoder, errors, noises = setup.build_decoder(), [], []
    for trial in trange(trials, leave=False):
        blocks = simulate(setup.scenario, [trial])
        estimate = decoder(blocks.received, blocks.codebook)
        errors.append(tv_of(blocks.multiplicities, estimate.multiplicities).item())
        noises.append(estimate.noise[0].mean(-1))
    tv = Mean.of(errors)
    tau_gap = (torch.tensor(predicted["tau"]) / torch.stack(noises).mean(0) - 1).abs().max()
    print(
        f"| {messages} | {snr_db:g} | {trials} | {tv.value:.4f} ± {tv.stderr or 0:.4f} "
        f"| {predicted['tv_mean']:.4f} ± {predicted['tv_stderr']:.4f} "
        f"| {predicted['tv_mean'] / tv.value - 1:+.1%} | {tau_gap:.1%} |"
    )


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    main(int(sys.argv[1]), float(sys.argv[2]), int(sys.argv[3]))
