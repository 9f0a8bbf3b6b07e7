"""Shares this machine's threads and GPUs between the jobs that a sweep runs side by side."""

import contextlib
import itertools
import os
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import psutil
import torch
from filelock import FileLock, Timeout
from omegaconf import DictConfig

from tumatorch.devices import cuda_status

_VISIBLE_GPUS = "CUDA_VISIBLE_DEVICES"


@dataclass(frozen=True)
class Share:
    """What each job of a sweep may use.

    Attributes:
        seats: Holds a lock for each job on a GPU, so that one that dies frees its own. There is
            none where jobs run one by one, on a cluster, or were given ``gpus_per_node=0``.
        visible: The sweep's own ``CUDA_VISIBLE_DEVICES``.
    """

    threads: int | None = None
    seats: Path | None = None
    visible: str | None = None

    @contextlib.contextmanager
    def taken(self, config: DictConfig, job: int) -> Iterator[None]:
        """Give ``config`` its threads and the GPU with the fewest jobs, unless the user chose."""
        if config.threads is None:
            config.threads = self.threads
        # submitit's local launcher hides every GPU from its jobs, or shows them all the first.
        if self.seats:
            os.environ.pop(_VISIBLE_GPUS, None)
            os.environ.update({} if self.visible is None else {_VISIBLE_GPUS: self.visible})
        open_choice = config.device in ("auto", "cuda") and config.trainer.devices == 1
        if not (self.seats and open_choice and torch.cuda.device_count() > 1 and cuda_status()[0]):
            yield
            return
        for turn in itertools.count():  # Among GPUs that are as busy, the job's number chooses.
            gpu, row = (job + turn) % torch.cuda.device_count(), turn // torch.cuda.device_count()
            with contextlib.suppress(Timeout):
                seat = FileLock(self.seats / f"{gpu}-{row}.lock").acquire(blocking=False)
                break
        config.device = f"cuda:{gpu}"
        with seat:
            try:
                yield
            finally:
                torch.cuda.empty_cache()  # This process's next job may sit elsewhere.


@contextlib.contextmanager
def shared(launcher: DictConfig, jobs: int) -> Iterator[Share]:
    """The share of each of ``jobs`` under this launcher."""
    if "n_jobs" not in launcher and "LocalLauncher" not in launcher._target_:
        yield Share(launcher.get("cpus_per_task"))
        return
    pinned = hasattr(psutil.Process, "cpu_affinity")
    cores = len(psutil.Process().cpu_affinity()) if pinned else os.cpu_count() or 1
    workers = launcher.get("n_jobs", jobs)
    at_once = min(jobs, workers if workers > 0 else cores + 1 + workers)
    with tempfile.TemporaryDirectory(prefix="tumatorch-", ignore_cleanup_errors=True) as folder:
        seats = None if launcher.get("gpus_per_node") == 0 else Path(folder)
        yield Share(max(1, cores // max(at_once, 1)), seats, os.environ.get(_VISIBLE_GPUS))
