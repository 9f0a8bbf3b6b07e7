"""The one loop of epochs: Lightning's Trainer, set up to stop a training, keep it and resume it."""

import contextlib
import logging
import multiprocessing
import os
import re
import signal
import threading
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch
from lightning.pytorch.callbacks import Callback, Checkpoint, ProgressBar, TQDMProgressBar
from lightning.pytorch.loggers import Logger, TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import SIGTERMException
from lightning.pytorch.utilities.warnings import PossibleUserWarning

from tumatorch._precision import full_precision
from tumatorch.compat.weights import in_real_parts
from tumatorch.decoders import checkpoints
from tumatorch.decoders.base import Decoder
from tumatorch.errors import ConfigError, DataError, ResourceError, TrainingError, warn
from tumatorch.io.files import replacing, write_table
from tumatorch.nn import LAMPLayer, LearnedCodebook
from tumatorch.training.config import TrainerConfig

CODEBOOK_FILE = "codebook.npy"


class Training(lightning.LightningModule):
    """A way to train a decoder. A subclass learns in its steps, and records each validation.

    The decoder is validated before the first epoch too, so the best is never worse than the start.

    Attributes:
        history: One row for the untrained decoder, then one for each epoch. A key that starts
            with an underscore is no metric, and only serves the training itself.
        epoch_modes: What an epoch has entered, which is left however the training ends.
        show_steps: Whether Lightning's progress bar counts the steps.
    """

    show_steps = False

    def __init__(self, decoder: Decoder, settings: TrainerConfig) -> None:
        super().__init__()
        self.decoder, self.settings = decoder, settings
        self.codebook: LearnedCodebook | None = None
        self.epoch_modes = contextlib.ExitStack()
        self.history: list[dict[str, Any]] = []
        self.own_loggers = _listed("logger", self.settings.logger, Logger)
        self.own_callbacks = _listed("callbacks", self.settings.callbacks, Callback)

    def prepare(self) -> None:
        """Called before the first validation, and not when a training resumes."""

    def best_epoch(self) -> int:
        raise NotImplementedError

    def description(self) -> str:
        """What is trained and on what, to follow the word "Trained"."""
        raise NotImplementedError

    def metrics(self) -> list[dict[str, Any]]:
        return [{k: v for k, v in row.items() if not k.startswith("_")} for row in self.history]

    def is_finished(self) -> bool:
        epochs = len(self.history) - 1
        is_stale = epochs > 0 and epochs - self.best_epoch() >= self.settings.patience
        return is_stale or epochs >= self.settings.max_epochs

    def on_fit_start(self) -> None:
        self._started = self._last_recorded = time.time()

    def record(self, scores: dict[str, float], **others: Any) -> None:
        """Add an epoch's row to the history, and stop if no other epoch is to follow."""
        row: dict[str, Any] = {"epoch": float(len(self.history)), **scores}
        self.history.append(row)
        if "val_tv" in row:
            row["baseline_tv"] = self.history[0]["val_tv"]
        row |= others
        self.log_dict(scores, logger=False)  # For callbacks. The loggers get the whole row.
        now = time.time()
        next_ends = now + (now - self._last_recorded)
        self._last_recorded = now
        if not self.trainer.sanity_checking:
            late = next_ends - self._started > 60 * self.settings.max_minutes
            # Kept in the row, which is all that several processes hand back to their parent.
            row["_out_of_time"] = self.trainer.strategy.reduce_boolean_decision(late, all=False)
            self.trainer.should_stop |= row["_out_of_time"] or self.is_finished()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[checkpoints.KEY] = checkpoints.describe(self.decoder) | {"history": self.history}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        states = [
            state
            for one in checkpoint["optimizer_states"]
            for state in one.get("state", {}).values()
        ]
        for layer in (module for module in self.decoder.modules() if isinstance(module, LAMPLayer)):
            for state in states:
                state.update({key: in_real_parts(x, layer.offset) for key, x in state.items()})


