"""Writing captures and decoding them, a batch at a time."""

import json
import os
import time
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

import tumatorch
from tumatorch._checks import require_choice, require_integer, require_known_keys
from tumatorch.decoders.inputs import check_signal_shapes
from tumatorch.decoders.payload import PayloadEstimate
from tumatorch.devices import resolve_device
from tumatorch.errors import ConfigError, DataError, warn
from tumatorch.evaluation.findings import Ledger
from tumatorch.evaluation.measures import as_rows, score, summarise
from tumatorch.evaluation.sequence import InOrder
from tumatorch.evaluation.setup import Setup
from tumatorch.io.files import replacing
from tumatorch.nn.estimate import Estimate
from tumatorch.runs import folders
from tumatorch.runs.spool import Spool
from tumatorch.system import captures
from tumatorch.system.blocks import Blocks
from tumatorch.system.payloads import PayloadCode, tally
from tumatorch.system.scenario import Scenario, stored_layout

_INTERVAL_LEVEL = 0.9
# A DC offset may show only in what several blocks share.
_BLOCKS_TO_COMPARE = 8
_STORED_FIELDS = ("type", "multiplicities", "posterior", "users", "active_messages")
_PAYLOADS_A_USER = 8
_ARRAY_KEYS = (
    *("received", "codebook", "multiplicities", "sample_positions"),
    *("axes", "codebook_axes", "trials_axis", "reversed"),
)


class Extras(NamedTuple):
    """Whether a decoding also writes the channels, and a ``.mat`` beside its ``.npz``."""

    channels: bool
    matlab: bool


def read_capture(
    path: str | os.PathLike[str],
    scenario: Scenario | None = None,
    *,
    uplink: str = "fading",
    device: torch.device | str = "cpu",
    dtype: torch.dtype = torch.float32,
    **keys: Any,
) -> Blocks:
    """A capture's blocks, as ``decode`` reads them, with their multiplicities if it has those.

    Args:
        path: A file of any format that ``decode`` takes.
        scenario: Its layout settles the axes, and its ``codebook``, if a file, stands in for the
            capture's own. A capture that ``simulate`` wrote needs none.
        uplink: ``fading``, or ``inverted`` for AMP-DA.
        device: Where the blocks are put, or ``auto``.
        dtype: ``torch.float32`` or ``torch.float64``; signals have the matching complex type.
        keys: Any ``arrays.`` key, such as ``received="rx"``.

    Examples:
        >>> import numpy as np
        >>> scenario = tt.Scenario(rows=1, cols=1, blocklength=64, messages=16, snr_db=0)
        >>> sent = tt.simulate(scenario, trials=3)
        >>> np.savez("capture.npz", Y=sent.received.numpy(), C=sent.codebook.matrix.numpy())
        >>> torch.equal(tt.read_capture("capture.npz", scenario).received, sent.received)
        True
    """
    require_known_keys("arrays", keys, _ARRAY_KEYS)
    require_choice("arrays.trials_axis", keys.get("trials_axis", "first"), ("first", "last"))
    require_choice("dtype", dtype, (torch.float32, torch.float64))
    if not isinstance(scenario, Scenario | None):
        raise ConfigError(f"scenario is a {type(scenario).__name__}. Give a tt.Scenario.")
    device, codebook = resolve_device(device), scenario.fixed_codebook if scenario else None
    is_long = bool(scenario and scenario.payload_bits)
    with captures.Capture(Path(path).expanduser(), codebook, keys, has_payloads=is_long) as capture:
        if scenario is None and capture.scenario is None:
            raise ConfigError(f"{path} holds no scenario. Give yours after the path.")
        layout = scenario or stored_layout(capture.scenario or {})
        if capture.has_payloads:
            capture.adopt(PayloadCode(layout))
        columns = layout.site_count * layout.antennas if uplink == "fading" else 1
        capture.fit(columns, layout.zone_count, layout.antennas, layout.subcarriers)
        check_signal_shapes(layout, uplink, capture.shapes["received"], capture.shapes["codebook"])
        capture.sizes(layout)
        return capture.blocks(slice(0, capture.trials), dtype, device)


def write_capture(setup: Setup, trials: int, folder: Path, save_truth: bool = True) -> Path:
    """Simulate the same blocks that ``evaluate`` would, into ``capture.npz``."""
    require_integer("trials", trials, 1)
    batcher, path = setup.plan_batch(decoding=False), folder / "capture.npz"
    config = setup.config() | {"decoder": {"uplink": setup.decoder.uplink}}
    claim = folders.claim(folder, "simulate", config | {"trials": trials, "save_truth": save_truth})
    simulator = setup.build_simulator()
    whole: dict[str, Any] = {
        "format_version": captures.FORMAT_VERSION,
        "scenario": json.dumps(setup.scenario.to_dict() | {"codebook": setup.scenario.ensemble}),
    }
    if "names" in config:
        whole["names"] = json.dumps(config["names"])
    if simulator.codebook is not None and not setup.scenario.payload_bits:
        whole["codebook"] = simulator.codebook.matrix[0].cpu().numpy()

    def simulated(batch: list[int]) -> dict[str, Tensor]:
        blocks = simulator(batch, setup.seed)
        arrays = {"received": blocks.received}
        if save_truth and setup.scenario.payload_bits:
            arrays |= {"payloads": blocks.payloads, "counts": blocks.counts}
        elif save_truth:
            arrays["multiplicities"] = blocks.multiplicities
        if simulator.codebook is None:
            arrays["codebook"] = blocks.codebook.matrix
        return arrays

    with claim, Spool(folder, "simulate") as spool:
        if not zipfile.is_zipfile(path):
            spool.fill(simulated, trials, batcher, setup.progress)
            spool.write_npz(path, whole)
    return path


