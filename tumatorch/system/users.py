"""The users of some trials, and how a caller's own are checked and seated in their zones."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from tumatorch._tensors import as_tensor
from tumatorch.devices import CPU
from tumatorch.errors import DataError
from tumatorch.system.layout import Layout
from tumatorch.system.topology import centroids, zones_of


@dataclass(frozen=True)
class Users:
    """The users of some trials. Each zone has the same number of seats, some perhaps empty.

    Attributes:
        messages: ``(trials, U, seats)``, the message of each user.
        present: ``(trials, U, seats)``, false for an empty seat.
        positions: ``(trials, U, seats, 2)``, in metres.
        seats: How many each trial would have alone, which keeps its draws apart from its batch.
    """

    messages: Tensor
    present: Tensor
    positions: Tensor
    seats: Sequence[int]

    def multiplicities(self, messages: int) -> Tensor:
        """``(trials, U, M)``, the users on each message."""
        counts = self.messages.new_zeros(*self.messages.shape[:-1], messages)
        return counts.scatter_add_(-1, self.messages, self.present.long())


def as_trials(positions: Any, messages: Any) -> list[tuple[Tensor, Tensor]]:
    """Each trial's positions ``(n, 2)`` and messages ``(n,)``, on the host."""
    places = as_tensor("positions", positions, CPU, torch.float64).cpu()
    sent = as_tensor("messages", messages, CPU, torch.float64).cpu()
    shapes = tuple(places.shape), tuple(sent.shape)
    places = places.view(0, 2) if places.shape == (0,) else places
    places = places[None] if places.ndim == 2 else places
    sent = sent[None] if sent.ndim == 1 else sent
    fit = sent.ndim == 2 and places.shape[1:] == (sent.shape[1], 2)
    trials = max(len(places), len(sent)) if fit else 0
    if not trials or {len(places), len(sent)} - {1, trials}:
        raise DataError(
            f"positions has shape {shapes[0]} and messages {shapes[1]}. They must be "
            "(trials, n, 2) and (trials, n); either may leave out the trial axis."
        )
    if places.is_complex() or sent.is_complex() or sent.dtype == torch.bool:
        raise DataError("positions must be x and y in metres, and messages whole numbers.")
    return list(zip(places.double().expand(trials, -1, -1), sent.expand(trials, -1), strict=True))


def seated(
    scenario: Layout, trials: Sequence[tuple[Tensor, Tensor]], device: torch.device
) -> Users:
    """Those who send, in their zones and in the order given. Positions stay on the host."""
    active = [_active_users(scenario, *trial, number) for number, trial in enumerate(trials)]
    seats = [int(zones.bincount(minlength=1).max().clamp(min=1)) for zones, _, _ in active]
    shape = (len(trials), scenario.zone_count, max(seats))
    messages = torch.full(shape, -1, device=CPU)
    positions = centroids(scenario.zone_outlines)[:, None].expand(*shape, 2).clone()
    for trial, (zones, places, sent) in enumerate(active):
        zones, order = zones.sort(stable=True)
        place = torch.arange(len(zones), device=CPU) - torch.searchsorted(zones, zones)
        messages[trial, zones, place], positions[trial, zones, place] = sent[order], places[order]
    return Users(messages.clamp(min=0).to(device), (messages >= 0).to(device), positions, seats)


def _active_users(
    scenario: Layout, positions: Tensor, messages: Tensor, trial: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The zones, positions and messages of one trial's users who are not silent."""

    def refuse(wrong: Tensor, fault: str) -> None:
        if wrong.any():
            user = int(wrong.nonzero()[0])
            x, y = positions[user].tolist()
            raise DataError(
                f"User {user} of trial {trial}, at ({x:g}, {y:g}) with message "
                f"{messages[user].item():.9g}, {fault}"
            )

    messages = messages.double()
    refuse(
        (messages != messages.round()) | (messages < -1) | (messages >= scenario.messages),
        f"has no such message. Give a whole number from 0 to {scenario.messages - 1}, or -1 for "
        "silence.",
    )
    sends, mend = messages >= 0, "Move it, or silence it with message -1."
    points = positions.detach().where(sends[:, None], math.nan)
    zones = torch.from_numpy(zones_of(scenario.zone_outlines, points.numpy()))
    refuse(sends & (zones < 0), f"is outside every zone. {mend}")
    if scenario.gain_map is not None:
        unheard = scenario.gain_map(points).amax(-1) == 0
        refuse(unheard, f"stands where scenario.gain_map has no coverage. {mend}")
    return zones[sends], positions[sends], messages[sends].long()