class RunFiles(Checkpoint):
    """Writes a training's files after each epoch. As a ``Checkpoint``, it follows all callbacks."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def on_train_epoch_end(self, trainer: lightning.Trainer, pl_module: Any) -> None:
        training: Training = pl_module
        metrics, last = training.metrics(), self.folder / "last.ckpt"
        if trainer.is_global_zero:
            if training.best_epoch() == len(metrics) - 1:
                checkpoints.save_decoder(training.decoder, self.folder / "best.ckpt")
                if training.codebook is not None:
                    with replacing(self.folder / CODEBOOK_FILE) as path, path.open("wb") as file:
                        np.save(file, training.codebook().detach().cpu().numpy())
            _write_metrics(training, self.folder)
            for logger in trainer.loggers:
                logger.log_metrics(metrics[-1], len(metrics) - 1)
        # This file comes last, so that an epoch which a kill cuts short is run again.
        if len(metrics) > 1:
            trainer.save_checkpoint(last, weights_only=False)
        else:  # Lightning has no state yet, and would take the sanity check for an epoch.
            content: dict[str, Any] = {}
            training.on_save_checkpoint(content)
            trainer.strategy.save_checkpoint(content, last)

    on_sanity_check_end = on_train_epoch_end


class _AtomicCheckpoints(TorchCheckpointIO):
    """Lightning's own writes go by the temporary folder, which on a cluster is another disk."""

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        checkpoints.write(checkpoint, Path(path))


