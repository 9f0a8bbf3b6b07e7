"""Users of one's own, through ``transmit`` and ``scenario.traffic``."""

import math

import numpy as np
import pytest
import torch
from support import QUICK, small, summary

import tumatorch as tt
from tumatorch.system.simulator import Simulator
from tumatorch.system.streams import Stream, make_generator

PLACES = [[60.0, 5.0], [-20.0, 10.0], [math.nan, math.nan], [0.0, 0.0], [100.0, 50.0]]
SENT = [3, 3, -1, 7, 3]


def seeded():
    return torch.Generator().manual_seed(0)


def crowd(generator):
    """Nobody, or up to 15 users on one message."""
    count = 5 * int(torch.randint(4, (), generator=generator))
    return 30 + torch.rand(count, 2, generator=generator, dtype=torch.float32), [2] * count


def test_zones_follow_from_positions_and_an_edge_belongs_to_one():
    blocks = tt.transmit(small(), PLACES, SENT)
    assert blocks.multiplicities.nonzero().tolist() == [[0, 0, 3], [0, 0, 7], [0, 1, 3]]
    assert blocks.multiplicities[0, :, 3].tolist() == [1, 2]


def test_lists_arrays_and_tensors_agree_and_the_trial_axis_is_optional():
    forms = [
        ([PLACES] * 2, SENT),
        (np.array(PLACES), np.array([SENT] * 2)),
        (torch.tensor([PLACES] * 2), torch.tensor([SENT] * 2)),
    ]
    first, *others = (tt.transmit(small(), *form, generator=seeded()) for form in forms)
    assert others == [first, first]
    assert not torch.equal(*first.received)


@pytest.mark.parametrize("uplink", ["fading", "inverted"])
def test_simulate_is_traffic_and_then_transmit(uplink):
    scenario, generator = small(phase_max=0.5), make_generator(4, Stream.EVALUATION, 0)
    users = Simulator(scenario).traffic.draw([generator])
    given = users.positions.flatten(1, 2), users.messages.flatten(1)
    sent = tt.transmit(scenario, *given, uplink=uplink, generator=generator)
    assert sent == tt.simulate(scenario, seed=4, uplink=uplink)


def test_transmit_is_differentiable_in_the_codebook():
    scenario = small(blocklength=2, messages=8, antennas=1, sites=[[0, 0]])
    codebook = torch.randn(2, 16, dtype=torch.complex128, generator=seeded(), requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda c: tt.transmit(scenario, PLACES, SENT, codebook=c, generator=seeded()).received,
        codebook,
    )


@pytest.mark.parametrize(
    ("positions", "messages", "words"),
    [
        ([[0, 51]], [1], "outside every zone"),
        ([[math.nan, 0]], [1], "outside every zone"),
        ([[0, 0]], [16], "from 0 to 15"),
        ([[0, 0]], [-2], "from 0 to 15"),
        ([[0, 0]], [0.5], "whole number"),
        ([[0, 0, 0]], [1], "shape"),
        ([[0, 0]], [1, 2], "shape"),
        ([[[0, 0]]] * 2, [[1]] * 3, "shape"),
        ([[0, 0], [1]], [1, 2], "not an array"),
    ],
)
def test_bad_users_are_named(positions, messages, words):
    with pytest.raises(tt.DataError, match=words):
        tt.transmit(small(), positions, messages)


def test_own_traffic_does_not_depend_on_the_batch():
    scenario = small(traffic=crowd, channel="rician")
    together = tt.simulate(scenario, 8)
    assert {0, 15} <= set(together.multiplicities.sum((1, 2)).tolist())
    for trial in range(8):
        alone = tt.simulate(scenario, [trial])
        torch.testing.assert_close(alone.received[0], together.received[trial])


@pytest.mark.parametrize("name", ["centralized", "joint", "distributed_joint", "amp_da"])
@pytest.mark.filterwarnings("ignore::tumatorch.TumaWarning")
def test_decoders_leave_room_for_the_traffic_and_are_told_no_counts(name):
    scenario = small(traffic=crowd, snr_db=0)
    keys = {"fine_samples": 30} if "joint" in name else {}
    decoder = tt.build_decoder(scenario, name, samples=30, iterations=5, **keys)
    blocks = tt.simulate(scenario, 8, uplink=decoder.uplink)
    estimate = decoder(blocks.received, blocks.codebook)
    assert estimate.told_users is None
    assert estimate.log_posterior.shape[-1] > 15
    assert tt.total_variation(blocks.type, estimate.type).median() == 0


def test_files_name_the_traffic_and_ask_for_it_again(cli):
    traffic = f"scenario.traffic={{_target_:{__name__}.crowd,_partial_:true}}"
    cli("evaluate", *QUICK, traffic, "trials=2", "out=run")
    assert summary("run")["config"]["scenario"]["traffic"] == "custom:crowd"
    assert summary("run")["config"]["decoder"]["counts"] == "estimated"
    assert "counts open" in cli("evaluate", *QUICK, traffic, "decoder.counts=known", fails=True)
    assert "Remove scenario.traffic" in cli("predict", *QUICK, traffic, fails=True)
    tt.save_decoder(tt.build_decoder(small(traffic=crowd), samples=5), "one.ckpt")
    with pytest.raises(tt.CheckpointError, match="traffic of your own"):
        tt.load_decoder("one.ckpt")
    assert tt.load_decoder("one.ckpt", small(traffic=crowd)).prior.max_multiplicity == 16
