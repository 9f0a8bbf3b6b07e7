"""Simulated blocks with their truth, as a sequence that a ``DataLoader`` can batch."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.data._utils.collate import default_collate_fn_map

from tumatorch._records import Record
from tumatorch.errors import DataError
from tumatorch.system.codebooks import Codebook, MatrixCodebook, joined_codebooks
from tumatorch.system.metrics import message_type


@dataclass(frozen=True, eq=False)
class Blocks(Record):
    """Blocks. A decoder gets ``received`` and ``codebook``; the rest is the truth.

    They are a sequence of trials. Any index keeps the trial axis, so ``blocks[0]`` can be decoded
    as it is, and a ``DataLoader`` joins blocks along that axis. Blocks from a capture have ``None``
    for whatever of the truth it does not hold.

    Attributes:
        received: ``(trials, N, F)``, complex.
        codebook: The operator ``C``; its ``matrix`` is ``(trials, N, U * M)``.
        multiplicities: ``(trials, U, M)``.
        positions: ``(trials, U, seats, 2)`` in metres; NaN where a zone has fewer users.
        messages: ``(trials, U, seats)``, the message of each user.
        fading: ``(trials, U, seats, F)``, the channel of each user; on an OFDM slot, its mean.
        payloads: ``(trials, n, bits)``, with ``scenario.payload_bits``. They may repeat.
        counts: ``(trials, n)``, the users of each of those.

    Examples:
        >>> scenario = tt.Scenario(rows=1, cols=1, blocklength=64, messages=32, snr_db=0)
        >>> blocks = tt.simulate(scenario, trials=4)
        >>> blocks[0].multiplicities.shape
        torch.Size([1, 1, 32])
        >>> [len(batch) for batch in torch.utils.data.DataLoader(blocks, batch_size=3)]
        [3, 1]
    """

    received: Tensor
    codebook: Codebook
    multiplicities: Tensor = None  # type: ignore[assignment]
    positions: Tensor = None  # type: ignore[assignment]
    messages: Tensor = None  # type: ignore[assignment]
    fading: Tensor = None  # type: ignore[assignment]
    payloads: Tensor = None  # type: ignore[assignment]
    counts: Tensor = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        for name in [name for name, held in vars(self).items() if isinstance(held, np.ndarray)]:
            object.__setattr__(self, name, torch.tensor(getattr(self, name).copy()))
        if isinstance(self.codebook, Tensor):
            object.__setattr__(self, "codebook", MatrixCodebook(self.codebook))

    def __len__(self) -> int:
        return len(self.received)

    def __iter__(self) -> Iterator["Blocks"]:
        return (self[trial] for trial in range(len(self)))

    def __getitem__(self, index: int | slice | Sequence[int] | Tensor) -> "Blocks":
        chosen: Any = index.tolist() if isinstance(index, Tensor) else index
        trials = np.arange(len(self))[chosen].reshape(-1).tolist()
        if trials and (np.diff(trials) == 1).all():  # A slice shares memory, where a list copies.
            trials = slice(trials[0], trials[-1] + 1)
        tensors = {name: x[trials] for name, x in vars(self).items() if isinstance(x, Tensor)}
        return self.replace(codebook=self.codebook.select(trials), **tensors)

    @property
    def type(self) -> Tensor:
        """``(trials, M)``."""
        if self.multiplicities is None:
            raise DataError("These blocks have no type, since their capture has no multiplicities.")
        return message_type(self.multiplicities, self.received.dtype.to_real())

    @property
    def channels(self) -> Tensor:
        """``X``, ``(trials, U, M, F)``: the sum of the channels of each codeword's users."""
        if self.fading is None:
            raise DataError("These blocks have no true channels, since a capture holds none.")
        summed = self.fading.new_zeros(*self.multiplicities.shape, self.fading.shape[-1])
        return summed.scatter_add(2, self.messages[..., None].expand_as(self.fading), self.fading)


def _collate(batch: Sequence[Blocks], **_: Any) -> Blocks:
    """Join blocks along their trials. Those with fewer seats gain empty ones."""

    def joined(name: str, empty: float | None = None, axis: int = 2) -> Any:
        parts = [getattr(blocks, name) for blocks in batch]
        if any(part is None for part in parts):
            return None
        if empty is None:
            return torch.cat(parts)
        seats = max(part.shape[axis] for part in parts)
        padded = [pad(p.movedim(axis, -1), (0, seats - p.shape[axis]), value=empty) for p in parts]
        return torch.cat(padded).movedim(-1, axis).contiguous()

    return Blocks(
        received=joined("received"),
        codebook=joined_codebooks([blocks.codebook for blocks in batch], list(map(len, batch))),
        multiplicities=joined("multiplicities"),
        positions=joined("positions", math.nan),
        messages=joined("messages", 0),
        fading=joined("fading", 0),
        payloads=joined("payloads", 0, axis=1),
        counts=joined("counts", 0, axis=1),
    )


# The docstring of torch's `default_collate` gives this table as the way to extend it.
default_collate_fn_map[Blocks] = _collate