class _ProcessSetup(Callback):
    """Prepares spawned processes, and takes SIGTERM back where Lightning would mishandle it.

    Slurm sends SIGTERM as it preempts or requeues a job. submitit ignores it and waits for a
    signal of its own, since a job that ends by itself is never started again.
    """

    def __init__(self) -> None:
        handler = signal.getsignal(signal.SIGTERM)
        self.under_submitit = getattr(handler, "__module__", "").startswith("submitit.")
        self.threads = torch.get_num_threads()

    def setup(self, trainer: lightning.Trainer, pl_module: Any, stage: str) -> None:
        if trainer.world_size > 1:  # It inherits none of this, and ends with the fit.
            torch.set_num_threads(max(1, self.threads // trainer.world_size))
            self.modes = contextlib.ExitStack()
            self.modes.enter_context(_training_modes(trainer.strategy.root_device))

    def on_train_start(self, trainer: lightning.Trainer, pl_module: Any) -> None:
        if threading.current_thread() is not threading.main_thread():
            return
        if self.under_submitit:
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
        elif trainer.world_size > 1:  # It would exit with status 0, and be waited for without end.
            signal.signal(signal.SIGTERM, signal.SIG_DFL)

    on_sanity_check_start = on_train_start


def _mend_outputs(training: Training, folder: Path) -> None:
    """Write again what ``last.ckpt`` can restore, and refuse a best epoch that is lost."""
    _write_metrics(training, folder)
    try:
        checkpoints.Checkpoint.read(folder / "best.ckpt")
        if training.codebook is not None:
            np.load(folder / CODEBOOK_FILE)
    except (DataError, OSError, ValueError, EOFError) as error:
        if training.best_epoch() < len(training.history) - 1 or training.codebook is not None:
            raise DataError(
                f"The best.ckpt or the codebook in {folder} is damaged or missing, and last.ckpt "
                "cannot replace it. Restore it, or set out= to a new folder to train again."
            ) from error
        checkpoints.save_decoder(training.decoder, folder / "best.ckpt")
        warn(f"{folder / 'best.ckpt'} was damaged or missing, and is restored from last.ckpt.")


def _write_metrics(training: Training, folder: Path) -> None:
    # The last row has every column, since only the first lacks a training loss.
    metrics = training.metrics()
    write_table(folder / "metrics.csv", [dict.fromkeys(metrics[-1]) | row for row in metrics])


def run_in_folder(training: Training, folder: Path) -> None:
    """Run the epochs that ``folder``'s ``last.ckpt`` does not hold yet."""
    last, resume_from = folder / "last.ckpt", None
    if last.exists():
        checkpoint = checkpoints.Checkpoint.read(last)
        checkpoint.restore(training.decoder)
        training.history = checkpoint.history
        _mend_outputs(training, folder)
        if "loops" in torch.load(last, map_location="cpu", weights_only=True):
            resume_from = last  # It also holds the optimiser and the rest of Lightning's state.
    if training.is_finished():
        return
    loggers = list(training.own_loggers)
    with contextlib.suppress(ModuleNotFoundError):  # TensorBoard is an extra.
        loggers.insert(0, TensorBoardLogger(folder, "tensorboard", "", default_hp_metric=False))
    run(training, RunFiles(folder), resume_from, logger=loggers, default_root_dir=folder)
    training.history = checkpoints.Checkpoint.read(last).history
    if training.history[-1].get("_out_of_time") and not training.is_finished():
        settings = training.settings
        warn(
            f"Training stopped after epoch {len(training.history) - 1} of {settings.max_epochs}, "
            f"since the next would end past trainer.max_minutes={settings.max_minutes:g}. "
            "Repeat the command to go on, with more minutes if you like."
        )


def run(
    training: Training, keeper: Callback | None = None, start: Path | None = None, **options: Any
) -> None:
    """Run the epochs, and fail with a plain message however they end early.

    Args:
        training: Its decoder is trained in place.
        keeper: Keeps what each epoch has learned, if anything needs keeping.
        start: A checkpoint with Lightning's state, to resume from.
        options: More arguments of Lightning's ``Trainer``.
    """
    device = training.decoder.anchor.device
    if multiprocessing.get_start_method(allow_none=True) == "loky":  # DDP's children lack joblib's.
        multiprocessing.set_start_method("spawn", force=True)
    if not training.history:
        training.prepare()
    with _training_modes(device), training.epoch_modes:
        trainer = _trainer(training, keeper or Callback(), **options)
        try:
            trainer.fit(training, ckpt_path=start, weights_only=True)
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
                raise OSError(number, os.strerror(number), trainer.default_root_dir) from error
            raise
        finally:
            # Left running, they would write on in a folder that is no longer locked.
            for process in getattr(trainer.strategy.launcher, "procs", ()):
                process.kill()
            training.to(device)  # Lightning leaves it on the CPU.


def _trainer(training: Training, keeper: Callback, **options: Any) -> lightning.Trainer:
    settings, device = training.settings, training.decoder.anchor.device
    devices: Any = settings.devices
    if device.type == "cuda":
        devices = [(device.index or 0) + offset for offset in range(settings.devices)]
        if devices[-1] >= torch.cuda.device_count():
            raise ResourceError(
                f"trainer.devices={settings.devices} is more CUDA devices than there are. Lower it."
            )
    # Spawned, since relaunching the command line would rerun a whole sweep in each process.
    ddp = DDPStrategy(start_method="spawn", find_unused_parameters=True)
    own_bar = any(isinstance(callback, ProgressBar) for callback in training.own_callbacks)
    bars = [TQDMProgressBar()] if training.show_steps and not own_bar else []
    return lightning.Trainer(
        accelerator=device.type,
        devices=devices,
        strategy=ddp if settings.devices > 1 else "auto",
        plugins=[LightningEnvironment(), _AtomicCheckpoints()],
        callbacks=[_ProcessSetup(), keeper, *training.own_callbacks, *bars],
        max_epochs=settings.max_epochs,
        num_sanity_val_steps=0 if training.history else -1,  # This validates the untrained decoder.
        use_distributed_sampler=False,
        inference_mode=False,
        enable_progress_bar=training.show_steps or own_bar,
        enable_model_summary=False,
        **options,
    )


def _listed(key: str, given: Any, kind: type) -> list[Any]:
    listed = [] if given is None else given if isinstance(given, list) else [given]
    for one in listed:
        if not isinstance(one, kind):
            raise ConfigError(
                f"trainer.{key} holds {one!r}. Give the _target_ of a Lightning {kind.__name__}."
            )
    return listed


@contextlib.contextmanager
def _training_modes(device: torch.device) -> Iterator[None]:
    """Full precision, without Lightning's banners and the advice that does not apply here."""
    with warnings.catch_warnings(), full_precision(device), contextlib.ExitStack() as undo:
        # A Trainer sets both for the whole process, which may be in a user's own training.
        undo.callback(torch.set_grad_enabled, torch.is_grad_enabled())
        undo.callback(setattr, rank_zero_only, "rank", vars(rank_zero_only)["rank"])
        warnings.simplefilter("ignore", PossibleUserWarning)
        warnings.filterwarnings("ignore", ".*(LeafSpec|with no optimizer|callbacks used to create)")
        for logger in map(logging.getLogger, ("lightning.pytorch", "lightning.fabric")):
            undo.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.WARNING)
        yield
