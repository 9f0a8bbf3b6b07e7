"""A codebook for one trial on a CPU, which multiplies only what changed since its last call."""

import math

import torch
from torch import Tensor

from tumatorch._tensors import column_powers
from tumatorch.kernels.products import product
from tumatorch.nn.layer import mix_antennas
from tumatorch.system.codebooks import MatrixCodebook

# A codebook up to this size is copied so that its codewords are contiguous. A larger one is
# never held twice, and its codewords are picked so many entries at a time.
_ENTRIES_AT_ONCE = 2**22
# So many rows of a residual show whether it was made by the paper's rule.
_PROBED_ROWS = 8
# Errors must also be small beside faint channels, so the noise that they are measured in is at
# most this many times the channels' mean power.
_OVER_CHANNELS = 9.0


class IncrementalCodebook(MatrixCodebook):
    """Keeps each product's last operand and result, and adds the product of the difference.

    Silent rows never enter ``C @ X``, and rows and antennas that have settled drop out. What is
    held back stays in the difference until it matters, so errors do not add up over the layers.
    It relies on AMP's order of calls: each residual follows from the channels just superposed.

    Args:
        matrix: ``(N, U * M)``.
        allowance: A change is held back while it would move the effective observation by less
            than about this many standard deviations of its noise.

    Attributes:
        codewords: ``(U * M, N)``.
        jacobian: The last layer's, ``(1, G, F/G, F/G)``, if the route has told it.
    """

    _latest: Tensor
    _superposed: Tensor
    _used: Tensor

    def __init__(self, matrix: Tensor, allowance: float) -> None:
        super().__init__(matrix)
        rows = matrix.detach().mT.resolve_conj()
        self.codewords = rows.contiguous() if rows.numel() <= _ENTRIES_AT_ONCE else rows
        self._allowance, self._started, self._ceiling = allowance, False, math.inf
        self.jacobian: Tensor | None = None

    def correlate(self, signal: Tensor) -> Tensor:
        residual, self._noise = signal[0], column_powers(signal[0]).clamp(max=self._ceiling)
        if not self._started:
            self._start(residual)
        elif (columns := self._unsettled_columns(residual)) is not None:
            if (correlation := self._correlation_by_gram(residual)) is not None:
                self._correlation, columns = correlation, slice(None)
            else:
                change = (residual - self._signal)[:, columns]
                self._correlation[:, columns] += self._product(change)
            self._signal[:, columns] = residual[:, columns]
            if isinstance(columns, slice):
                torch.add(self._correlation, self._superposed, out=self._effective)
            else:
                fresh = self._correlation[:, columns] + self._superposed[:, columns]
                self._effective[:, columns] = fresh
        # A held-back change of X is missing from the product. Each codeword's share of it is
        # mostly its own, and without that feedback the strong rows would drift.
        return (self._effective - self._latest)[None]

    def superpose(self, channels: Tensor) -> Tensor:
        if channels.data_ptr() == self._latest.data_ptr():  # The denoiser has settled.
            return self._sum[None]
        size, blocklength = self.codewords.shape
        self._latest = channels[0]
        power = torch.linalg.vector_norm(torch.view_as_real(channels)).square() / channels.numel()
        self._ceiling = _OVER_CHANNELS * float(power)
        self._noise = self._noise.clamp(max=self._ceiling)
        # What is held back in all rows together acts as noise, so each gets its share of N.
        limit = self._allowance * (self._noise * min(1, 2 * blocklength / size)).sqrt()
        moves = torch.view_as_real(self._latest - self._superposed).flatten(-2).abs_()
        columns = _selection(~(moves.amax(0).view(-1, 2).amax(1) <= limit))
        if columns is None:
            return self._sum[None]
        moved = _selection(~(moves.sub_(limit.repeat_interleave(2)).amax(1) <= 0))
        assert moved is not None
        step = _ENTRIES_AT_ONCE // blocklength + 1
        for rows in [moved] if isinstance(moved, slice) else moved.split(step):
            held = _take(self._superposed, rows)
            change = (_take(self._latest, rows) - held)[:, columns]
            some = self.matrix[0] if isinstance(rows, slice) else _take(self.codewords, rows).mT
            self._sum[:, columns] += product(some, change)
            held[:, columns] += change
            self._superposed[rows] = held
        self._used[moved] = True
        return self._sum[None]

    def _start(self, received: Tensor) -> None:
        self._started, self._received, self._matched = True, received, self._product(received)
        self._signal, self._sum = received.clone(), torch.zeros_like(received)
        # `_effective` is the correlation plus the channels that it was taken with.
        self._correlation, self._effective = self._matched.clone(), self._matched.clone()
        self._latest, self._superposed = (torch.zeros_like(self._matched) for _ in range(2))
        self._used = torch.zeros(len(self.codewords), dtype=torch.bool, device="cpu")
        self._gram, self._gram_rows = self._matched[:, :0], self._used.nonzero()[:, 0]

    def _product(self, signal: Tensor) -> Tensor:
        return product(self.codewords, signal, conjugate=True)

    def _unsettled_columns(self, residual: Tensor) -> Tensor | slice | None:
        moved = column_powers(residual - self._signal)
        return _selection(~(moved <= self._allowance**2 * self._noise))

    def _correlation_by_gram(self, residual: Tensor) -> Tensor | None:
        """With few rows in use, :math:`C^H Y - (C^H C) X + (C^H Z) J / N` is the cheaper way."""
        blocklength = len(residual)
        if self.jacobian is None or self._used.sum() + self.jacobian.shape[-1] > blocklength / 2:
            return None
        mixing, some = self.jacobian / blocklength, slice(_PROBED_ROWS)
        correction = mix_antennas(self._signal[None, some], mixing)[0]
        gap = residual[some] - (self._received[some] - self._sum[some] + correction)
        if not (column_powers(gap) <= self._allowance**2 * self._noise).all():
            return None  # The layers are damped, or their Onsager term is scaled.
        new = self._used.index_fill(0, self._gram_rows, False).nonzero()[:, 0]
        if len(new):
            self._gram = torch.cat([self._gram, self._product(self.codewords[new].mT)], 1)
            self._gram_rows = torch.cat([self._gram_rows, new])
        if mixing.shape[1] == 1:
            correlation = product(self._correlation, mixing[0, 0]).add_(self._matched)
        else:
            correlation = mix_antennas(self._correlation[None], mixing)[0].add_(self._matched)
        return correlation.sub_(product(self._gram, self._superposed[self._gram_rows]))


def _selection(wanted: Tensor) -> Tensor | slice | None:
    """Nothing, the wanted indices, or everything when picking them would cost more."""
    index = wanted.nonzero()[:, 0]
    if not len(index):
        return None
    return index if len(index) < 0.8 * len(wanted) else slice(None)


def _take(matrix: Tensor, rows: Tensor | slice) -> Tensor:
    return matrix[rows] if isinstance(rows, slice) else matrix.index_select(0, rows)
