"""A codebook of one's own, with three members, against its matrix."""

import pytest
import torch
from support import small

import tumatorch as tt

SLOT = {"subcarriers": 16, "delay_spread_ns": 600}


class Scrambled(tt.nn.Codebook):
    """The first rows of a DFT, after a seeded shuffle of the codewords."""

    def __init__(self, trials=1, gain=1.0):
        generator = torch.Generator().manual_seed(0)
        rows = [torch.randperm(128, generator=generator)[:64] for _ in range(trials)]
        self.rows, self.gain, self.shape = torch.stack(rows)[..., None], gain / 8, (trials, 64, 128)

    def correlate(self, signal):
        assert signal.shape[-1] != 64
        spectrum = signal.new_zeros(len(signal), 128, signal.shape[-1])
        spectrum = spectrum.scatter(1, self.rows.expand_as(signal), signal)
        return self.gain * torch.fft.ifft(spectrum, dim=1, norm="forward")

    def superpose(self, channels):
        assert channels.shape[-1] != 128
        index = self.rows.expand(len(channels), -1, channels.shape[-1])
        return self.gain * torch.fft.fft(channels, dim=1).gather(1, index)


class NeverDense(Scrambled):
    @property
    def matrix(self):
        raise AssertionError


def test_all_else_follows_from_the_three_members():
    operator = Scrambled(trials=3)
    matrix = torch.fft.fft(torch.eye(128) + 0j)[operator.rows[..., 0]] / 8
    torch.testing.assert_close(operator.matrix, matrix)
    torch.testing.assert_close(operator.select([2, 0]).matrix, matrix[[2, 0]])
    torch.testing.assert_close(operator.columns(torch.tensor([[5, 9]] * 3)), matrix[..., [5, 9]])
    torch.testing.assert_close(operator.energies(), torch.ones(3, 128))


@pytest.mark.filterwarnings("ignore:The codewords do not all have unit norm")
@pytest.mark.parametrize("keys", [{}, SLOT], ids=["flat", "slot"])
@pytest.mark.parametrize(("trials", "gain"), [(1, 1), (3, 1), (1, 0.5)])
@pytest.mark.parametrize("name", ["joint", "distributed"])
def test_an_operator_simulates_and_decodes_as_its_matrix_and_builds_none(name, trials, gain, keys):
    scenario, matrix = small(messages=64, snr_db=0, **keys), Scrambled(trials, gain).matrix
    tile = {"tile": [8, 4]} if keys else {}
    decoder = tt.build_decoder(scenario, name, samples=30, iterations=3, fine_samples=None, **tile)
    ours, dense = (tt.simulate(scenario, 3, codebook=c) for c in (NeverDense(trials, gain), matrix))
    torch.testing.assert_close(ours.received, dense.received)
    for offset in (0, 0.5):
        with pytest.warns(tt.TumaWarning) if offset else torch.no_grad():
            found, expected = (decoder(b.received + offset, b.codebook) for b in (ours, dense))
        torch.testing.assert_close(found.posterior, expected.posterior, atol=2e-3, rtol=0)


@pytest.mark.parametrize("name", ["ep", "vamp"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_layer_that_asks_for_the_matrix_gets_it(name, dtype):
    keys = {"samples": 30, "iterations": 3, "fine_samples": None, "dtype": dtype}
    decoder = tt.build_decoder(small(messages=64, snr_db=0), name, **keys)
    ours, dense = (
        tt.evaluate(decoder, trials=2, codebook=c) for c in (Scrambled(), Scrambled().matrix)
    )
    assert tt.compare(ours, dense).mean == 0


def test_gradients_reach_an_operators_own_parameter():
    operator = NeverDense(gain=torch.tensor(1.0, requires_grad=True) + 0)
    operator.gain.retain_grad()
    scenario = small(messages=64)
    decoder = tt.build_decoder(scenario, samples=20, iterations=2)
    tt.loss(decoder, tt.simulate(scenario, 2, codebook=operator)).backward()
    assert operator.gain.grad != 0


def test_a_shape_without_its_trial_axis_is_named():
    operator = Scrambled()
    operator.shape = (64, 128)
    with pytest.raises(tt.DataError, match=r"Scrambled\.shape is \(64, 128\)"):
        tt.simulate(small(messages=64), codebook=operator)
