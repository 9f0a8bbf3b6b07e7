"""What the static route asks of an accelerator, counted on the meta device."""

import math

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import tumatorch as tt


def size(nest):
    """In bytes, of which an axis that is only broadcast takes none."""
    tensors = [leaf for leaf in tree_leaves(nest) if isinstance(leaf, torch.Tensor)]
    return sum(
        x.itemsize * math.prod(n for axis, n in enumerate(x.shape) if x.stride(axis))
        for x in tensors
    )


class Tally(TorchDispatchMode):
    operations = moved = kernels = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result, name = function(*args, **(kwargs or {})), function.overloadpacket.__name__
        if not function.is_view and "empty" not in name and name != "_unsafe_view":
            self.kernels += 1
            self.moved += size(result) + size(result if name in ("gather", "index") else args)
        if name in ("mm", "bmm", "addmm", "baddbmm"):
            self.operations += (
                (8 if result.is_complex() else 2) * result.numel() * args[-1].size(-2)
            )
        return result


@torch.no_grad()
def tally(decoder, trials):
    signals = [torch.empty(trials, 1024, n, dtype=torch.cfloat, device="meta") for n in (160, 2304)]
    with Tally() as counted:
        decoder(*signals)
    return counted


@pytest.mark.parametrize(
    ("name", "gigaflop", "gigabytes", "kernels"),
    [("centralized", 130, 8, 1800), ("joint", 75, 4.8, 2370), ("distributed", 123, 6.1, 2968)],
)
def test_a_published_trial_stays_within_its_budget(name, gigaflop, gigabytes, kernels):
    decoder = tt.build_decoder(tt.Scenario(), name).to("meta")
    counted = tally(decoder, 16)
    products = decoder.depth * 12 * 1024 * 2304 * 160
    assert products <= counted.operations / 16 <= gigaflop * 1e9
    assert counted.moved / 16 <= gigabytes * 1e9
    assert counted.kernels <= kernels


@pytest.mark.parametrize("name", ["centralized", "joint", "distributed"])
def test_a_larger_batch_launches_no_more_kernels(name):
    decoder = tt.build_decoder(tt.Scenario(), name, iterations=1).to("meta")
    assert tally(decoder, 256).kernels == tally(decoder, 16).kernels
