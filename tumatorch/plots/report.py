"""Works out what a folder holds, and draws all of it."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from tumatorch.decoders.checkpoints import Checkpoint
from tumatorch.errors import DataError
from tumatorch.evaluation import tables
from tumatorch.io.files import read_json, require_version
from tumatorch.plots import learning
from tumatorch.plots.gains import plot_ground, plot_likelihood
from tumatorch.plots.results import plot_layers, plot_topology, plot_type
from tumatorch.plots.tv import plot_tv
from tumatorch.runs import folders
from tumatorch.system.scenario import stored_layout


def plot_folder(source: Path, folder: Path) -> tuple[list[Path], list[str]]:
    """Draw ``source`` into ``folder``. Returns the files written, and what was missing."""
    if not source.is_dir():
        raise DataError(f"input={source} is not a folder. Give the out= of a run or a sweep.")
    claims = folders.read_claims(source)
    written: list[Path] = []
    gaps = []
    if "train" in claims:
        gaps += _training(source, claims["train"], folder, written)
    if "predict" in claims and (source / "summary.json").exists():
        summary = read_json(source / "summary.json", folders.FORMAT_VERSION)
        noise = np.array(summary["tau_by_access_point"]) / summary["noise_variance"]
        plot_layers(noise, None, "predicted", folder, written)
    for job in sorted(path.parent for path in source.glob(f"*/{folders.RUN_FILE}")):
        if training := folders.read_claims(job).get("train"):
            gaps += _training(job, training, folder / job.name, written)
    results = tables.collect(source)
    if results.points:
        results.write(folder)
        written += [
            path for name in ("table.csv", "paired.csv") if (path := folder / name).exists()
        ]
        plot_tv(results, folder, written)
        gaps += results.gaps
    if "evaluate" in claims and results.points:
        gaps += _trace(source, claims["evaluate"], folder, written)
    elif claims and "evaluate" not in claims:
        config = next(iter(claims.values()))
        plot_topology(
            stored_layout(config["scenario"]), config.get("names", {}), None, folder, written
        )
    if written:
        gaps += _channel(source, claims, folder, written)
    if not written:
        found = " ".join(results.gaps[:2]) or "Give the out= of evaluate, train or predict."
        raise DataError(
            f"{source} has no results to plot: no run beneath it has a trials.csv and a "
            f"summary.json. {found}"
        )
    return written, gaps


def _channel(source: Path, claims: dict[str, Any], folder: Path, written: list[Path]) -> list[str]:
    """The gains of a single run, and the decoder that it fitted."""
    if not claims:
        return []
    config = next(iter(claims.values()))
    # The shadowing keys that go with a real capture are statistics, and name no field.
    simulated = bool(config.get("simulated", set(claims) != {"decode"}))
    gaps = plot_ground(config["scenario"], config.get("names", {}), simulated, folder, written)
    if (path := source / folders.FITTED_FILE).exists() and "train" not in claims:
        gaps += plot_likelihood(Checkpoint.read(path), simulated, folder, written)
    return gaps


def _trace(source: Path, config: dict[str, Any], folder: Path, written: list[Path]) -> list[str]:
    scenario, names = stored_layout(config["scenario"]), config.get("names", {})
    path = source / "trace.npz"
    try:
        with np.load(path) as file:
            trace = dict(file)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        plot_topology(scenario, names, None, folder, written)
        return [
            f"{path} is missing or damaged, so users, types and layers are not drawn. Remove it, "
            "and repeat the run with trace_trials=1."
        ]
    require_version(path, int(trace["format_version"]), folders.FORMAT_VERSION)
    plot_topology(scenario, names, trace, folder, written)
    plot_type(trace, folder, written)
    note = "trial 0" if len(trace["tv"]) == 1 else f"mean of {len(trace['tv'])} trials"
    plot_layers(
        trace["noise"].mean(0) / trace["noise_variance"], trace["tv"].mean(0), note, folder, written
    )
    return []


def _training(source: Path, config: dict[str, Any], folder: Path, written: list[Path]) -> list[str]:
    gaps = [
        f"{source / name} is missing. Repeat the training's command."
        for name in ("metrics.csv", "best.ckpt")
        if not (source / name).exists()
    ]
    if (source / "metrics.csv").exists():
        learning.plot_curves(source / "metrics.csv", folder, written)
    if (source / "best.ckpt").exists():
        gaps += learning.plot_prior(
            source / "best.ckpt", config.get("names", {}), config["simulated"], folder, written
        )
    return gaps
