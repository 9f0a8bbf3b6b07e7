"""The plan for an accelerator, against the tensors that are alive on the meta device."""

import dataclasses
import weakref

import pytest
import torch
from support import SMALL
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from tumatorch import Scenario
from tumatorch.decoders.config import DecoderConfig
from tumatorch.evaluation.setup import Setup


class Peak(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.alive, self.bytes, self.most = set(), 0, 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        for leaf in tree_leaves(result):
            if isinstance(leaf, torch.Tensor) and leaf.is_meta:
                self.hold(leaf.untyped_storage())
        return result

    def hold(self, storage):
        if id(storage) not in self.alive:
            self.alive.add(id(storage))
            self.bytes += storage.nbytes()
            self.most = max(self.most, self.bytes)
            weakref.finalize(storage, self.free, id(storage), storage.nbytes())

    def free(self, key, size):
        self.alive.remove(key)
        self.bytes -= size


@torch.no_grad()
def peak(setup, trials, kernels):
    setup = dataclasses.replace(setup, decoder=dataclasses.replace(setup.decoder, kernels=kernels))
    decoder, simulator = setup.build_decoder(), setup.build_simulator()
    with Peak() as measured:
        for tensor in (*decoder.buffers(), *decoder.parameters()):
            measured.hold(tensor.untyped_storage())
        blocks = simulator(range(trials))
        decoder(blocks.received, blocks.codebook).expected_tv()
    return measured.most


def setup_for(name, scenario, settings):
    config = DecoderConfig.named(name, iterations=2, **settings)
    return Setup(Scenario(**scenario), config, device=torch.device("meta"))


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("name", "scenario", "settings"),
    [
        ("centralized", SMALL, {}),
        ("centralized", {"blocklength": 2048, "messages": 1024}, {}),
        ("distributed", {"rows": 2, "cols": 2}, {"samples": 200}),
        slow("centralized", {}, {}),
        slow("centralized", {}, {"samples": 4000}),
        slow("centralized", {"blocklength": 2048, "messages": 4096}, {}),
        slow("centralized", {"blocklength": 8192, "codebook": "dft"}, {"samples": 50}),
        slow("distributed", {}, {}),
        slow("distributed", {}, {"group_size": 8}),
        slow("joint", SMALL, {}),
        slow("joint", {}, {}),
        slow("distributed_joint", {}, {}),
        slow("neural", {}, {"fit_steps": 0}),
        slow("amp_da", {}, {}),
    ],
)
def test_the_plan_is_within_half_again_of_the_peak_on_either_route(name, scenario, settings):
    setup, trials = setup_for(name, scenario, settings), 4
    fixed, each = setup.memory()
    measured = max(peak(setup, trials, kernels) for kernels in ("static", "plain"))
    assert 1 / 1.5 < (fixed + trials * each) / measured < 1.5
