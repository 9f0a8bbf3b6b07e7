"""Decodes a few blocks of a real round, for when whole rounds would take too long."""

import time
from collections.abc import Sequence

import torch

import tumatorch as tt

from .curves import Link
from .federation import Draw, Federation, State
from .report import mean, table
from .uplink import SILENT, true_type


def decode_sample(federation: Federation, state: State, links: Sequence[Link], count: int) -> str:
    """A table of each link's TV on the same ``count`` blocks of the state's last round."""
    number, centres = len(state.history) - 1, len(state.centres)
    picked = torch.randperm(len(state.messages), generator=federation.random(Draw.SAMPLE, number))
    messages = state.messages[picked[:count]]
    truth, positions = (
        true_type(messages, centres),
        federation.positions[federation.scheduled(number)],
    )
    rows = [["uplink", "SNR, dB", "TV", "clients counted", "flagged", "CPU seconds a block"]]
    for link in links:
        uplink, channel = link.uplink(federation.task), federation.random(Draw.CHANNEL, number)
        started = time.process_time()
        heard = uplink(positions, messages, torch.zeros_like(truth), channel)
        seconds = (time.process_time() - started) / len(messages)
        tv, flagged = mean(tt.total_variation(truth, heard.type), ".3f"), int(heard.flagged.sum())
        counted = mean(heard.clients.double(), ".1f")
        rows.append([link.label, f"{link.snr_db:g}", tv, counted, str(flagged), f"{seconds:.3f}"])
    return (
        f"Seed {federation.seed}, {len(messages)} of the {len(picked)} blocks of round "
        f"{number + 1}, in which {int((messages[0] != SILENT).sum())} clients sent.\n"
        f"A block holds {(truth > 0).sum() / len(truth):.1f} distinct centres on average, and its "
        f"most popular has {100 * truth.amax(-1).mean():.0f} % of the clients.\n" + table(rows)
    )
