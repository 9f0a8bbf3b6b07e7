"""The clients, the server, and one round of learning between them."""

import enum
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

import tumatorch as tt

from . import model, quantiser
from .data import Images
from .tasks import Task
from .uplink import Uplink, popularity, remembered, true_type


class Draw(enum.IntEnum):
    """Each has random numbers of its own, so that no uplink can shift the others."""

    SHARDS, POSITIONS, WEIGHTS, SCHEDULE, CENTRES, CHANNEL, SAMPLE = range(7)


@dataclass
class State:
    """All that one round hands to the next.

    Attributes:
        weights: The shared model.
        errors: ``(shards, blocks, length)``, what quantising has so far kept each from saying.
        centres: ``(M, length)``.
        record: ``(blocks, M)``, the running mean of the estimated activity.
        messages: ``(blocks, clients)``, as sent in the last round.
        history: For each round, the test accuracy, the mean TV and the share of flagged blocks.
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
        order = torch.randperm(len(train.labels), generator=self.random(Draw.SHARDS))
        self.shards = order[: len(order) // shards * shards].view(shards, -1)
        self.server = torch.arange(task.clients, shards)

        self.zones = torch.arange(task.clients) % task.scenario.zone_count
        low, high = torch.tensor(task.scenario.zone_outlines)[self.zones].aminmax(dim=1)
        self.positions = low.lerp(
            high, torch.rand(low.shape, generator=self.random(Draw.POSITIONS))
        )

    def start(self) -> State:
        task, messages = self.task, self.task.scenario.messages
        weights = model.initial_weights(task.widths, self.random(Draw.WEIGHTS))
        errors = quantiser.cut(torch.zeros(len(self.shards), len(weights)), task.sub_vector)
        record = torch.full((errors.shape[1], messages), task.scenario.active_messages / messages)
        return State(weights, errors, torch.empty(0), record)

    def advance(self, state: State, uplink: Uplink | None, use_prior: bool) -> None:
        """One round, in place. With no ``uplink``, the sum is free of errors."""
        task, number = self.task, len(state.history)
        clients = self.scheduled(number)
        shards = torch.cat([clients, self.server])
        updates = model.local_updates(task, state.weights, self.train[self.shards[shards]])
        wanted = quantiser.cut(updates, task.sub_vector) + state.errors[shards]

        # The server fits the centres to its own updates, and broadcasts them with the model.
        start = state.centres if number else task.scenario.messages
        seed = self.random(Draw.CENTRES, number).initial_seed()
        state.centres = quantiser.fit_centres(wanted[len(clients) :], start, seed)
        chosen = quantiser.nearest(wanted, state.centres)
        state.errors[shards] = wanted - state.centres[chosen]
        state.messages = chosen[: len(clients)].T

        truth = true_type(state.messages, len(state.centres))
        types, flagged = truth, 0.0
        if uplink:
            log_odds = popularity(state.record) if use_prior else torch.zeros_like(state.record)
            channel = self.random(Draw.CHANNEL, number)
            heard = uplink(self.positions[clients], state.messages, log_odds, channel)
            types, flagged = heard.type, float(heard.flagged.float().mean())
            state.record = remembered(state.record, heard.activity)

        # The type weights the centres, which gives the clients' mean sub-vector.
        state.weights += (types @ state.centres).flatten()[: len(state.weights)]

        tv = float(tt.total_variation(truth, types).mean())
        scores = [model.accuracy(task, state.weights, self.test), tv, flagged]
        state.history = torch.cat([state.history, state.history.new_tensor([scores])])

    def scheduled(self, number: int) -> Tensor:
        """The clients of a round: ``scenario.users`` of each zone, picked at random."""
        order = torch.randperm(self.task.clients, generator=self.random(Draw.SCHEDULE, number))
        quotas = enumerate(self.task.scenario.users)
        return torch.cat([order[self.zones[order] == zone][:quota] for zone, quota in quotas])

    def random(self, draw: Draw, number: int = 0) -> torch.Generator:
        """It depends on the round's number and not on its past, so a run can resume anywhere."""
        (seed,) = np.random.SeedSequence([self.seed, draw, number]).generate_state(1)
        return torch.Generator().manual_seed(int(seed))
