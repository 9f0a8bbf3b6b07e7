"""Writing captures and decoding them, a batch at a time."""

import json
import time
import zipfile
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import tumatorch
from tumatorch._checks import require_integer
from tumatorch.decoders.estimate import Estimate
from tumatorch.evaluation.setup import Setup
from tumatorch.evaluation.statistics import FLAGS, score, summarise
from tumatorch.io import captures
from tumatorch.runs import folders
from tumatorch.runs.spool import Spool
from tumatorch.runs.trial_table import Row

_INTERVAL_LEVEL = 0.9
# A DC offset may show only in what several blocks share.
_BLOCKS_TO_COMPARE = 8
_STORED_FIELDS = ("type", "multiplicities", "posterior", "users", "active_messages")


def write_capture(
    setup: Setup, trials: int, folder: Path, *, save_truth: bool = True, progress: bool = True
) -> Path:
    """Simulate the same blocks that ``evaluate`` would, into ``capture.npz``."""
    require_integer("trials", trials, 1)
    size, path = setup.plan_batch(decoding=False), folder / "capture.npz"
    config = setup.config() | {
        "decoder": {"uplink": setup.decoder.uplink},
        "trials": trials,
        "save_truth": save_truth,
    }
    claim = folders.claim(folder, "simulate", config)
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
            spool.fill(simulated, trials, size, setup.keys_to_lower, progress)
            spool.write_npz(path, whole)
    return path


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
    require_integer("trials", trials, 1)
    size, trials = setup.plan_batch(least=_BLOCKS_TO_COMPARE), min(trials, capture.trials)
    config = setup.config() | {"input": capture.fingerprint(), "trials": trials}
    claim = folders.claim(folder, "decode", config)
    decoder = setup.build_decoder(capture.sample_positions())

    def decoded(batch: list[int]) -> dict[str, Tensor]:
        some = slice(batch[0], batch[-1] + 1)
        estimate = decoder(*capture.signals(some, setup.dtype, setup.device))
        truth = capture.truth(some)
        rows = score(batch, estimate, None if truth is None else truth.to(setup.device))
        return _arrays(estimate, save_channels) | _as_columns(rows)

    with claim, torch.no_grad():
        # A repeat keeps whatever more an earlier run wrote.
        earlier, had_channels, had_matlab = _earlier_decoding(folder)
        save_channels, matlab = save_channels or had_channels, matlab or had_matlab
        with Spool(folder, "decode", save_channels) as spool:
            if earlier and (save_channels, matlab) == (had_channels, had_matlab):
                return earlier | {"resumed_trials": trials}
            setup.fit(decoder, folder, progress=progress)
            resumed, started = spool.trials, time.perf_counter()
            spool.fill(decoded, trials, size, setup.keys_to_lower, progress)
            seconds, computed = time.perf_counter() - started, trials - resumed
            version = {"format_version": folders.FORMAT_VERSION}
            results = {
                **summarise(_spooled_rows(spool)),
                "resumed_trials": resumed,
                "seconds_per_trial": seconds / computed if computed else None,
                **decoder.statistics(),
            }
            spool.write_npz(folder / "estimate.npz", version)
            summary = setup.write_summary(folder, results, config)
            if matlab:
                spool.write_mat(folder / "estimate.mat", version)
    return summary


def _earlier_decoding(folder: Path) -> tuple[dict[str, Any] | None, bool, bool]:
    """Its summary if this version finished it, and whether it has channels and a ``.mat``."""
    summary, names = {}, []
    if zipfile.is_zipfile(folder / "estimate.npz"):
        with zipfile.ZipFile(folder / "estimate.npz") as archive:
            names = archive.namelist()
    if names and not (folder / folders.SPOOLS["decode"]).exists():
        summary = folders.read_record(folder / "summary.json")
    ours = "resumed_trials" in summary and summary["versions"]["tumatorch"] == tumatorch.__version__
    return summary if ours else None, "channels.npy" in names, (folder / "estimate.mat").exists()


def _arrays(estimate: Estimate, save_channels: bool) -> dict[str, Tensor]:
    low, high = estimate.credible_interval(_INTERVAL_LEVEL)
    derived = {"type_low": low, "type_high": high, "expected_tv": estimate.expected_tv()}
    names = [*_STORED_FIELDS, *FLAGS, *(["channels"] if save_channels else [])]
    return {name: getattr(estimate, name) for name in names} | derived


def _as_columns(rows: list[Row]) -> dict[str, Tensor]:
    """The scores, as arrays that the spool keeps to itself."""
    return {
        f"_{key}": torch.tensor([row[key] for row in rows], dtype=torch.float64) for key in rows[0]
    }


def _spooled_rows(spool: Spool) -> list[Row]:
    columns = {name[1:]: spool.read(name).tolist() for name in spool.names if name[0] == "_"}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
