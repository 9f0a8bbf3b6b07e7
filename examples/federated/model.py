"""A ReLU network held as one flat vector of weights, which is the form that gets quantised."""

import functools
from collections.abc import Callable, Sequence
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, linear

from .data import Images
from .tasks import AuthorsTask, Task


def initial_weights(widths: Sequence[int], generator: torch.Generator) -> Tensor:
    """He's initialisation: each layer's matrix, then its biases."""
    parts = []
    for inputs, outputs in pairwise(widths):
        matrix = torch.randn(outputs * inputs, generator=generator) * (2 / inputs) ** 0.5
        parts += [matrix, torch.zeros(outputs)]
    return torch.cat(parts)


def small_weights(widths: Sequence[int], generator: torch.Generator) -> Tensor:
    """Drawn as ``torch.nn.Linear`` draws them, so that all classes start almost equally likely."""
    parts = [
        (2 * torch.rand((inputs + 1) * outputs, generator=generator) - 1) / inputs**0.5
        for inputs, outputs in pairwise(widths)
    ]
    return torch.cat(parts)


def logits(
    widths: Sequence[int],
    weights: Tensor,
    pixels: Tensor,
    activation: Callable[[Tensor], Tensor] = torch.relu,
) -> Tensor:
    """``(n, classes)`` from ``(n, pixels)``."""
    parts = weights.split([size for m, n in pairwise(widths) for size in (n * m, n)])
    values = pixels
    for layer, (matrix, bias) in enumerate(zip(parts[::2], parts[1::2], strict=True)):
        values = linear(activation(values) if layer else values, matrix.view(len(bias), -1), bias)
    return values


def local_updates(task: Task, weights: Tensor, shards: Images) -> Tensor:
    """``(shards, weights)``: how far gradient descent on each shard alone moves the weights."""
    network = functools.partial(logits, task.widths)
    gradients = torch.vmap(torch.func.grad(lambda w, x, y: cross_entropy(network(w, x), y)))
    local = weights.expand(len(shards.labels), -1)
    for _ in range(task.local_steps):
        local = local - task.learning_rate * gradients(local, shards.pixels, shards.labels)
    return local - weights


def stochastic_update(
    task: AuthorsTask, weights: Tensor, images: Images, generator: torch.Generator
) -> Tensor:
    """``(weights,)``: how far SGD with dropout on one client's images moves the weights."""

    def relu_with_dropout(values: Tensor) -> Tensor:
        kept = torch.rand(values.shape, generator=generator) >= task.dropout
        return values.relu() * kept / (1 - task.dropout)

    local = weights.clone().requires_grad_()
    for _ in range(task.local_steps):
        batch = images[torch.randperm(len(images.labels), generator=generator)[: task.batch]]
        scores = logits(task.widths, local, batch.pixels, relu_with_dropout)
        (gradient,) = torch.autograd.grad(cross_entropy(scores, batch.labels), local)
        local.detach().sub_(gradient, alpha=task.learning_rate)
    return local.detach() - weights


def loss(task: Task, weights: Tensor, images: Images) -> Tensor:
    """The mean cross-entropy, without dropout."""
    return cross_entropy(logits(task.widths, weights, images.pixels), images.labels)


def accuracy(task: Task, weights: Tensor, test: Images) -> float:
    """The share of the images that are classified correctly, in per cent."""
    guesses = logits(task.widths, weights, test.pixels).argmax(-1)
    return 100 * int((guesses == test.labels).sum()) / len(guesses)
