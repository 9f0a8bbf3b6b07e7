"""A ReLU network held as one flat vector of weights, which is the form that gets quantised."""

import functools
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, linear

from .data import Images
from .tasks import Task


def initial_weights(widths: Sequence[int], generator: torch.Generator) -> Tensor:
    """He's initialisation: each layer's matrix, then its biases."""
    parts = []
    for inputs, outputs in pairwise(widths):
        matrix = torch.randn(outputs * inputs, generator=generator) * (2 / inputs) ** 0.5
        parts += [matrix, torch.zeros(outputs)]
    return torch.cat(parts)


def logits(widths: Sequence[int], weights: Tensor, pixels: Tensor) -> Tensor:
    """``(n, classes)`` from ``(n, pixels)``."""
    parts = weights.split([size for m, n in pairwise(widths) for size in (n * m, n)])
    values = pixels
    for layer, (matrix, bias) in enumerate(zip(parts[::2], parts[1::2], strict=True)):
        values = linear(values.relu() if layer else values, matrix.view(len(bias), -1), bias)
    return values


def local_updates(task: Task, weights: Tensor, shards: Images) -> Tensor:
    """``(shards, weights)``: how far gradient descent on each shard alone moves the weights."""
    network = functools.partial(logits, task.widths)
    gradients = torch.vmap(torch.func.grad(lambda w, x, y: cross_entropy(network(w, x), y)))
    local = weights.expand(len(shards.labels), -1)
    for _ in range(task.local_steps):
        local = local - task.learning_rate * gradients(local, shards.pixels, shards.labels)
    return local - weights


def accuracy(task: Task, weights: Tensor, test: Images) -> float:
    """The share of the images that are classified correctly, in per cent."""
    guesses = logits(task.widths, weights, test.pixels).argmax(-1)
    return 100 * int((guesses == test.labels).sum()) / len(guesses)
