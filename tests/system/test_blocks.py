import pytest
import torch
from support import small
from torch.utils.data import DataLoader

import tumatorch as tt


def shared():
    return tt.simulate(small(), 5, codebook=tt.simulate(small()).codebook.matrix[0])


KINDS = pytest.mark.parametrize(
    "make",
    [shared, lambda: tt.simulate(small(), 5), lambda: tt.simulate(small(codebook="dft"), 5)],
    ids=["shared", "per trial", "dft"],
)


@pytest.mark.parametrize("ensemble", ["gaussian", "dft"])
@pytest.mark.parametrize(
    ("index", "trials"),
    [
        (1, [1]),
        (-1, [4]),
        (slice(1, 4, 2), [1, 3]),
        (slice(None, None, -2), [4, 2, 0]),
        ([3, 0], [3, 0]),
        (torch.tensor(2), [2]),
        (torch.tensor([True, False, False, True, False]), [0, 3]),
    ],
)
def test_an_index_gives_the_blocks_of_those_trials(ensemble, index, trials):
    scenario = small(codebook=ensemble)
    chosen, alone = tt.simulate(scenario, 5)[index], tt.simulate(scenario, trials)
    assert len(chosen) == len(trials)
    assert chosen.codebook == alone.codebook
    assert torch.equal(chosen.multiplicities, alone.multiplicities)
    torch.testing.assert_close(chosen.received, alone.received)


@KINDS
def test_blocks_end_as_a_sequence_does(make):
    blocks = make()
    assert [len(block) for block in blocks] == [1] * 5
    assert len(blocks[5:]) == 0
    with pytest.raises(IndexError):
        blocks[5]


@KINDS
@pytest.mark.parametrize("workers", [0, pytest.param(1, marks=pytest.mark.integration)])
def test_a_loader_gives_the_slices(make, workers):
    blocks = make()
    batches = list(DataLoader(blocks, batch_size=2, num_workers=workers))
    assert batches == [blocks[:2], blocks[2:4], blocks[4:]]


def test_a_shared_codebook_stays_one_matrix():
    blocks = shared()
    assert blocks[1:3].codebook is blocks.codebook
    assert next(iter(DataLoader(blocks, batch_size=3))).codebook is blocks.codebook


def test_blocks_of_different_origin_collate():
    few = tt.simulate(small(users=3, codebook="dft"))
    batch = next(iter(DataLoader([few, shared()[:2]], batch_size=2)))
    assert len(batch) == 3
    assert batch.positions[0, :, 3:].isnan().all()
    assert torch.equal(batch.channels, torch.cat([few.channels, shared().channels[:2]]))
    matrices = [few.codebook.matrix, *[shared().codebook.matrix] * 2]
    assert torch.equal(batch.codebook.matrix, torch.cat(matrices))
