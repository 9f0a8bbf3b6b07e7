"""The settings of a training run."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from tumatorch._checks import check_fields, checked, require_choice, require_integer, require_number
from tumatorch.errors import ConfigError

MOST_MINUTES = 1e7
_STOPPING_KEYS = ("max_epochs", "max_minutes", "patience")
FREE_ON_RESUME = (*_STOPPING_KEYS, "gradient_checkpointing", "logger", "callbacks")
# These take what a `_target_` names.
OBJECT_KEYS = ("loss", "optimizer", "scheduler", "clipping", "logger", "callbacks")
# What these name is called later: the first two once, with what they act on, and the others in
# each step. There, a class is built at once, and its instance is called.
FACTORY_KEYS, FUNCTION_KEYS = ("optimizer", "scheduler"), ("loss", "clipping")


def _require_range(key: str, ends: Any) -> None:
    if not isinstance(ends, list | tuple) or len(ends) != 2:
        raise ConfigError(
            f"{key} is {ends!r}. Write a range as [low,high], or set scenario.snr_db."
        )
    require_number(f"The low end of {key}", ends[0], -100, 100)
    require_number(f"The high end of {key}", ends[1], ends[0], 100)


@dataclass(frozen=True, kw_only=True)
class TrainerConfig:
    """The manual's page on training explains each field."""

    max_epochs: int = checked(5, require_integer, 1)
    max_minutes: float = checked(8.0, require_number, 0, MOST_MINUTES)
    patience: int = checked(3, require_integer, 1)
    blocks_per_epoch: int = checked(48, require_integer, 1)
    validation_blocks: int = checked(32, require_integer, 1)
    batch_size: int = checked(2, require_integer, 1)
    learning_rate: float = checked(0.05, require_number, 0, 1e30)
    decay: float = checked(0.75, require_number, 0, 1)
    optimizer: Callable[..., Any] | None = None
    scheduler: Callable[..., Any] | None = None
    scheduler_interval: str = checked("auto", require_choice, ("auto", "epoch", "step"))
    clipping: float | Callable[..., Any] | None = 1.0
    loss: str | Callable[..., Any] = "auto"
    snr_db: Sequence[float] | None = checked(None, _require_range)
    learn_codebook: bool = False
    through_layers: bool | None = None
    gradient_checkpointing: bool = False
    devices: int = checked(1, require_integer, 1)
    logger: Any = None
    callbacks: Any = None

    def __post_init__(self) -> None:
        check_fields("trainer", self)
        if not callable(self.loss):
            require_choice("trainer.loss", self.loss, ("auto", "supervised", "marginal"))
        for key, example in zip(FACTORY_KEYS, ("AdamW", "lr_scheduler.OneCycleLR"), strict=True):
            if (value := getattr(self, key)) is not None and not callable(value):
                raise ConfigError(
                    f"trainer.{key} is {value!r}. Name a class, as in "
                    f"trainer.{key}._target_=torch.optim.{example}."
                )
        if self.scheduler is not None and self.decay != TrainerConfig.decay:
            raise ConfigError("trainer.scheduler takes the place of trainer.decay. Remove one.")
        if callable(self.clipping):
            try:
                inspect.signature(self.clipping).bind([])
            except TypeError as error:
                raise ConfigError(
                    f"trainer.clipping cannot be called ({error}). Correct its keys."
                ) from None
        elif self.clipping is not None:
            require_number("trainer.clipping", self.clipping, 1e-30, 1e30)

    @property
    def own_loss(self) -> Callable[..., Any] | None:
        return self.loss if callable(self.loss) else None

    def defining(self) -> dict[str, Any]:
        """The settings that a resumed run must keep; the others say when to stop, or only watch."""
        return {name: value for name, value in vars(self).items() if name not in FREE_ON_RESUME}
