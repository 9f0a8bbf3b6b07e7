"""``tumatorch convert``: a user's files as they were read, in the formats that the manual gives."""

import json
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tumatorch.cli.settings import Job
from tumatorch.devices import CPU
from tumatorch.errors import ConfigError, DataError
from tumatorch.io.features import LAYER_SUFFIXES
from tumatorch.io.files import replacing, write_table
from tumatorch.io.gain_map import GainMap
from tumatorch.io.joining import join
from tumatorch.io.map_files import as_gain_map
from tumatorch.io.places import Places
from tumatorch.runs import folders
from tumatorch.runs.spool import Spool
from tumatorch.system.captures import FORMAT_VERSION

# As `input`, these are taken for what they nearly always hold. A capture is never one of them.
_KEYS_BY_SUFFIX = dict.fromkeys((".tif", ".tiff", ".nc"), "gain_map") | dict.fromkeys(
    (*(x for x in LAYER_SUFFIXES if x != ".zip"), ".geojson", ".xlsx", ".csv"), "sites"
)


def convert(job: Job) -> None:
    job = _with_input_in_its_key(job)
    source, map_source = job.config["input"], job.config["scenario"]["gain_map"]
    if not (source or map_source or job.tables or job.codebook):
        raise ConfigError(
            "There is nothing to convert. Give a capture as input=FILE, or give scenario.sites, "
            "scenario.zones, scenario.gain_map or scenario.codebook."
        )
    gain_map = None if map_source is None else as_gain_map(map_source)
    sites, zones, gain_map = join(job.tables.get("sites"), job.tables.get("zones"), gain_map)
    with folders.locked(job.folder):
        for name in (name for name in folders.OUTPUTS["convert"] if (job.folder / name).exists()):
            raise DataError(f"{job.folder} already holds {name}. Set out= to a new folder.")
        if source:
            print(_capture(job))
        elif job.codebook:
            with (
                replacing(path := job.folder / "codebook.npy") as scratch,
                scratch.open("wb") as file,
            ):
                np.save(file, matrix := job.codebook.matrix.numpy())
            print(f"Wrote {path}: {matrix.shape[1]} codewords of {len(matrix)} symbols.")
        for line in _layout(sites, zones, gain_map, job.folder):
            print(line)


def _with_input_in_its_key(job: Job) -> Job:
    source, scenario = job.config["input"], job.config["scenario"]
    key = _KEYS_BY_SUFFIX.get(Path(source).suffix.lower()) if source else None
    if key is None or scenario[key] is not None or job.codebook:
        return job
    print(f"Reading {source} as scenario.{key}. Give it under another key if it is something else.")
    return replace(job, config=job.config | {"input": None, "scenario": scenario | {key: source}})


def _capture(job: Job) -> str:
    with job.capture() as capture, Spool(job.folder, "convert", capture.fingerprint()) as spool:
        setup, path = job.setup(capture), job.folder / "capture.npz"
        scenario, is_shared = setup.scenario, capture.shapes["codebook"][0] == 1
        keys = scenario.to_dict() | {"codebook": scenario.ensemble}
        whole: dict[str, Any] = {"format_version": FORMAT_VERSION, "scenario": json.dumps(keys)}
        whole |= {} if capture.is_simulated else {"converted": True}
        whole |= {"names": json.dumps(setup.inputs["names"])} if "names" in setup.inputs else {}
        if (positions := capture.sample_positions()) is not None:
            whole["sample_positions"] = positions.numpy()
        if is_shared and not capture.has_payloads:
            whole["codebook"] = capture.signals(slice(1), setup.dtype, CPU)[1].matrix[0].numpy()

        def read(batch: list[int]) -> dict[str, Tensor]:
            blocks = capture.blocks(slice(batch[0], batch[-1] + 1), setup.dtype, CPU)
            arrays = {name: x for name, x in vars(blocks).items() if torch.is_tensor(x)}
            return arrays if is_shared else arrays | {"codebook": blocks.codebook.matrix}

        trials = min(job.trials(capture.trials), capture.trials)
        spool.fill(read, trials, setup.plan_batch(decoding=False), setup.progress)
        spool.write_npz(path, whole)
        sizes = "{} blocks of {} symbols at {} antennas".format(
            trials, *capture.shapes["received"][1:]
        )
        return "\n  ".join([f"Wrote {path}: {sizes}.", *capture.readings()])


def _layout(
    sites: Places | None, zones: Places | None, gain_map: GainMap | None, folder: Path
) -> Iterator[str]:
    """Write each that was given, and describe it."""

    def written(name: str, what: str, points: Any, system: str | None) -> str:
        width, height = np.ptp(np.array(points)[:, :2], axis=0)
        frame = f", in {system[:40]}" if system else ""
        return f"Wrote {folder / name}: {what} over {width:.1f} m by {height:.1f} m{frame}."

    def coordinates(point: Any) -> dict[str, float]:
        return dict(zip("xyz", point, strict=False))

    if sites:
        rows = (
            ({"name": sites.names[i]} if sites.names else {})
            | coordinates(site)
            | {
                heading: column[i]
                for heading, column in sites.columns.items()
                if heading not in ("x", "y", "z", "name")
            }
            for i, site in enumerate(sites)
        )
        write_table(folder / "sites.csv", list(rows), digits=17)
        yield written("sites.csv", f"{len(sites)} sites", sites, sites.system)
    if zones:
        named = zip(zones.names or range(len(zones)), zones, strict=True)
        corners = [{"zone": name} | coordinates(corner) for name, zone in named for corner in zone]
        write_table(folder / "zones.csv", corners, digits=17)
        yield written("zones.csv", f"{len(zones)} zones", np.concatenate(zones), zones.system)
    if gain_map:
        name = "survey.csv" if gain_map.is_survey else "map.npz"
        _write_map(gain_map, folder / name)
        what = "gains of {1} sites at {0} places".format(*gain_map.gains.shape)
        yield written(name, what, gain_map.positions, gain_map.system)


def _write_map(gain_map: GainMap, path: Path) -> None:
    if gain_map.is_survey:  # Only a table keeps its blanks, and its times mark it as a survey.
        names = ["x", "y", *(gain_map.names or (f"site{i}" for i in range(len(gain_map.gains.T))))]
        lines = np.column_stack([gain_map.positions, gain_map.readings]).tolist()
        rows = [
            {k: None if np.isnan(x) else x for k, x in zip(names, line, strict=True)}
            for line in lines
        ]
        write_table(path, [{"date": "unknown"} | row for row in rows], digits=17)
        return
    arrays: dict[str, Any] = {"positions": gain_map.positions, "gains": gain_map.gains}
    arrays |= {"sites": gain_map.sites} if gain_map.sites else {}
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez(file, **arrays)
