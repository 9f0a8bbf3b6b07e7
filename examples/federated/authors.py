"""The federation of the paper's authors, in which the server does not know how many will send."""

import numpy as np
import torch
from torch import Tensor

from . import model
from .federation import Draw, Federation, State
from .tasks import AuthorsTask

# These columns follow the three that every history has. The threshold is that of the next round.
SENT, COUNTED, THRESHOLD = 3, 4, 5


class AuthorsFederation(Federation):
    """Clients with a high loss select themselves, and the server steers how many they are."""

    task: AuthorsTask

    def deal(self, shards: int) -> list[Tensor]:
        """Each label is shared out by a Dirichlet draw, so shards differ in size and in mix."""
        random = np.random.default_rng(self.random(Draw.SHARDS).initial_seed())
        labels = self.train.labels.numpy()
        owners = np.empty_like(labels)
        for label in np.unique(labels):
            images = random.permutation(np.flatnonzero(labels == label))
            shares = random.dirichlet(np.full(shards, self.task.concentration))
            ends = (shares.cumsum()[:-1] * len(images)).round()
            owners[images] = np.searchsorted(ends, np.arange(len(images)), side="right")
        return [torch.from_numpy(np.flatnonzero(owners == shard)) for shard in range(shards)]

    def regions(self) -> tuple[Tensor, Tensor]:
        """A client may stand anywhere on the square, so zones hold unequal numbers of them."""
        return torch.tensor(self.task.scenario.zone_outlines).flatten(0, 1).aminmax(dim=0)

    def start(self) -> State:
        state = super().start()
        # The first threshold lies just above log 10, the loss of a network that knows nothing.
        state.weights = model.small_weights(self.task.widths, self.random(Draw.WEIGHTS))
        state.history = state.history.new_empty(0, THRESHOLD + 1)
        return state

    def scheduled(self, number: int) -> Tensor:
        """The candidates of a round. Each client is one by chance, whatever the others are."""
        luck = torch.rand(self.task.clients, generator=self.random(Draw.SCHEDULE, number))
        return (luck < self.task.candidates / self.task.clients).nonzero()[:, 0]

    def joining(self, state: State, scheduled: Tensor) -> Tensor:
        """A candidate likely sends if the model does badly on its images. With none, it cannot."""
        shards = [self.train[self.shards[client]] for client in scheduled]
        losses = torch.tensor([model.loss(self.task, state.weights, own) for own in shards])
        chances = (self.task.sharpness * (losses - self.threshold(state))).sigmoid().nan_to_num(0)
        luck = torch.rand(len(scheduled), generator=self.random(Draw.JOINING, len(state.history)))
        return luck < chances

    def updates(self, state: State, shards: Tensor) -> Tensor:
        updates = []
        for shard in shards.tolist():
            # With random numbers of its own, a client's steps do not depend on who else joined.
            random = self.random(Draw.STEPS, len(state.history), shard)
            images = self.train[self.shards[shard]]
            updates.append(model.stochastic_update(self.task, state.weights, images, random))
        return torch.stack(updates)

    def steer(self, state: State, sent: int, counted: float) -> list[float]:
        """The threshold follows the server's own count. The true number is only recorded."""
        task = self.task
        move = task.threshold_gain * (counted - sum(task.scenario.users))
        move = min(max(move, -task.largest_move), task.largest_move)
        return [sent, counted, self.threshold(state) + move]

    def threshold(self, state: State) -> float:
        """The one that the server broadcasts with the model for the coming round."""
        history = state.history
        return float(history[-1, THRESHOLD]) if len(history) else self.task.first_threshold
