"""What a decoder asks of an accelerator, counted on torch's meta device."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.flop_counter import flop_registry

import tumatorch as tt
from benchmarks.common import Options, print_head, print_row

DECODERS = ("centralized", "joint", "distributed", "neural")
BATCHES = (16, 256)
_NO_KERNEL = ("empty", "_unsafe_view", "lift_fresh")
# These read only as much as they write, however large their table is.
_LOOK_UPS = ("gather", "index.", "index_select")


class Tally(TorchDispatchMode):
    """Operations of matrix products, bytes read and written with no cache, and kernels."""

    def __init__(self) -> None:
        super().__init__()
        self.operations = self.bytes = self.kernels = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, str(func)
        result = func(*args, **kwargs)
        if not func.is_view and not any(part in name for part in _NO_KERNEL):
            written = _bytes(result)
            self.kernels += 1
            self.bytes += written + (written if any(x in name for x in _LOOK_UPS) else _bytes(args))
            if func.overloadpacket in flop_registry:
                each = 4 if _tensors(args)[0].is_complex() else 1
                count = flop_registry[func.overloadpacket]
                self.operations += each * count(*args, **kwargs, out_val=result)
        return result


def _tensors(nest: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(nest) if isinstance(leaf, Tensor)]


def _bytes(nest: Any) -> int:
    """An axis that is only broadcast takes none."""
    return sum(
        x.itemsize * math.prod(n for axis, n in enumerate(x.shape) if x.stride(axis))
        for x in _tensors(nest)
    )


def tally(decoder: tt.Decoder, trials: int) -> Tally:
    """Of one batch, with a codebook for each trial."""
    scenario = decoder.scenario
    widths = scenario.site_count * scenario.antennas, scenario.zone_count * scenario.messages
    shapes = ((trials, scenario.blocklength, width) for width in widths)
    signals = [torch.empty(shape, dtype=torch.cfloat, device="meta") for shape in shapes]
    with Tally() as counted:
        decoder(*signals)
    return counted


def report(options: Options) -> None:
    kernels = (f"kernels a batch of {trials}" for trials in BATCHES)
    print_head("static route", "GFLOP a trial", "GB a trial", *kernels)
    for name in DECODERS:
        unfitted: dict[str, Any] = {"fit_steps": 0} if name == "neural" else {}
        decoder = tt.build_decoder(tt.Scenario(), name, **unfitted).to("meta")
        first, *_ = counts = [tally(decoder, trials) for trials in BATCHES]
        operations, moved = (total / BATCHES[0] / 1e9 for total in (first.operations, first.bytes))
        print_row(name, f"{operations:.0f}", f"{moved:.1f}", *(one.kernels for one in counts))
