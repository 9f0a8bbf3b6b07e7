"""The settings of a training run."""

import dataclasses
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from tumatorch._checks import require_choice, require_integer, require_number
from tumatorch.errors import ConfigError

MOST_MINUTES = 1e7
FREE_ON_RESUME = (
    "max_epochs",
    "max_minutes",
    "patience",
    "gradient_checkpointing",
    "logger",
    "callbacks",
)
# These take what a `_target_` names.
OBJECT_KEYS = ("loss", "optimizer", "scheduler", "clipping", "logger", "callbacks")
# What these name is called later: the first two once, with what they act on, and the others in
# each step. There, a class is built at once, and its instance is called.
FACTORY_KEYS, FUNCTION_KEYS = ("optimizer", "scheduler"), ("loss", "clipping")


@dataclass(frozen=True, kw_only=True)
class TrainerConfig:
    """The manual's page on training explains each field."""

    max_epochs: int = 5
    max_minutes: float = 8.0
    patience: int = 3
    blocks_per_epoch: int = 48
    validation_blocks: int = 32
    batch_size: int = 2
    learning_rate: float = 0.05
    decay: float = 0.75
    optimizer: Callable[..., Any] | None = None
    scheduler: Callable[..., Any] | None = None
    scheduler_interval: str = "auto"
    clipping: float | Callable[..., Any] | None = 1.0
    loss: str | Callable[..., Any] = "auto"
    snr_db: Sequence[float] | None = None
    learn_codebook: bool = False
    through_layers: bool | None = None
    gradient_checkpointing: bool = False
    devices: int = 1
    logger: Any = None
    callbacks: Any = None

    def __post_init__(self) -> None:
        for key in (
            "max_epochs",
            "patience",
            "blocks_per_epoch",
            "validation_blocks",
            "batch_size",
            "devices",
        ):
            require_integer(f"trainer.{key}", getattr(self, key), 1)
        require_number("trainer.max_minutes", self.max_minutes, 0, MOST_MINUTES)
        require_number("trainer.learning_rate", self.learning_rate, 0, 1e30)
        require_number("trainer.decay", self.decay, 0, 1)
        if not callable(self.loss):
            require_choice("trainer.loss", self.loss, ("auto", "supervised", "marginal"))
        self._check_optimisation()
        if self.snr_db is not None:
            self._check_range(self.snr_db)

    @property
    def own_loss(self) -> Callable[..., Any] | None:
        return self.loss if callable(self.loss) else None

    def defining(self) -> dict[str, Any]:
        """The settings that a resumed run must keep; the others say when to stop, or only watch."""
        names = (field.name for field in dataclasses.fields(self))
        return {name: getattr(self, name) for name in names if name not in FREE_ON_RESUME}

    def _check_optimisation(self) -> None:
        for key, example in zip(FACTORY_KEYS, ("AdamW", "lr_scheduler.OneCycleLR"), strict=True):
            if (value := getattr(self, key)) is not None and not callable(value):
                raise ConfigError(
                    f"trainer.{key} is {value!r}. Name a class, as in "
                    f"trainer.{key}._target_=torch.optim.{example}."
                )
        if self.scheduler is not None and self.decay != TrainerConfig.decay:
            raise ConfigError("trainer.scheduler takes the place of trainer.decay. Remove one.")
        require_choice(
            "trainer.scheduler_interval", self.scheduler_interval, ("auto", "epoch", "step")
        )
        if callable(self.clipping):
            try:
                inspect.signature(self.clipping).bind([])
            except TypeError as error:
                raise ConfigError(
                    f"trainer.clipping cannot be called ({error}). Correct its keys."
                ) from None
        elif self.clipping is not None:
            require_number("trainer.clipping", self.clipping, 1e-30, 1e30)

    @staticmethod
    def _check_range(ends: Any) -> None:
        if not isinstance(ends, list | tuple) or len(ends) != 2:
            raise ConfigError(
                f"trainer.snr_db is {ends!r}. Write a range as [low,high], or set scenario.snr_db."
            )
        require_number("The low end of trainer.snr_db", ends[0], -100, 100)
        require_number("The high end of trainer.snr_db", ends[1], ends[0], 100)
