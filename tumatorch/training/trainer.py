"""Lightning's Trainer, set up to keep a run's files, stop it and resume it."""

import contextlib
import logging
import multiprocessing
import os
import re
import signal
import threading
import time
import warnings
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch
from lightning.pytorch.callbacks import ModelCheckpoint, ProgressBar, TQDMProgressBar
from lightning.pytorch.loggers import Logger, TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import SIGTERMException
from lightning.pytorch.utilities.warnings import PossibleUserWarning

from tumatorch._precision import full_precision
from tumatorch.decoders import checkpoints
from tumatorch.errors import ConfigError, ResourceError, TrainingError
from tumatorch.io.files import replacing, write_table
from tumatorch.training.config import TrainerConfig
from tumatorch.training.data import BlockData
from tumatorch.training.module import DecoderTraining

History = list[dict[str, float]]
CODEBOOK_FILE = "codebook.npy"


class Keeper(lightning.Callback):
    """After each validation: writes the metrics, keeps the best decoder, and decides to stop.

    The untrained decoder is the first candidate, so ``best.ckpt`` never validates worse than it.
    """

    def __init__(self, folder: Path, settings: TrainerConfig, monitor: str) -> None:
        self.folder, self.settings, self.monitor = folder, settings, monitor
        self.threads = torch.get_num_threads()
        self.loggers = _listed("logger", settings.logger, Logger)
        self.callbacks = _listed("callbacks", settings.callbacks, lightning.Callback)
        self.started = self.latest = time.time()

    def setup(
        self, trainer: lightning.Trainer, module: lightning.LightningModule, stage: str
    ) -> None:
        if (
            trainer.world_size > 1
        ):  # A spawned process inherits none of this, and ends with the fit.
            _silence()
            torch.set_num_threads(max(1, self.threads // trainer.world_size))
            self.precision = contextlib.ExitStack()
            self.precision.enter_context(full_precision(trainer.strategy.root_device))

    def best(self, history: History) -> int:
        return min(range(len(history)), key=lambda epoch: history[epoch][self.monitor])

    def is_stale(self, history: History) -> bool:
        return len(history) - 1 - self.best(history) >= self.settings.patience

    def on_validation_end(
        self, trainer: lightning.Trainer, module: lightning.LightningModule
    ) -> None:
        assert isinstance(module, DecoderTraining)
        history, now = module.history, time.time()
        if trainer.is_global_zero:
            if self.best(history) == len(history) - 1:
                checkpoints.save_decoder(module.decoder, self.folder / "best.ckpt")
                if module.codebook is not None:
                    with replacing(self.folder / CODEBOOK_FILE) as path, path.open("wb") as file:
                        np.save(file, module.codebook().detach().cpu().numpy())
            if trainer.sanity_checking:
                checkpoints.save_decoder(module.decoder, self.folder / "last.ckpt")
            columns = dict.fromkeys(("epoch", "train_loss"))
            write_table(self.folder / "metrics.csv", [columns | row for row in history])
            for logger in trainer.loggers:
                logger.log_metrics(history[-1], len(history) - 1)
        next_ends = 2 * now - self.latest - self.started
        self.latest = now
        stop = self.is_stale(history) or next_ends > 60 * self.settings.max_minutes
        if not trainer.sanity_checking:
            trainer.should_stop |= trainer.strategy.reduce_boolean_decision(stop, all=False)


class _Termination(lightning.Callback):
    """Takes SIGTERM back from Lightning where stopping on it would break a requeue or hang.

    Slurm sends SIGTERM as it preempts or requeues a job. submitit ignores it and waits for a
    signal of its own, since a job that ends by itself is never started again.
    """

    def __init__(self) -> None:
        handler = signal.getsignal(signal.SIGTERM)
        self.under_submitit = getattr(handler, "__module__", "").startswith("submitit.")

    def on_train_start(
        self, trainer: lightning.Trainer, pl_module: lightning.LightningModule
    ) -> None:
        if threading.current_thread() is not threading.main_thread():
            return
        if self.under_submitit:
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
        elif trainer.world_size > 1:  # It would exit with status 0, and be waited for without end.
            signal.signal(signal.SIGTERM, signal.SIG_DFL)

    on_sanity_check_start = on_train_start


class _AtomicCheckpoints(TorchCheckpointIO):
    """Lightning's own writes go by the temporary folder, which on a cluster is another disk."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        checkpoints.write(checkpoint, Path(path))


def run(
    module: DecoderTraining, data: BlockData, keeper: Keeper, *, resume: bool, progress: bool
) -> None:
    """Fit, and fail with a plain message however the fit ends early."""
    device = module.decoder.anchor.device
    if multiprocessing.get_start_method(allow_none=True) == "loky":  # DDP's children lack joblib's.
        multiprocessing.set_start_method("spawn", force=True)
    with warnings.catch_warnings(), full_precision(device):
        _silence()
        trainer = _build(device, keeper, progress, fresh=not resume)
        try:
            last = keeper.folder / "last.ckpt" if resume else None
            trainer.fit(module, datamodule=data, ckpt_path=last, weights_only=True)
        except SIGTERMException:  # Left alone, it would exit with status 0.
            raise TrainingError("Training was terminated. Repeat the command to resume.") from None
        except SystemExit as stop:
            if isinstance(stop.__context__, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            raise  # A launcher reads from the status that its job is to be requeued.
        except torch.multiprocessing.ProcessExitedException as error:
            raise TrainingError(
                f"Training was terminated: {error}. Repeat the command to resume."
            ) from error
        except torch.multiprocessing.ProcessRaisedException as error:
            if ours := re.search(r"^tumatorch\.errors\.\w+: (.*)", str(error), re.MULTILINE):
                raise TrainingError(ours[1]) from error
            if system := re.search(r"^OSError: \[Errno (\d+)\]", str(error), re.MULTILINE):
                number = int(system[1])
                raise OSError(number, os.strerror(number), str(keeper.folder)) from error
            raise
        finally:
            # Left running, they would write on in a folder that is no longer locked.
            for process in getattr(trainer.strategy.launcher, "procs", ()):
                process.kill()


def _build(
    device: torch.device, keeper: Keeper, progress: bool, *, fresh: bool
) -> lightning.Trainer:
    settings = keeper.settings
    devices: Any = settings.devices
    if device.type == "cuda":
        devices = [(device.index or 0) + offset for offset in range(settings.devices)]
        if devices[-1] >= torch.cuda.device_count():
            raise ResourceError(
                f"trainer.devices={settings.devices} is more CUDA devices than there are. Lower it."
            )
    # Spawned, since relaunching the command line would rerun a whole sweep in each process.
    ddp = DDPStrategy(start_method="spawn", find_unused_parameters=True)
    last = ModelCheckpoint(
        keeper.folder, "last", enable_version_counter=False, save_on_train_epoch_end=True
    )
    board = TensorBoardLogger(
        keeper.folder, name="tensorboard", version="", default_hp_metric=False
    )
    own_bar = any(isinstance(callback, ProgressBar) for callback in keeper.callbacks)
    bars = [TQDMProgressBar()] if progress and not own_bar else []
    return lightning.Trainer(
        accelerator=device.type,
        devices=devices,
        strategy=ddp if settings.devices > 1 else "auto",
        plugins=[LightningEnvironment(), _AtomicCheckpoints()],
        logger=[board, *keeper.loggers],
        callbacks=[_Termination(), keeper, last, *keeper.callbacks, *bars],
        max_epochs=settings.max_epochs,
        num_sanity_val_steps=-1 if fresh else 0,  # This validates the untrained decoder.
        use_distributed_sampler=False,
        reload_dataloaders_every_n_epochs=1,
        gradient_clip_val=1.0,
        inference_mode=False,
        enable_progress_bar=progress or own_bar,
        enable_model_summary=False,
        default_root_dir=keeper.folder,
    )


def _listed(key: str, given: Any, kind: type) -> list[Any]:
    listed = [] if given is None else given if isinstance(given, list) else [given]
    for one in listed:
        if not isinstance(one, kind):
            raise ConfigError(
                f"trainer.{key} holds {one!r}. Give the _target_ of a Lightning {kind.__name__}."
            )
    return listed


def _silence() -> None:
    """Turn off Lightning's banners, and its advice on loaders that does not apply here."""
    warnings.simplefilter("ignore", PossibleUserWarning)
    warnings.filterwarnings("ignore", "Checkpoint directory .* exists")
    warnings.filterwarnings("ignore", ".*LeafSpec")
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
