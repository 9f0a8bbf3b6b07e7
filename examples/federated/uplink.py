"""A round's uplink: the clients' messages go in, and each block's estimated type comes out."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

import tumatorch as tt

from .shortlist import ScheduledDecision, Shortlist, outcome

SILENT = -1  # What `tt.transmit` takes for the message of a client that does not send.
BLOCKS_AT_ONCE = 64
MEMORY = 0.6  # The weight of the past in the running mean of activity.
SHRINKAGE = 0.6  # How far a block's own record leans on that of all blocks.


@dataclass(frozen=True)
class Heard:
    """What the server makes of some blocks.

    Attributes:
        type: ``(blocks, M)``, the estimated share of the clients on each centre.
        activity: ``(blocks, M)``, the estimated share of the zones in which a centre was sent.
        flagged: ``(blocks,)``, where the decoder doubts its own result.
        clients: ``(blocks,)``, the estimated number of clients that sent.
    """

    type: Tensor
    activity: Tensor
    flagged: Tensor
    clients: Tensor


class Uplink:
    """Sends one block for each sub-vector, and decodes it from what a server knows.

    Args:
        scenario: Its ``users`` are a list.
        decoder: A preset, whose ``keys`` follow.
        shortlist: If set, the decoder sees only so many of each zone's codewords.
        scheduled: Each zone has exactly ``scenario.users`` senders, and the decision uses that.
    """

    def __init__(
        self,
        scenario: tt.Scenario,
        decoder: str,
        shortlist: int | None = None,
        scheduled: bool = False,
        **keys: Any,
    ) -> None:
        # Nobody knows how many distinct centres a zone's clients pick. It may be just one.
        caps = [scenario.max_multiplicity or users for users in scenario.users]
        most = sum(caps) if decoder == "amp_da" else max(caps)
        if decoder == "amp_da":
            # Inverted channels all look alike, so zones would only multiply its unknowns.
            scenario = scenario.replace(rows=1, cols=1, users=sum(scenario.users))
        keys |= {"counts": "estimated", "max_multiplicity": most}
        self.scenario, self.kind = scenario, "inverted" if decoder == "amp_da" else "fading"
        if scheduled:
            keys["decision"] = ScheduledDecision(scenario.users)
        if shortlist:
            self.decode = Shortlist(scenario, decoder, shortlist, **keys)
        else:
            whole = tt.build_decoder(scenario, decoder, **keys)
            self.decode = lambda *inputs: outcome(whole(*inputs))

    def __call__(
        self, positions: Tensor, messages: Tensor, log_odds: Tensor, generator: torch.Generator
    ) -> Heard:
        """From ``(clients, 2)``, ``(blocks, clients)`` and ``(blocks, M)``."""
        if self.kind == "inverted":  # Where a client stands plays no part.
            positions = torch.zeros_like(positions)
        log_odds = log_odds[:, None].expand(-1, self.scenario.zone_count, -1)
        batches = list(zip(*(x.split(BLOCKS_AT_ONCE) for x in (messages, log_odds)), strict=True))
        # One codebook serves the whole round, so the decoder prepares it only once a batch.
        shape = (self.scenario.blocklength, self.scenario.zone_count * self.scenario.messages)
        codebook = torch.randn(shape, dtype=torch.cfloat, generator=generator)
        codebook, heard = codebook / codebook.norm(dim=0), []
        for sent, odds in tqdm(batches, "batches of blocks", leave=False, delay=10):
            blocks = tt.transmit(
                self.scenario,
                positions,
                sent,
                codebook=codebook,
                uplink=self.kind,
                generator=generator,
            )
            users, active, flagged = self.decode(blocks.received, codebook, odds)
            clients = users.sum((1, 2))
            types = users.sum(1) / clients[:, None].clamp(min=1)
            heard.append((types, active.mean(1), flagged, clients))
        return Heard(*map(torch.cat, zip(*heard, strict=True)))


def true_type(messages: Tensor, centres: int) -> Tensor:
    """``(blocks, M)`` from ``(blocks, clients)``: what an error-free uplink would deliver."""
    counts = torch.stack([sent[sent != SILENT].bincount(minlength=centres) for sent in messages])
    return counts / counts.sum(-1, keepdim=True).clamp(min=1)


def remembered(record: Tensor, activity: Tensor) -> Tensor:
    """The running mean ``(blocks, M)`` of estimated activity, one round later."""
    return MEMORY * record + (1 - MEMORY) * activity


def popularity(record: Tensor) -> Tensor:
    """``(blocks, M)``: how much likelier than the usual one each centre is, in log-odds."""
    chance = torch.lerp(record, record.mean(0), SHRINKAGE)
    # The decoder adds this to its own prior, which already has the usual odds.
    return chance.logit(1e-3) - chance.mean(-1, keepdim=True).logit(1e-3)
