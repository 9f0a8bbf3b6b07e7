"""Works out what a folder holds, and draws all of it."""

import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tumatorch.decoders.checkpoints import Checkpoint
from tumatorch.errors import DataError
from tumatorch.evaluation import tables
from tumatorch.io.files import read_whole, require_version
from tumatorch.plots import learning
from tumatorch.plots.drawing import Album
from tumatorch.plots.gains import plot_ground, plot_likelihood
from tumatorch.plots.measures import plot_paired, plot_roc, plot_targets
from tumatorch.plots.results import plot_layers, plot_topology, plot_trace
from tumatorch.plots.tv import plot_nmse, plot_tv
from tumatorch.runs import folders
from tumatorch.system.scenario import stored_layout


def plot_folder(source: Path, folder: Path) -> tuple[list[Path], list[str]]:
    """Draw ``source`` into ``folder``. Returns the files written, and what was missing."""
    if not source.is_dir():
        raise DataError(f"input={source} is not a folder. Give the out= of a run or a sweep.")
    claims = folders.read_claims(source)
    album = Album(folder)
    if "train" in claims:
        _training(source, claims["train"], album)
    if "predict" in claims and (summary := folders.read_record(source / "summary.json")):
        noise = np.array(summary["tau_by_access_point"]) / summary["noise_variance"]
        plot_layers(noise, {}, "predicted", album)
    for job in sorted(path.parent for path in source.glob(f"*/{folders.RUN_FILE}")):
        if training := folders.read_claims(job).get("train"):
            _training(job, training, replace(album, folder=folder / job.name))
    results = tables.collect(source)
    if results.points:
        album.written.extend(results.write(folder))
        for plot in (plot_tv, plot_paired, plot_nmse, plot_roc, plot_targets):
            plot(results, album)
        album.gaps.extend(results.gaps)
    config = claims.get("evaluate") or next(iter(claims.values()), {})
    names, trace = config.get("names", {}), None
    if claims and (results.points or "evaluate" not in claims):
        traced = "evaluate" in claims
        trace = _read_trace(source / "trace.npz", album) if traced else _located(source)
        plot_topology(stored_layout(config["scenario"]), names, trace, album)
        if traced and trace:
            plot_trace(trace, album)
    if not album.written:
        found = " ".join(results.gaps[:2]) or "Give the out= of evaluate, train or predict."
        raise DataError(
            f"{source} has no results to plot: no run beneath it has a trials.csv and a "
            f"summary.json. {found}"
        )
    if claims:
        # The shadowing keys that go with a real capture are statistics, and name no field.
        simulated = bool(config.get("simulated", set(claims) != {"decode"}))
        plot_ground(config["scenario"], names, simulated, trace, album)
        if (path := source / folders.FITTED_FILE).exists() and "train" not in claims:
            plot_likelihood(Checkpoint.read(path), simulated, album)
    return album.written, album.gaps


def _read_trace(path: Path, album: Album) -> dict[str, Any] | None:
    if (trace := read_whole(path)) is None:
        album.gaps.append(
            f"{path} is missing or damaged, so users, types and layers are not drawn. Repeat "
            "the run with trace_trials=1."
        )
        return None
    require_version(path, int(trace["format_version"]), folders.FORMAT_VERSION)
    return trace


def _located(source: Path) -> dict[str, Any]:
    """The users that ``decode`` placed, if it did."""
    if not zipfile.is_zipfile(path := source / "estimate.npz"):
        return {}
    with np.load(path) as file:
        return {name: file[name] for name in file if name == "located_positions"}


def _training(source: Path, config: dict[str, Any], album: Album) -> None:
    metrics, best = source / "metrics.csv", source / "best.ckpt"
    missing = [path for path in (metrics, best) if not path.exists()]
    album.gaps.extend(f"{path} is missing. Repeat the training's command." for path in missing)
    if metrics.exists():
        learning.plot_curves(metrics, album)
    if best.exists():
        learning.plot_prior(best, config.get("names", {}), config["simulated"], album)
