"""Writing captures and decoding them, a batch at a time."""

import json
import time
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

import tumatorch
from tumatorch._checks import require_integer
from tumatorch.evaluation.measures import as_rows, score, summarise
from tumatorch.evaluation.setup import Setup
from tumatorch.runs import folders
from tumatorch.runs.spool import Spool
from tumatorch.runs.trial_table import FLAGS
from tumatorch.system import captures

_INTERVAL_LEVEL = 0.9
# A DC offset may show only in what several blocks share.
_BLOCKS_TO_COMPARE = 8
_STORED_FIELDS = ("type", "multiplicities", "posterior", "users", "active_messages", *FLAGS)


class Extras(NamedTuple):
    """Whether a decoding also writes the channels, and a ``.mat`` beside its ``.npz``."""

    channels: bool
    matlab: bool


def write_capture(setup: Setup, trials: int, folder: Path, save_truth: bool = True) -> Path:
    """Simulate the same blocks that ``evaluate`` would, into ``capture.npz``."""
    require_integer("trials", trials, 1)
    size, path = setup.plan_batch(decoding=False), folder / "capture.npz"
    config = setup.config() | {"decoder": {"uplink": setup.decoder.uplink}}
    claim = folders.claim(folder, "simulate", config | {"trials": trials, "save_truth": save_truth})
    simulator = setup.build_simulator()
    whole: dict[str, Any] = {
        "format_version": captures.FORMAT_VERSION,
        "scenario": json.dumps(setup.scenario.to_dict() | {"codebook": setup.scenario.ensemble}),
    }
    if "names" in config:
        whole["names"] = json.dumps(config["names"])
    if simulator.codebook is not None:
        whole["codebook"] = simulator.codebook.matrix[0].cpu().numpy()

    def simulated(batch: list[int]) -> dict[str, Tensor]:
        blocks = simulator(batch, setup.seed)
        arrays = {"received": blocks.received}
        if save_truth:
            arrays["multiplicities"] = blocks.multiplicities
        if simulator.codebook is None:
            arrays["codebook"] = blocks.codebook.matrix
        return arrays

    with claim, Spool(folder, "simulate") as spool:
        if not zipfile.is_zipfile(path):
            spool.fill(simulated, trials, size, setup.keys_to_lower, setup.progress)
            spool.write_npz(path, whole)
    return path


def decode_capture(
    setup: Setup, capture: captures.Capture, trials: int, folder: Path, asked: Extras
) -> dict[str, Any]:
    """Decode the first ``trials`` into ``estimate.npz``, and score them if there is truth."""
    require_integer("trials", trials, 1)
    size, trials = setup.plan_batch(least=_BLOCKS_TO_COMPARE), min(trials, capture.trials)
    config = setup.config() | {"input": capture.fingerprint(), "trials": trials}
    claim = folders.claim(folder, "decode", config)
    decoder = setup.build_decoder(capture.sample_positions())

    def decoded(batch: list[int]) -> dict[str, Tensor]:
        some = slice(batch[0], batch[-1] + 1)
        estimate = decoder(*capture.signals(some, setup.dtype, setup.device))
        truth = capture.truth(some)
        scores = score(batch, estimate, None if truth is None else truth.to(setup.device))
        names = (*_STORED_FIELDS, "channels") if extras.channels else _STORED_FIELDS
        arrays = {name: getattr(estimate, name) for name in names}
        arrays["type_low"], arrays["type_high"] = estimate.credible_interval(_INTERVAL_LEVEL)
        arrays["expected_tv"] = estimate.expected_tv()
        return arrays | {f"_{name}": column.cpu().double() for name, column in scores.items()}

    with claim, torch.no_grad():
        # A repeat keeps whatever more an earlier run wrote.
        earlier, had = _earlier_decoding(folder)
        extras = Extras(asked.channels or had.channels, asked.matlab or had.matlab)
        with Spool(folder, "decode", extras.channels) as spool:
            if earlier and extras == had:
                return earlier | {"resumed_trials": trials}
            setup.fit(decoder, folder)
            resumed, started = spool.trials, time.perf_counter()
            spool.fill(decoded, trials, size, setup.keys_to_lower, setup.progress)
            seconds, computed = time.perf_counter() - started, trials - resumed
            version = {"format_version": folders.FORMAT_VERSION}
            results = {
                **summarise(as_rows(spool.unwritten())),
                "resumed_trials": resumed,
                "seconds_per_trial": seconds / computed if computed else None,
                **decoder.statistics(),
            }
            spool.write_npz(folder / "estimate.npz", version)
            summary = setup.write_summary(folder, results, config)
            if extras.matlab:
                spool.write_mat(folder / "estimate.mat", version)
    return summary


def _earlier_decoding(folder: Path) -> tuple[dict[str, Any] | None, Extras]:
    """Its summary if this version finished it, and what more it wrote."""
    summary, names = {}, []
    if zipfile.is_zipfile(folder / "estimate.npz"):
        with zipfile.ZipFile(folder / "estimate.npz") as archive:
            names = archive.namelist()
    if names and not (folder / folders.SPOOLS["decode"]).exists():
        summary = folders.read_record(folder / "summary.json")
    ours = "resumed_trials" in summary and summary["versions"]["tumatorch"] == tumatorch.__version__
    had = Extras("channels.npy" in names, (folder / "estimate.mat").exists())
    return summary if ours else None, had
