"""What the decoders ask of a device, seen operation by operation."""

import pytest
import torch
from support import SHORT_MESSAGES, small
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import tumatorch as tt
from tumatorch.decoders.config import PRESETS
from tumatorch.decoders.multisource import MultisourceDecoder
from tumatorch.training.losses import cross_entropy

pytestmark = pytest.mark.filterwarnings("ignore::tumatorch.TumaWarning")
# These wait for the device, to read a value or to learn the size of their result.
WAITING = ("_local_scalar_dense", "item", "is_nonzero", "equal", "allclose", "masked_select")
WAITING += ("nonzero", "_unique2", "unique_consecutive", "repeat_interleave.Tensor")


class Watch(TorchDispatchMode):
    """Lists the operations, while it is ``on``, for which ``faulty(name, tensors)``."""

    def __init__(self, faulty, *, on=True):
        super().__init__()
        self.faulty, self.on, self.found, self.seen = faulty, on, [], 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        name = str(function).removeprefix("aten.").removesuffix(".default")
        tensors = [x for x in tree_leaves((args, kwargs, result)) if isinstance(x, torch.Tensor)]
        self.seen += self.on
        if self.on and self.faulty(name, tensors):
            self.found.append(name)
        return result


def waits(name, tensors):
    masked = name.startswith("index.") and any(x.dtype == torch.bool for x in tensors[1:-1])
    # A kernel takes a host scalar as an argument, but `.to(device)` copies it.
    from_host = any(x.is_cpu and (x.ndim or name == "_to_copy") for x in tensors)
    return name in WAITING or masked or (from_host and any(x.is_meta for x in tensors))


def built(scenario, name, device, **settings):
    settings |= {"fine_samples": 32} if "fine_samples" in PRESETS[name] and name != "neural" else {}
    settings |= {"fit_steps": 0} if name == "neural" else {}
    decoder = tt.build_decoder(scenario, name, iterations=2, kernels="static", **settings)
    blocks = tt.simulate(scenario, 2, uplink=decoder.uplink, device=device)
    return decoder.to(device), blocks


@pytest.mark.parametrize(
    ("counts", "device"),
    [
        ("known", "cpu"),
        ("estimated", "cpu"),
        ("known", "meta"),
        pytest.param("estimated", "meta", marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("name", SHORT_MESSAGES)
@pytest.mark.usefixtures("one_em_step")
@torch.no_grad()
def test_nothing_waits_for_the_host_from_the_first_layer_to_the_posterior(name, counts, device):
    keys = {"counts": counts, "samples": 60, "tolerance": None}  # Stopping early has to wait.
    decoder, blocks = built(small(messages=4, cols=1), name, device, **keys)
    watch = Watch(waits, on=False)
    if isinstance(decoder, MultisourceDecoder):
        decoder.network.register_forward_pre_hook(lambda *_: setattr(watch, "on", True))
        decoder.decision.register_forward_hook(lambda *_: setattr(watch, "on", False))
        with watch:
            decoder(blocks.received, blocks.codebook)
    else:
        watch.on = True
        with watch:
            decoder._decode(tt.nn.Measurement(blocks.received, blocks.codebook), None, False)
    assert watch.seen > 50
    assert watch.found == []


def test_the_watch_sees_a_wait_and_a_copy():
    with Watch(waits) as watch:
        bool(torch.ones(1) > 0), torch.ones(2).to("meta"), torch.ones(2).nonzero()
    assert len(watch.found) == 3


@pytest.mark.parametrize("name", ["learned", "distributed_joint", "neural"])
def test_float32_puts_no_float64_on_a_device(name):
    def is_wide(_, tensors):
        return any(x.is_meta and x.dtype in (torch.float64, torch.complex128) for x in tensors)

    scenario = small("shadowed", messages=4, cols=1, channel="rician", power_control=0.5)
    with Watch(is_wide) as watch:
        decoder, blocks = built(scenario, name, "meta", samples=10)
        estimate = decoder(blocks.received, blocks.codebook)
        estimate.expected_tv(), estimate.credible_interval()
        tt.total_variation([0.25] * 4, estimate.type)
        cross_entropy(estimate.log_posterior, blocks.multiplicities)
    assert watch.found == []
