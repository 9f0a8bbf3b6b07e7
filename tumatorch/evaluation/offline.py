"""Writing captures and decoding them, a batch at a time."""

import json
import time
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from tumatorch._checks import require_integer
from tumatorch.evaluation.setup import Setup
from tumatorch.evaluation.statistics import score, summarise
from tumatorch.io import captures, runs
from tumatorch.io.files import write_json
from tumatorch.io.spool import Spool

_INTERVAL_LEVEL = 0.9


def _batches(trials: int, size: int, progress: bool) -> Iterator[range]:
    with tqdm(total=trials, unit="trial", disable=not progress, leave=False) as bar:
        for start in range(0, trials, size):
            yield (batch := range(start, min(start + size, trials)))
            bar.update(len(batch))


def write_capture(
    setup: Setup, trials: int, folder: Path, *, save_truth: bool = True, progress: bool = True
) -> Path:
    """Simulate the same blocks that ``evaluate`` would, into ``capture.npz``."""
    require_integer("trials", trials, 1)
    size, simulator = setup.plan_batch(decoding=False), setup.build_simulator()
    config = setup.config() | {
        "decoder": {"uplink": setup.decoder.uplink},
        "trials": trials,
        "save_truth": save_truth,
    }
    runs.claim(folder, "simulate", config)
    whole: dict[str, Any] = {
        "format_version": captures.FORMAT_VERSION,
        "scenario": json.dumps(setup.scenario.to_dict()),
    }
    if "names" in config:
        whole["names"] = json.dumps(config["names"])
    if simulator.codebook is not None:
        whole["codebook"] = simulator.codebook.matrix[0].cpu().numpy()
    with Spool(folder) as spool:
        for batch in _batches(trials, size, progress):
            blocks = simulator(batch, setup.seed)
            spool.append(received=blocks.received)
            if save_truth:
                spool.append(multiplicities=blocks.multiplicities)
            if simulator.codebook is None:
                spool.append(codebook=blocks.codebook.matrix)
        spool.write_npz(folder / "capture.npz", whole)
    return folder / "capture.npz"


def decode_capture(
    setup: Setup,
    capture: captures.Capture,
    folder: Path,
    *,
    trials: int,
    save_channels: bool = False,
    matlab: bool = False,
    progress: bool = True,
) -> dict[str, Any]:
    """Decode the first ``trials`` into ``estimate.npz``, and score them if there is truth."""
    size, decoder = setup.plan_batch(), setup.build_decoder(capture.sample_positions())
    require_integer("trials", trials, 1)
    trials = min(trials, capture.trials)
    config = setup.config() | {"input": capture.fingerprint(), "trials": trials}
    runs.claim(folder, "decode", config)
    # A repeat keeps whatever more an earlier run wrote.
    matlab |= (folder / "estimate.mat").exists()
    if zipfile.is_zipfile(folder / "estimate.npz"):
        with zipfile.ZipFile(folder / "estimate.npz") as earlier:
            save_channels |= "channels.npy" in earlier.namelist()
    rows, started = [], time.perf_counter()
    with Spool(folder) as spool, torch.no_grad():
        for batch in _batches(trials, size, progress):
            some = slice(batch.start, batch.stop)
            estimate = decoder(*capture.signals(some, setup.dtype, setup.device))
            truth = capture.truth(some)
            rows += score(batch, estimate, None if truth is None else truth.to(setup.device))
            low, high = estimate.credible_interval(_INTERVAL_LEVEL)
            spool.append(
                type=estimate.type,
                multiplicities=estimate.multiplicities,
                posterior=estimate.posterior,
                type_low=low,
                type_high=high,
                expected_tv=estimate.expected_tv(),
                users=estimate.users,
                active_messages=estimate.active_messages,
                diverged=estimate.diverged,
                contradicted=estimate.contradicted,
                **({"channels": estimate.channels} if save_channels else {}),
            )
        seconds = (time.perf_counter() - started) / trials
        version = {"format_version": runs.FORMAT_VERSION}
        spool.write_npz(folder / "estimate.npz", version)
        summary = {
            **version,
            **summarise(rows),
            "seconds_per_trial": seconds,
            **decoder.statistics(),
            **setup.environment(),
            "config": config,
        }
        write_json(folder / "summary.json", summary)
        if matlab:
            spool.write_mat(folder / "estimate.mat", version)
    return summary
