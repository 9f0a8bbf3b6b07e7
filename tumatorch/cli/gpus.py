"""Spreads the jobs that a sweep runs side by side over this machine's GPUs."""

import contextlib
import itertools
import os
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import torch
from filelock import FileLock, Timeout
from omegaconf import DictConfig

from tumatorch.system.devices import cuda_status

_VISIBLE = "CUDA_VISIBLE_DEVICES"


@dataclass(frozen=True)
class GpuPool:
    """Seats on each GPU, held as locks, so that a job that dies frees its own.

    Attributes:
        folder: Holds the locks.
        visible: The sweep's own ``CUDA_VISIBLE_DEVICES``.
    """

    folder: Path
    visible: str | None

    @contextlib.contextmanager
    def seat(self, job: int) -> Iterator[str]:
        """The device that runs the fewest jobs. Among equals, the job's number chooses."""
        count = torch.cuda.device_count()
        for turn in itertools.count():
            gpu, row = (job + turn) % count, turn // count
            lock = FileLock(self.folder / f"{gpu}-{row}.lock", blocking=False)
            with contextlib.suppress(Timeout):
                lock.acquire()
                break
        try:
            yield f"cuda:{gpu}"
        finally:
            torch.cuda.empty_cache()  # This process's next job may sit elsewhere.
            lock.release()


@contextlib.contextmanager
def pool_for(config: DictConfig) -> Iterator[GpuPool | None]:
    """None where jobs run one by one, on a cluster, or were given ``gpus_per_node=0``."""
    launcher = config.hydra.launcher
    local = "n_jobs" in launcher or "LocalLauncher" in launcher._target_
    if not local or launcher.get("gpus_per_node") == 0:
        yield None
        return
    with tempfile.TemporaryDirectory(prefix="tumatorch-", ignore_cleanup_errors=True) as folder:
        yield GpuPool(Path(folder), os.environ.get(_VISIBLE))


@contextlib.contextmanager
def placed(config: DictConfig, pool: GpuPool | None, job: int) -> Iterator[None]:
    """Point ``config.device`` at one GPU while the job runs, unless the user chose."""
    # submitit's local launcher hides every GPU from its jobs, or shows them all the first.
    if pool is not None:
        os.environ.pop(_VISIBLE, None)
        os.environ.update({} if pool.visible is None else {_VISIBLE: pool.visible})
    open_choice = config.device in ("auto", "cuda") and config.trainer.devices == 1
    if pool is None or not open_choice or torch.cuda.device_count() < 2 or not cuda_status()[0]:
        yield
        return
    with pool.seat(job) as device:
        config.device = device
        yield
