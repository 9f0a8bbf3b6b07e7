"""Builds the optimiser and the scheduler that the settings name, and clips gradients."""

import functools
import inspect
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import LBFGS, Adam, Optimizer
from torch.optim.lr_scheduler import (
    ChainedScheduler,
    CyclicLR,
    ExponentialLR,
    LRScheduler,
    OneCycleLR,
    ReduceLROnPlateau,
)

from tumatorch.errors import ConfigError
from tumatorch.training.config import TrainerConfig


def build(
    settings: TrainerConfig, parameters: Sequence[Tensor], steps_per_epoch: int
) -> tuple[Optimizer, LRScheduler, str]:
    """The optimiser, its scheduler, and whether that moves on with each ``step`` or ``epoch``."""
    factory: Any = settings.optimizer or Adam
    rate = getattr(factory, "keywords", {}).get("lr", settings.learning_rate)
    optimizer = _made("optimizer", Optimizer, factory, parameters, lr=rate)
    if isinstance(optimizer, LBFGS) and settings.clipping is not None:
        raise ConfigError("LBFGS needs the true gradients. Set trainer.clipping=null.")
    factory = settings.scheduler or functools.partial(ExponentialLR, gamma=settings.decay)
    keywords: dict[str, Any] = {"epochs": settings.max_epochs, "steps_per_epoch": steps_per_epoch}
    keywords |= getattr(factory, "keywords", {})
    # SequentialLR and ChainedScheduler are made of others.
    keywords["schedulers"] = [
        _made("scheduler", LRScheduler, one, optimizer) for one in keywords.get("schedulers", ())
    ]
    # ChainedScheduler alone does not take the optimiser first, and finds it in its parts.
    first = () if getattr(factory, "func", None) is ChainedScheduler else (optimizer,)
    scheduler = _made("scheduler", LRScheduler, factory, *first, **keywords)
    interval = settings.scheduler_interval
    if interval == "auto":
        interval = "step" if isinstance(scheduler, OneCycleLR | CyclicLR) else "epoch"
    if interval == "step" and isinstance(scheduler, ReduceLROnPlateau):
        raise ConfigError(
            "ReduceLROnPlateau follows each epoch's val_loss. Remove trainer.scheduler_interval."
        )
    return optimizer, scheduler, interval


def _made(key: str, kind: type, factory: Any, *arguments: Any, **offered: Any) -> Any:
    """``factory``'s result. Of the ``offered`` keywords, it gets ``lr`` and those it names."""
    try:
        taken = offered.keys() & {"lr", *inspect.signature(factory).parameters}
        made = factory(*arguments, **{name: offered[name] for name in taken})
    except (TypeError, ValueError, RuntimeError, KeyError) as error:
        raise ConfigError(f"trainer.{key} cannot be built ({error}). Correct its keys.") from error
    if not isinstance(made, kind):
        raise ConfigError(
            f"trainer.{key} gave a {type(made).__name__}. Give the _target_ of a torch "
            f"{kind.__name__}."
        )
    return made


def clip(clipping: Any, parameters: Sequence[Tensor]) -> None:
    """Clip the gradients to a norm, or by a function of the parameters.

    A complex parameter is shown as its real and imaginary parts, which every function can take.
    """
    if not callable(clipping):
        clipping = functools.partial(torch.nn.utils.clip_grad_norm_, max_norm=clipping)
    reached = [parameter for parameter in parameters if parameter.grad is not None]
    parts: dict[Any, Any] = {p: torch.view_as_real(p.detach()) for p in reached if p.is_complex()}
    for parameter, real in parts.items():
        real.grad = torch.view_as_real(parameter.grad.resolve_conj())
    clipping([parts.get(parameter, parameter) for parameter in reached])
    for parameter, real in parts.items():
        parameter.grad = torch.view_as_complex(real.grad)
