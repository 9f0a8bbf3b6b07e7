"""However a researcher spells a wrapper, a codebook or a front end, it runs as written."""

import dataclasses

import pytest
import torch
from own_parts import Attenuator
from support import small
from torch import nn

import tumatorch as tt

pytestmark = pytest.mark.filterwarnings("ignore::tumatorch.TumaWarning")
MATRIX = tt.simulate(small()).codebook.matrix


def quick(name="centralized", scenario=None, **settings):
    return tt.build_decoder(scenario or small(), name, samples=30, iterations=3, **settings)


class Dense(tt.nn.Codebook):
    shape = tuple(MATRIX.shape)

    def correlate(self, signal):
        return self.entries.mH @ signal

    def superpose(self, channels):
        return self.entries @ channels


@dataclasses.dataclass
class Halved(Dense):
    entries: torch.Tensor

    def __post_init__(self):
        self.entries = self.entries / 2


class Learned(nn.Module, Dense):
    def __init__(self, entries):
        super().__init__()
        self.entries, self.matrix = nn.Parameter(entries), entries


@pytest.mark.parametrize("make", [lambda: Halved(2 * MATRIX), lambda: Learned(MATRIX)])
def test_a_codebook_is_sent_as_it_was_built(make):
    ours, plain = (tt.simulate(small(), 2, codebook=one) for one in (make(), MATRIX))
    torch.testing.assert_close(ours.received, plain.received)


class Wrapper(nn.Module):
    def __init__(self, decoder):
        super().__init__()
        self.decoder, self.run = decoder, lambda *signals: decoder(*signals)

    def forward(self, received, codebook):
        return self.run(received, codebook).log_posterior


def test_a_decoder_in_a_closure_is_told_the_snr():
    world = small(snr_db=-20)
    wrapped = tt.evaluate(Wrapper(quick("ep", small(snr_db=20))), world, trials=4)
    assert torch.equal(wrapped.tv, tt.evaluate(Wrapper(quick("ep", world)), trials=4).tv)


def test_a_wrapper_keeps_the_findings_of_its_decoder():
    result = tt.evaluate(Wrapper(quick(front_end=Attenuator(1.01))), trials=2)
    assert result.summary["attenuated_trials"] == 2


def test_another_decoder_takes_a_checkpoints_front_end(tmp_path):
    tt.save_decoder(quick(front_end=[Attenuator(0.5), "auto"]), path := tmp_path / "a.ckpt")
    with pytest.raises(tt.TumaError, match="Attenuator as"):
        tt.load_decoder(path, name="joint")
    loaded = tt.load_decoder(path, name="joint", front_end=Attenuator)
    assert (loaded.front_end[0].factor, len(loaded.front_end)) == (0.5, 1 + len(quick().front_end))


def test_a_front_end_may_conjugate_lazily():
    class Unswap(nn.Module):
        def forward(self, measurement):
            return measurement.replace(received=measurement.received.conj())

    blocks = tt.simulate(small(), 2)
    mended = quick(front_end=[Unswap, "auto"])(blocks.received.conj(), blocks.codebook)
    assert torch.equal(mended.posterior, quick()(blocks.received, blocks.codebook).posterior)


def test_given_blocks_at_another_snr_are_not_paired():
    faint = small(snr_db=-30, codebook="dft")
    other = tt.evaluate(quick(), faint, blocks=tt.simulate(faint, 2))
    with pytest.raises(tt.TumaError, match="noise variance"):
        tt.compare(tt.evaluate(quick(), trials=2), other)
