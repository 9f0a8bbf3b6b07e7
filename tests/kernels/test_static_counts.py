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


def test_a_layer_costs_little_more_than_its_two_products_of_three_real_ones():
    one, two = (tt.build_decoder(tt.Scenario(), iterations=n).to("meta") for n in (1, 2))
    layer = tally(two, 1).operations - tally(one, 1).operations
    real_product = 2 * 1024 * 2304 * 160
    # Two complex products in four real ones each would already pass this, with no denoiser.
    assert 2 * 3 * real_product < layer < 2 * 4 * real_product


@pytest.mark.parametrize("name", ["centralized", "joint", "distributed"])
def test_a_larger_batch_launches_no_more_kernels(name):
    decoder = tt.build_decoder(tt.Scenario(), name, iterations=1).to("meta")
    assert tally(decoder, 256).kernels == tally(decoder, 16).kernels
