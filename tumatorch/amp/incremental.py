"""A codebook for one trial on a CPU, which multiplies only what changed since its last call."""

from collections.abc import Sequence

import torch
from torch import Tensor

from tumatorch._tensors import column_powers
from tumatorch.amp.mixing import Mixer
from tumatorch.amp.products import ROUTES, Codewords, fastest_route
from tumatorch.system.codebooks import Codebook, MatrixCodebook

# A change is held back while it would move the effective observation by less than about
# this many standard deviations of its noise.
_NEGLIGIBLE = 1e-5
_ALL = slice(None)
_SMALLEST = 2**18
# A larger codebook is prepared a chunk at a time, so that it is never held twice. Its chunks are
# small enough to stay in the cache, and for the allocator to reuse.
_WHOLE_ENTRIES = 2**22
_CHUNK_ENTRIES = 2**20


def suits_incremental(codebook: Codebook, received: Tensor) -> bool:
    """Whether to decode trial by trial with :class:`IncrementalCodebook`."""
    _, blocklength, size = codebook.shape
    return (
        isinstance(codebook, MatrixCodebook)
        and received.is_cpu
        and received.dtype == torch.cfloat
        and blocklength * size >= _SMALLEST
        and not torch.is_grad_enabled()
    )


class IncrementalCodebook(MatrixCodebook):
    """Keeps each product's last operand and result, and adds the product of the difference.

    Silent rows never enter ``C @ X``, and rows and antennas that have settled drop out. What is
    held back stays in the difference until it matters, so errors do not add up over the layers.
    It relies on AMP's order of calls: each residual follows from the channels just superposed.
    """

    def __init__(self, matrix: Tensor, columns: int) -> None:
        super().__init__(matrix)
        _, blocklength, size = self.shape
        self._rows = matrix.reshape(blocklength, size).mT.resolve_conj()
        self._route = ROUTES[fastest_route(torch.get_num_threads())]
        whole = blocklength * size <= _WHOLE_ENTRIES
        self._step = size if whole else max(1, _CHUNK_ENTRIES // blocklength)
        self._whole = self._route(self._rows) if whole else None
        self._signal = matrix.new_zeros(blocklength, columns)
        self._sum = matrix.new_zeros(blocklength, columns)
        self._correlation = matrix.new_zeros(size, columns)
        self._superposed = matrix.new_zeros(size, columns)
        self._latest = self._superposed
        # The correlation plus the channels that it was taken with.
        self._effective = matrix.new_zeros(size, columns)
        # Reused, since touching fresh pages costs more than the arithmetic on a large array.
        self._scratch = matrix.new_empty(size, columns)
        self._noise = column_powers(self._signal)
        self._mixer = Mixer(_NEGLIGIBLE)
        self._first: tuple[Tensor, Tensor] | None = None
        self._onsager: list[Tensor] = []
        self._used = torch.zeros(size, dtype=torch.bool, device="cpu")
        self._gram_rows = self._used.nonzero()[:, 0]
        self._gram: Tensor | None = matrix.new_zeros(size, 0)

    def correlate(self, signal: Tensor) -> Tensor:
        self._noise = column_powers(signal[0])
        change = signal[0] - self._signal
        columns = _selection(column_powers(change) <= _NEGLIGIBLE**2 * self._noise)
        if columns is not None:
            if self._correlate_by_gram(signal[0]):
                columns = _ALL
            else:
                change = change[:, columns]
                for rows in self._chunks(_ALL):
                    self._correlation[rows, columns] += self._codewords(rows).correlate(change)
            self._signal[:, columns] = signal[0][:, columns]
            if columns is _ALL:
                torch.add(self._correlation, self._superposed, out=self._effective)
            else:
                self._effective[:, columns] = (self._correlation + self._superposed)[:, columns]
        if self._first is None:
            self._first = signal[0], self._correlation.clone()
        # A held-back change of X is missing from the product. Each codeword's share of it is
        # mostly its own, and without that feedback the strong rows would drift.
        return (self._effective - self._latest)[None]

    def superpose(self, channels: Tensor) -> Tensor:
        _, blocklength, size = self.shape
        self._latest = channels[0]
        change = torch.sub(self._latest, self._superposed, out=self._scratch)
        # What is held back in all rows together acts as noise, so each gets its share of N.
        limit = _NEGLIGIBLE * (self._noise * min(1, 2 * blocklength / size)).sqrt()
        moves = torch.view_as_real(change).flatten(-2).abs_()
        columns = _selection(moves.amax(0).view(-1, 2).amax(1) <= limit)
        if columns is None:
            return self._sum[None]
        moved = _selection(moves.sub_(limit.repeat_interleave(2)).amax(1) <= 0)
        if moved is not None:
            for rows in self._chunks(moved):
                held = self._superposed[rows]
                part = (self._latest[rows] - held)[:, columns]
                self._sum[:, columns] += self._codewords(rows).superpose(part)
                held[:, columns] += part
                self._superposed[rows] = held
            self._used[moved] = True
        return self._sum[None]

    def onsager_term(self, signal: Tensor, jacobian: Tensor) -> Tensor:
        """``Z J / N``, for the signal last correlated and an ``(F, F)`` Jacobian."""
        blocklength = self.shape[1]
        if self._used.sum() + len(jacobian) > blocklength / 2:
            self._gram = None
        correlation = [] if self._gram is None else [self._correlation]
        self._onsager = self._mixer(jacobian / blocklength, self._noise, signal[0], *correlation)
        return self._onsager[0][None]

    def _correlate_by_gram(self, signal: Tensor) -> bool:
        """With few rows in use, :math:`C^H Y - (C^H C) X + (C^H Z) J / N` is the cheaper way."""
        if self._gram is None or self._first is None or not self._onsager:
            return False
        (received, matched), (term, correlated_term) = self._first, self._onsager
        if not torch.equal(signal, received - self._sum + term):  # The layers are damped.
            self._gram = None
            return False
        new = self._used.index_fill(0, self._gram_rows, False).nonzero()[:, 0]
        if len(new):
            products = [
                self._codewords(rows).correlate(self._rows[new].mT) for rows in self._chunks(_ALL)
            ]
            self._gram = torch.cat([self._gram, torch.cat(products)], 1)
            self._gram_rows = torch.cat([self._gram_rows, new])
        self._correlation = correlated_term.add_(matched)
        self._correlation.addmm_(self._gram, self._superposed[self._gram_rows], alpha=-1)
        return True

    def _chunks(self, rows: Tensor | slice) -> Sequence[Tensor | slice]:
        if isinstance(rows, Tensor):
            return rows.split(self._step)
        return [slice(start, start + self._step) for start in range(0, len(self._rows), self._step)]

    def _codewords(self, rows: Tensor | slice) -> Codewords:
        if isinstance(rows, Tensor):
            return self._route(self._rows.index_select(0, rows))
        return self._whole or self._route(self._rows[rows])


def _selection(settled: Tensor) -> Tensor | slice | None:
    """What has not settled: nothing, its indices, or everything when picking would cost more."""
    count = int((~settled).sum())
    if not count:
        return None
    # oneDNN compiles and keeps a kernel for each shape, so counts are rounded up to a few sizes.
    unit = max(16, 2 ** (count.bit_length() - 2))
    count = -(-count // unit) * unit
    return (
        settled.to(torch.uint8).argsort(stable=True)[:count] if count < 0.8 * len(settled) else _ALL
    )
