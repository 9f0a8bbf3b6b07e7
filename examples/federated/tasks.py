"""The learning tasks, each with the deployment that carries it."""

from dataclasses import dataclass
from typing import Any

import tumatorch as tt


@dataclass(frozen=True, kw_only=True)
class Task:
    """What is learned, by whom, and over which system.

    Attributes:
        widths: Of the network's layers, from the pixels to the classes.
        clients: How many there are. ``scenario.users`` of each zone take part in a round.
        server_shards: The server holds as many images as this many clients.
        local_steps: Of gradient descent on a client's images, in each round.
        sub_vector: The number of weights that one message stands for.
        scenario: Its ``users`` are a list, and its ``messages`` the quantiser's centres. Its
            ``active_messages`` is only the decoders' first guess.
        decoders: Arguments of ``Uplink``, and keys that replace those of a decoder's preset.
    """

    name: str
    widths: tuple[int, ...]
    clients: int
    server_shards: int
    rounds: int
    local_steps: int
    learning_rate: float
    sub_vector: int
    scenario: tt.Scenario
    decoders: dict[str, dict[str, Any]]


@dataclass(frozen=True, kw_only=True)
class AuthorsTask(Task):
    """A task whose clients hold unequal data, and decide for themselves whether to send.

    Its ``scenario.users`` are no schedule. Their sum is the number of clients that the server
    aims for, and they are the decoders' first guess.

    Attributes:
        concentration: Of the Dirichlet law that shares out each label. A lower one is less even.
        dropout: The chance that a hidden unit is left out, for one image in one local step.
        batch: The most images in a local step.
        candidates: How many clients consider sending in a round, on average.
        sharpness: A candidate sends with probability ``sigmoid(sharpness * (loss - threshold))``.
        first_threshold: That of the first round.
        threshold_gain: How far the threshold rises for each estimated client above the aim.
        largest_move: Of the threshold in a round, up or down.
    """

    concentration: float
    dropout: float
    batch: int
    candidates: int
    sharpness: float
    first_threshold: float
    threshold_gain: float
    largest_move: float


DIGITS = Task(
    name="digits",
    widths=(64, 12, 10),
    clients=20,
    server_shards=4,
    rounds=25,
    local_steps=5,
    learning_rate=0.4,
    sub_vector=16,
    scenario=tt.Scenario.named(
        "as_written",
        rows=1,
        cols=2,
        sites=[(x, y) for y in (-50, 50) for x in (-100, 0, 100)],
        users=[6, 6],
        active_messages=5,
        messages=32,
        blocklength=32,
    ),
    # Six access points need few samples, and a system this small gains nothing from shortcuts.
    decoders={
        "ep": {"samples": 32, "fine_samples": 512},
        "joint": {"samples": 32, "fine_samples": 512, "kernels": "plain"},
        "centralized": {"samples": 64, "iterations": 10, "kernels": "plain"},
    },
)

# On a shortlist EP settles in a few layers. It takes any codebook as it is, so none is examined.
_QUICK_EP = {"samples": 16, "tolerance": None, "conditioning": "off"}
FASHION_MNIST = Task(
    name="fashion_mnist",
    widths=(784, 64, 30, 10),
    clients=1000,
    server_shards=10,
    rounds=100,
    local_steps=5,
    learning_rate=0.1,
    sub_vector=30,
    scenario=tt.Scenario.named(
        "as_written", users=[12] + [11] * 8, active_messages=8, messages=128, blocklength=50
    ),
    decoders={
        "ep": _QUICK_EP | {"shortlist": 14, "scheduled": True, "iterations": 2, "fine_samples": 400}
    },
)

# The rules of learning are those in the configuration of the authors' `ufl_tuma`.
AUTHORS = AuthorsTask(
    name="authors",
    widths=FASHION_MNIST.widths,
    clients=FASHION_MNIST.clients,
    server_shards=FASHION_MNIST.server_shards,
    rounds=500,
    local_steps=30,
    learning_rate=0.001,
    sub_vector=FASHION_MNIST.sub_vector,
    # No schedule bounds a zone's clients, so the decoders allow for twice the usual number.
    scenario=FASHION_MNIST.scenario.replace(max_multiplicity=22),
    decoders={"ep": _QUICK_EP | {"shortlist": 24, "iterations": 4, "fine_samples": 500}},
    concentration=2.0,
    dropout=0.5,
    batch=64,
    candidates=200,
    sharpness=50.0,
    first_threshold=2.32,
    threshold_gain=0.004,
    largest_move=0.1,
)
