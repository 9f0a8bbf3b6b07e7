"""The clients, the server, and one round of learning between them."""

import enum
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

import tumatorch as tt

from . import model, quantiser
from .data import Images
from .tasks import Task
from .uplink import SILENT, Uplink, popularity, remembered, true_type


class Draw(enum.IntEnum):
    """Each has random numbers of its own, so that no uplink can shift the others."""

    SHARDS, POSITIONS, WEIGHTS, SCHEDULE, CENTRES, CHANNEL, SAMPLE, JOINING, STEPS = range(9)


@dataclass
class State:
    """All that one round hands to the next.

    Attributes:
        weights: The shared model.
        errors: ``(shards, blocks, length)``, what quantising has so far kept each from saying.
        centres: ``(M, length)``.
        record: ``(blocks, M)``, the running mean of the estimated activity.
        messages: ``(blocks, scheduled clients)``, as sent in the last round, or ``SILENT``.
        history: For each round, the test accuracy, the mean TV and the share of flagged blocks.
            Then comes whatever :meth:`Federation.steer` returned.
    """

    weights: Tensor
    errors: Tensor
    centres: Tensor
    record: Tensor
    messages: Tensor = field(default_factory=lambda: torch.empty(0))
    history: Tensor = field(default_factory=lambda: torch.empty(0, 3, dtype=torch.float64))


class Federation:
    """What a seed fixes for every uplink: who holds which images, stands where, and sends when."""

    def __init__(self, task: Task, train: Images, test: Images, seed: int) -> None:
        self.task, self.train, self.test, self.seed = task, train, test, seed
        shards = task.clients + task.server_shards
        if len(train.labels) < shards:
            raise tt.DataError(f"{len(train.labels)} training images are too few. Give {shards}.")
        self.shards, self.server = self.deal(shards), torch.arange(task.clients, shards)
        shares = torch.rand(task.clients, 2, generator=self.random(Draw.POSITIONS))
        self.positions = torch.lerp(*self.regions(), shares)

    def deal(self, shards: int) -> Tensor | Sequence[Tensor]:
        """The numbers of each shard's images: equally many, at random."""
        order = torch.randperm(len(self.train.labels), generator=self.random(Draw.SHARDS))
        return order[: len(order) // shards * shards].view(shards, -1)

    def regions(self) -> tuple[Tensor, Tensor]:
        """Two corners of the rectangle in which each client stands, which is its zone."""
        return torch.tensor(self.task.scenario.zone_outlines)[self.zones()].aminmax(dim=1)

    def start(self) -> State:
        task, messages = self.task, self.task.scenario.messages
        weights = model.initial_weights(task.widths, self.random(Draw.WEIGHTS))
        errors = quantiser.cut(torch.zeros(len(self.shards), len(weights)), task.sub_vector)
        record = torch.full((errors.shape[1], messages), task.scenario.active_messages / messages)
        return State(weights, errors, torch.empty(0), record)

    def advance(self, state: State, uplink: Uplink | None, use_prior: bool) -> None:
        """One round, in place. With no ``uplink``, the sum is free of errors."""
        task, number = self.task, len(state.history)
        scheduled = self.scheduled(number)
        joins = self.joining(state, scheduled)
        clients = scheduled[joins]
        shards = torch.cat([clients, self.server])
        wanted = quantiser.cut(self.updates(state, shards), task.sub_vector) + state.errors[shards]

        # The server fits the centres to its own updates, and broadcasts them with the model.
        start = state.centres if number else task.scenario.messages
        seed = self.random(Draw.CENTRES, number).initial_seed()
        state.centres = quantiser.fit_centres(wanted[len(clients) :], start, seed)
        chosen = quantiser.nearest(wanted, state.centres)
        state.errors[shards] = wanted - state.centres[chosen]
        state.messages = torch.full((chosen.shape[1], len(scheduled)), SILENT)
        state.messages[:, joins] = chosen[: len(clients)].T

        truth = true_type(state.messages, len(state.centres))
        types, flagged, counted = truth, 0.0, float(len(clients))
        if uplink:
            log_odds = popularity(state.record) if use_prior else torch.zeros_like(state.record)
            channel = self.random(Draw.CHANNEL, number)
            heard = uplink(self.positions[scheduled], state.messages, log_odds, channel)
            types, flagged = heard.type, float(heard.flagged.float().mean())
            counted = float(heard.clients.double().mean())
            state.record = remembered(state.record, heard.activity)

        # The type weights the centres, which gives the clients' mean sub-vector.
        state.weights += (types @ state.centres).flatten()[: len(state.weights)]

        tv = float(tt.total_variation(truth, types).mean())
        scores = [model.accuracy(task, state.weights, self.test), tv, flagged]
        scores += self.steer(state, len(clients), counted)
        state.history = torch.cat([state.history, state.history.new_tensor([scores])])

    def scheduled(self, number: int) -> Tensor:
        """The clients of a round: ``scenario.users`` of each zone, picked at random."""
        order = torch.randperm(self.task.clients, generator=self.random(Draw.SCHEDULE, number))
        zones, quotas = self.zones()[order], enumerate(self.task.scenario.users)
        return torch.cat([order[zones == zone][:quota] for zone, quota in quotas])

    def joining(self, state: State, scheduled: Tensor) -> Tensor:
        """Whether each of the scheduled clients sends. Here they all do."""
        return torch.ones_like(scheduled, dtype=torch.bool)

    def updates(self, state: State, shards: Tensor) -> Tensor:
        """``(shards, weights)``: what each has learned from its own images."""
        return model.local_updates(self.task, state.weights, self.train[self.shards[shards]])

    def steer(self, state: State, sent: int, counted: float) -> list[float]:
        """What to record of how many ``sent`` and were ``counted``. A schedule needs neither."""
        return []

    def random(self, draw: Draw, number: int = 0, *more: int) -> torch.Generator:
        """It depends on the round's number and not on its past, so a run can resume anywhere."""
        (seed,) = np.random.SeedSequence([self.seed, draw, number, *more]).generate_state(1)
        return torch.Generator().manual_seed(int(seed))

    def zones(self) -> Tensor:
        """``(clients,)``: the clients are dealt to the zones in turn."""
        return torch.arange(self.task.clients) % self.task.scenario.zone_count
