"""Complex products with a codebook on a CPU, by whichever route this processor runs fastest."""

import functools
import time
from collections.abc import Callable

import torch
from torch import Tensor

Linear = Callable[[Tensor, Tensor], Tensor]


def _onednn(left: Tensor, right: Tensor) -> Tensor:
    product: Tensor = torch.ops.mkldnn._linear_pointwise(left, right, None, "none", [], "")
    return product


class Codewords:
    """Codewords as the rows of a complex ``(count, N)`` matrix, multiplied as they are."""

    def __init__(self, rows: Tensor) -> None:
        self.rows = rows

    def correlate(self, signal: Tensor) -> Tensor:
        return (self.rows @ signal.conj_physical()).conj_physical_()

    def superpose(self, channels: Tensor) -> Tensor:
        return self.rows.mT @ channels


class SplitCodewords(Codewords):
    """The same, as three real products in place of a complex one's four (Gauss's trick).

    ``linear(a, b)`` is ``a @ b.T``.
    """

    def __init__(self, rows: Tensor, linear: Linear) -> None:
        super().__init__(rows)
        self.linear = linear
        self.real, self.imag = rows.real.contiguous(), rows.imag.contiguous()
        self.both = self.real + self.imag

    def correlate(self, signal: Tensor) -> Tensor:
        x, y = signal.real.mT.contiguous(), signal.imag.mT.contiguous()
        first, second = self.linear(self.real, x), self.linear(self.imag, y)
        imag = self.linear(self.both, y - x).add_(first).sub_(second)
        return torch.complex(first.add_(second), imag)

    def superpose(self, channels: Tensor) -> Tensor:
        x, y = channels.real.mT.contiguous(), channels.imag.mT.contiguous()
        first, second = self.linear(x, self.real.mT), self.linear(y, self.imag.mT)
        imag = self.linear(x + y, self.both.mT).sub_(first).sub_(second)
        return torch.complex(first.sub_(second), imag).mT


ROUTES: dict[str, Callable[[Tensor], Codewords]] = {
    "complex": Codewords,
    "real": functools.partial(SplitCodewords, linear=torch.nn.functional.linear),
    "onednn": functools.partial(SplitCodewords, linear=_onednn),
}


@functools.cache
def fastest_route(threads: int) -> str:
    """Time each route once a process and thread count. One that fails or errs is passed over."""
    generator = torch.Generator().manual_seed(0)
    rows = torch.randn(1024, 1024, dtype=torch.cfloat, generator=generator, device="cpu")
    signal = torch.randn(1024, 160, dtype=torch.cfloat, generator=generator, device="cpu")
    exact = rows.mT @ (rows.conj() @ signal)
    prepared = {name: route(rows) for name, route in ROUTES.items()}
    seconds = dict.fromkeys(ROUTES, float("inf"))
    # The routes take turns, so that a busy moment does not decide the race.
    for name in list(ROUTES) * 3:
        started = time.perf_counter()
        try:
            # As in a layer, where the rows to superpose are picked and prepared afresh.
            result = ROUTES[name](rows).superpose(prepared[name].correlate(signal))
        except (AttributeError, RuntimeError):  # This build of torch has no oneDNN.
            continue
        elapsed = time.perf_counter() - started
        if torch.dist(result, exact) < 1e-5 * torch.linalg.vector_norm(exact):
            seconds[name] = min(seconds[name], elapsed)
    return min(seconds, key=seconds.__getitem__)