def decode_capture(
    setup: Setup, capture: captures.Capture, trials: int, folder: Path, asked: Extras
) -> dict[str, Any]:
    """Decode the first ``trials`` into ``estimate.npz``, and score them if there is truth."""
    require_integer("trials", trials, 1)
    batcher, trials = setup.plan_batch(least=_BLOCKS_TO_COMPARE), min(trials, capture.trials)
    config = setup.config() | {"input": capture.fingerprint(), "trials": trials}
    claim = folders.claim(folder, "decode", config)
    decoder = setup.build_decoder(capture.sample_positions())

    def read(batch: list[int]) -> Blocks:
        return capture.blocks(slice(batch[0], batch[-1] + 1), setup.dtype, setup.device)

    kept_memory = folder / folders.SPOOLS["decode"] / folders.MEMORY_FILE
    in_order = InOrder(decoder, setup.scenario, read, kept_memory)
    batcher.run_length = in_order.run_length

    def decoded(batch: list[int]) -> dict[str, Tensor]:
        blocks, estimate = in_order(batch)
        scores = score(batch, estimate, blocks, ledger) | in_order.runs(batch)
        arrays = _arrays(estimate, setup.scenario, extras)
        return arrays | {f"_{name}": column.cpu().double() for name, column in scores.items()}

    with claim, torch.no_grad():
        # A repeat keeps whatever more an earlier run wrote.
        (earlier, had), ledger = _earlier_decoding(folder), Ledger(folder)
        extras = Extras(asked.channels or had.channels, asked.matlab or had.matlab)
        with Spool(folder, "decode", extras.channels) as spool:
            if earlier and extras == had:
                for finding in earlier["findings"]:
                    warn(finding["message"])
                return earlier | {"resumed_trials": trials}
            setup.fit(decoder, folder)
            resumed, started = spool.trials, time.perf_counter()
            spool.fill(decoded, trials, batcher, setup.progress)
            seconds, computed = time.perf_counter() - started, trials - resumed
            version = {"format_version": folders.FORMAT_VERSION}
            results = {
                **summarise(rows := as_rows(spool.unwritten())),
                "findings": ledger.warn(rows),
                "resumed_trials": resumed,
                "seconds_per_trial": seconds / computed if computed else None,
                **decoder.statistics(),
            }
            spool.write_npz(folder / "estimate.npz", version)
            if setup.scenario.payload_bits:
                _write_payloads(folder)
            summary = setup.write_summary(folder, results, config)
            if extras.matlab:
                spool.write_mat(folder / "estimate.mat", version)
    return summary


def _arrays(estimate: Estimate, scenario: Scenario, extras: Extras) -> dict[str, Tensor]:
    """What ``estimate.npz`` holds of a batch."""
    arrays = estimate.flags | {"flagged": estimate.flagged, "expected_tv": estimate.expected_tv()}
    if isinstance(estimate, PayloadEstimate):
        room = _PAYLOADS_A_USER * sum(scenario.users_by_zone)  # All trials must have one shape.
        if estimate.counts[:, room:].any():
            raise DataError(f"A block has over {room} payloads. Raise scenario.users.")
        spare = room - estimate.counts.shape[1]
        arrays |= {
            "payloads": pad(estimate.payloads, (0, 0, 0, spare)),
            "undecoded": estimate.undecoded,
        }
        return arrays | {"counts": pad(estimate.counts, (0, spare))}
    names = (*_STORED_FIELDS, "channels") if extras.channels else _STORED_FIELDS
    arrays |= {name: getattr(estimate, name) for name in names}
    if extras.channels and estimate.reach:
        arrays["channel_sites"] = estimate.reach.sites.expand(len(estimate.noise), -1, -1)
    arrays["type_low"], arrays["type_high"] = estimate.credible_interval(_INTERVAL_LEVEL)
    if estimate.located:
        arrays["located_positions"], arrays["located_messages"] = estimate.located
    return arrays


def _write_payloads(folder: Path) -> None:
    """``payloads.csv``. The prefix keeps a spreadsheet from taking a payload for a number."""
    with np.load(folder / "estimate.npz") as file:
        tallies = map(tally, *(torch.from_numpy(file[name]) for name in ("payloads", "counts")))
    lines = (
        f"{trial},0x{x.hex()},{n}\n"
        for trial, found in enumerate(tallies)
        for x, n in found.items()
    )
    with replacing(folder / "payloads.csv") as scratch:
        scratch.write_text("trial,payload,count\n" + "".join(lines), encoding="utf-8")


def _earlier_decoding(folder: Path) -> tuple[dict[str, Any] | None, Extras]:
    """Its summary if this version finished it, and what more it wrote."""
    summary, names = {}, []
    if zipfile.is_zipfile(folder / "estimate.npz"):
        with zipfile.ZipFile(folder / "estimate.npz") as archive:
            names = archive.namelist()
    if names and not (folder / folders.SPOOLS["decode"]).exists():
        summary = folders.read_record(folder / "summary.json")
    ours = "findings" in summary and summary["versions"]["tumatorch"] == tumatorch.__version__
    had = Extras("channels.npy" in names, (folder / "estimate.mat").exists())
    return summary if ours else None, had
