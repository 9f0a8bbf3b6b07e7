"""The stages that prepare a measurement for the layers."""

from torch import Tensor, nn

from tumatorch.errors import ConfigError
from tumatorch.nn.front_end.converters import Bussgang
from tumatorch.nn.front_end.interference import InterferenceRemoval
from tumatorch.nn.front_end.offsets import DCRemoval
from tumatorch.nn.front_end.sites import SiteScreening
from tumatorch.nn.front_end.whitening import Whitening
from tumatorch.nn.measurement import Measurement

DEFAULT = (Bussgang, DCRemoval, InterferenceRemoval, SiteScreening, Whitening)


class FrontEnd(nn.Sequential):
    """Maps one :class:`Measurement` to another, through each of its stages in turn.

    A stage may return a measurement that it made anew. What it left out is carried over.
    """

    def forward(self, measurement: Measurement) -> Measurement:
        """The output of the last stage."""
        for stage in self:
            new = stage(measurement)
            if not _is_like(new, measurement):
                raise ConfigError(
                    f"{type(stage).__name__}, in decoder.front_end, must return a "
                    "tt.nn.Measurement with the same trials, antennas, codewords and type, as "
                    "measurement.replace(received=...) does. Its noise must be (trials, B), and "
                    "its signal and codebook must have equally many rows, which on a slot stay "
                    "as they are."
                )
            names = ("noise", "energies", "ranks")
            kept = {
                name: getattr(measurement, name) for name in names if getattr(new, name) is None
            }
            findings = measurement.findings | new.findings
            kept["received"] = new.received.resolve_conj().contiguous()
            measurement = new.replace(**kept, findings=findings, assumed=measurement.assumed)
        return measurement


def _is_like(new: object, old: Measurement) -> bool:
    if not isinstance(new, Measurement) or not isinstance(signal := new.received, Tensor):
        return False
    trials, _, columns = old.received.shape
    _, rows, codewords = new.codebook.shape
    if old.assumed.tiling and rows != old.received.shape[1]:
        return False
    noises = {getattr(one.noise, "shape", ()) for one in (new, old) if one.noise is not None}
    found = (signal.shape, signal.dtype, codewords, len(noises) <= 1)
    return found == ((trials, rows, columns), old.received.dtype, old.codebook.shape[2], True)
