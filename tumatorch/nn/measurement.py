"""The received blocks, as the front end, the layers and the checks take them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

from torch import Tensor

from tumatorch._records import Record
from tumatorch.nn.findings import Finding, with_findings
from tumatorch.system.codebooks import Codebook, MatrixCodebook
from tumatorch.system.tiles import Tiling


@dataclass(frozen=True)
class Assumptions:
    """What a decoder's other parts tell its front end and its checks.

    Attributes:
        tiling: The tiles, over each of which a channel is taken to be constant.
        signal_power: The typical power of an entry of ``received``, without the noise.
        layers: Those that will get the measurement.
        conditioning: Whether an awkward codebook may be treated.
        stops_early: Whether the layers stop once they have settled.
        classifier: The likelihood, if it is a neural one.
        at_the_door: The measurement before the front end.
        prior: The decoder's prior.
        fusion: The decoder's fusion.
        shared: What one check of this call has worked out for the others.
    """

    tiling: Tiling | None = None
    signal_power: float | None = None
    layers: Sequence[Any] = ()
    conditioning: bool = True
    stops_early: bool = False
    classifier: Any = None
    at_the_door: "Measurement | None" = None
    prior: Any = None
    fusion: Any = None
    shared: dict[int, Any] | None = None


@dataclass(frozen=True, eq=False)
class Measurement(Record):
    r"""A batch of blocks, :math:`Y = \sqrt{E}\, C X + W`. Change a field with ``replace``.

    Attributes:
        received: ``Y``, ``(trials, N, F)``, complex.
        codebook: ``C``, a :class:`Codebook`. A matrix is wrapped in one.
        noise: ``(trials, B)``, the variance of ``W`` at each access point.
        findings: What the front end has reported so far, by name.
        energies: ``(trials or 1, U * M)``. If the front end gave the codewords unit norm, these
            are the energies that it took out of them.
        ranks: If whitening left each trial a different number of rows, those numbers. The
            rows beyond them are zero.
        assumed: What the decoder's other parts assume.

    Examples:
        >>> scenario = tt.Scenario(rows=1, cols=1, blocklength=64, messages=32, snr_db=0)
        >>> blocks, noise = tt.simulate(scenario), torch.full((1, 8), scenario.noise_variance)
        >>> measurement = tt.nn.Measurement(blocks.received + 1, blocks.codebook, noise)
        >>> tt.build_decoder(scenario).front_end(measurement).findings["dc_offset"].flagged
        tensor([True])
    """

    received: Tensor
    codebook: Codebook
    noise: Tensor = None  # type: ignore[assignment]
    findings: dict[str, Finding] = field(default_factory=dict)
    energies: Tensor | None = field(default=None, repr=False)
    ranks: Sequence[int] | None = field(default=None, repr=False)
    assumed: Assumptions = field(default_factory=Assumptions, repr=False)

    def __post_init__(self) -> None:
        if isinstance(self.codebook, Tensor):
            object.__setattr__(self, "codebook", MatrixCodebook(self.codebook))

    def with_findings(self, *findings: Finding) -> Self:
        """A copy that also holds these findings."""
        return self.replace(findings=with_findings(self.findings, findings, self.received))

    def amplitude(self, codeword_energy: float) -> Tensor:
        """The amplitude ``(trials or 1,)`` of a mean codeword, which is the layers' unit."""
        relative = self.received.real.new_ones(1, 1) if self.energies is None else self.energies
        return relative.mean(-1).sqrt() * math.sqrt(codeword_energy)

    def select(self, trials: slice | list[int]) -> Self:
        """A copy with only these trials, which must have equal ranks, and no findings."""
        received, energies = self.received, self.energies
        is_all = trials == slice(0, len(received))
        codebook = self.codebook if is_all else self.codebook.select(trials)
        if self.ranks:
            rank = self.ranks[trials.start if isinstance(trials, slice) else trials[0]]
            received, codebook = received[:, :rank], MatrixCodebook(codebook.matrix[:, :rank])
        return self.replace(
            received=received[trials],
            codebook=codebook,
            noise=self.noise[trials],
            findings={},
            energies=energies if energies is None or len(energies) == 1 else energies[trials],
            ranks=None,
        )
