"""Everything that a run is made from, and the batch size that fits it in memory."""

import contextlib
import math
import platform
import sys
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import tumatorch
from tumatorch._checks import require_integer, require_number
from tumatorch.decoders import memory
from tumatorch.decoders.base import Decoder
from tumatorch.decoders.build import assemble
from tumatorch.decoders.checkpoints import Checkpoint, save_decoder
from tumatorch.decoders.config import DecoderConfig
from tumatorch.decoders.multisource import MultisourceDecoder
from tumatorch.devices import CPU, GIB, gpu_model
from tumatorch.errors import CheckpointError, warn
from tumatorch.runs.batches import Batcher
from tumatorch.runs.folders import FITTED_FILE, write_record
from tumatorch.system.scenario import Scenario
from tumatorch.system.simulator import Simulator, signal_bytes
from tumatorch.system.sizes import keys_to_lower
from tumatorch.training.neural.classifier import ClassifierFit, needs_fit

# Past either of these, a job may take many seconds to reach its progress bar.
_LARGE_BYTES, _MANY_USERS = GIB / 2, 2000


@dataclass(frozen=True)
class Setup:
    """A scenario, a decoder and where to run them.

    Attributes:
        batch_size: Trials at once; chosen from the memory if absent.
        memory_gib: The most memory to plan for; all that is free if absent.
        compile: Compile the decoder's layers.
        progress: Show bars, and say of a large job that it has begun.
        inputs: The names and digests of files, and the settings of modules.
        scenario_name: The preset or file that the scenario started from.
    """

    scenario: Scenario
    decoder: DecoderConfig
    seed: int = 0
    device: torch.device = CPU
    dtype: torch.dtype = torch.float32
    checkpoint: Checkpoint | None = None
    batch_size: int | None = None
    memory_gib: float | None = None
    compile: bool = False
    progress: bool = False
    inputs: dict[str, Any] = field(default_factory=dict)
    scenario_name: str = "published"

    def __post_init__(self) -> None:
        object.__setattr__(self, "decoder", self.decoder.suited_to(self.scenario))
        require_integer("seed", self.seed, 0)
        if self.batch_size is not None:
            require_integer("batch_size", self.batch_size, 1)
        if self.memory_gib is not None:
            require_number("memory_gib", self.memory_gib, 0, 1e6)

    @property
    def memory_budget(self) -> float:
        return math.inf if self.memory_gib is None else self.memory_gib * GIB

    def config(self) -> dict[str, Any]:
        """All that decides the results, as plain values."""
        # A codebook's file is among the inputs, by its digest, so that it may move.
        scenario = self.scenario.to_dict() | {"codebook": self.scenario.ensemble}
        return {
            "scenario": {"name": self.scenario_name, **scenario},
            "decoder": self.decoder.to_dict(),
            "seed": self.seed,
            "precision": 8 * self.dtype.itemsize,
            "device": self.device.type,
            **self.inputs,
        }

    def write_summary(
        self, folder: Path, results: dict[str, Any], config: dict[str, Any]
    ) -> dict[str, Any]:
        """Write and return ``summary.json``: the results, where they were computed, and of what."""
        environment = {
            "versions": {
                "tumatorch": tumatorch.__version__,
                "torch": str(torch.__version__),
                "numpy": np.__version__,
                "python": platform.python_version(),
            },
            "device": str(self.device),
            "hardware": gpu_model(self.device) or platform.machine(),
            "threads": torch.get_num_threads(),
        }
        return write_record(folder / "summary.json", results | environment | {"config": config})

    def build_decoder(self, sample_positions: Tensor | None = None) -> Decoder:
        """A new decoder on the device. The first is the one that the memory was planned on."""
        decoder: Decoder | None = vars(self).pop("_planned", None)
        if decoder is None or sample_positions is not None:
            decoder = self._assembled(sample_positions)
        decoder = decoder.to(self.device).eval()
        if self.compile and isinstance(decoder, MultisourceDecoder):
            decoder.compile()
        elif self.compile:
            warn(f"compile has no effect on decoder={self.decoder.name}.")
        return decoder

    def fit(self, decoder: Decoder, folder: Path) -> None:
        """Fit a decoder that needs it. ``folder`` keeps the result for a run that resumes."""
        if not needs_fit(decoder):
            return
        if (path := folder / FITTED_FILE).exists():
            with contextlib.suppress(CheckpointError):  # A damaged one is only fitted again.
                Checkpoint.read(path).restore(decoder)
                return
        ClassifierFit(decoder).fit(progress=self.progress)
        save_decoder(decoder, path)

    def build_simulator(self) -> Simulator:
        uplink = self.decoder.uplink
        return Simulator(self.scenario, uplink=uplink, device=self.device, dtype=self.dtype)

    def memory(self, *, decoding: bool = True) -> tuple[int, int]:
        """Estimated bytes for a run whatever its batch, and for each trial of a batch."""
        decoder = self._planned if decoding else None
        return batch_bytes(self.scenario, self.dtype, self.device, decoder)

    @property
    def keys_to_lower(self) -> str:
        """Those most to blame if one trial does not fit in memory."""
        sizes = ("samples", "fine_samples", "max_multiplicity", "reach")
        return keys_to_lower(self.scenario, **{key: getattr(self.decoder, key) for key in sizes})

    def plan_batch(self, *, decoding: bool = True, least: int = 1) -> Batcher:
        """Batches that fit, of ``least`` trials if there is room. Raises if not even one fits."""
        limits = (self.device, self.keys_to_lower, self.batch_size, self.memory_budget, least)
        Batcher.planned(self.memory(decoding=False), *limits)  # It refuses before any building.
        need, users = self.memory(decoding=decoding), sum(self.scenario.users_by_zone)
        batch = Batcher.planned(need, *limits)
        if self.progress and (sum(need) > _LARGE_BYTES or users > _MANY_USERS):
            sites, gib = self.scenario.site_count, sum(need) / GIB
            size = f"{users} users, {sites} access points, about {gib:.2g} GiB"
            print(f"Preparing a large job, which may take long: {size}.", file=sys.stderr)
        return batch

    @cached_property
    def _planned(self) -> Decoder:
        return self._assembled(None)

    def _assembled(self, sample_positions: Tensor | None) -> Decoder:
        build = self.checkpoint.build if self.checkpoint else assemble
        with torch.random.fork_rng(devices=[]):  # A user's module may start from random weights.
            torch.default_generator.manual_seed(self.decoder.seed)
            return build(self.scenario, self.decoder, self.dtype, sample_positions)


def batch_bytes(
    scenario: Scenario,
    dtype: torch.dtype,
    device: torch.device,
    decoder: Decoder | None,
    fresh_codebook: bool = True,
) -> tuple[int, int]:
    each = signal_bytes(scenario, dtype, fresh_codebook=fresh_codebook)
    if decoder is None:
        return 0, each
    return memory.fixed_bytes(decoder, device), each + decoder.trial_bytes(device)
