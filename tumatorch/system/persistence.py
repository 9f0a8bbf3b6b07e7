"""Users who stand still through a run of blocks, and whose messages change slowly."""

import dataclasses
from collections.abc import Iterable

import numpy as np
import torch

from tumatorch.system.streams import Stream, make_generator
from tumatorch.system.traffic import Traffic, hidden_layout
from tumatorch.system.users import Users


class Persistence:
    """Each user stays, steps or draws anew, on its own. At the start of a run, all draw anew."""

    def __init__(self, traffic: Traffic) -> None:
        self.traffic, self.scenario = traffic, traffic.scenario
        self.popularity = hidden_layout(self.scenario)[1].exp().numpy()
        # Trials are mostly asked for in order, so the last one spares a walk from its run's start.
        self._last: tuple[tuple[int, Stream, int], int, Users] | None = None

    def draw(self, trials: Iterable[int], seed: int, stream: Stream) -> Users:
        each = [self._users(trial, seed, stream) for trial in trials]
        fields = ((one.messages, one.present, one.positions) for one in each)
        messages, present, positions = map(torch.cat, zip(*fields, strict=True))
        return Users(messages, present, positions, [self.traffic.seats] * len(each))

    def _users(self, trial: int, seed: int, stream: Stream) -> Users:
        start = trial - trial % self.scenario.run_length
        run = (seed, stream, start)
        if (last := self._last) and last[0] == run and last[1] <= trial:
            start, users = last[1] + 1, last[2]
        else:
            users = self.traffic.draw([make_generator(*run, self.traffic.device)])
        for block in () if users.messages.is_meta else range(start, trial + 1):
            rng = np.random.default_rng([seed, Stream.MOVES, stream, block])
            users = self._moved(users, rng, is_first=block == run[2])
        self._last = run, trial, users
        return users

    def _moved(self, users: Users, rng: np.random.Generator, *, is_first: bool) -> Users:
        scenario, old = self.scenario, users.messages.cpu()
        choice, side = torch.from_numpy(rng.random((2, *old.shape)))
        stepped = (old + 2 * (side < 0.5) - 1) % scenario.messages
        fresh = torch.from_numpy(rng.choice(scenario.messages, old.shape, p=self.popularity))
        new = old.where(choice < scenario.stay, fresh)
        new = fresh if is_first else stepped.where(choice >= 1 - scenario.step, new)
        while True:  # Those who would crowd a message past its cap keep the one that they had.
            moved = dataclasses.replace(users, messages=new.to(users.messages.device))
            crowded = (
                moved.multiplicities(scenario.messages).cpu().gather(-1, new) > self.traffic.cap
            )
            if not (crowded & (new != old)).any():
                return moved
            new = old.where(crowded, new)
