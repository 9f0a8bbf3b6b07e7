"""A scenario as its operator knows it."""

from dataclasses import dataclass, field

from tumatorch.system.scenario import Scenario
from tumatorch.system.shadowing import ShadowField
from tumatorch.system.traffic import Census


@dataclass(frozen=True, kw_only=True)
class KnownScenario(Scenario):
    """What :meth:`Scenario.as_known` gives where the keys alone would say too much or too little.

    Its shadowing keys are statistics: it has a field only if it was told one.

    Attributes:
        told_gain: The gain that the world's SNR refers to, so that the noise is the same.
        told_power: The constant of the world's power control.
        told_field: The world's shadowing, under ``use_map``.
        told_census: The typical counts of ``scenario.traffic``.
    """

    told_gain: float
    told_power: float
    told_field: ShadowField | None = field(repr=False)
    told_census: Census | None = field(repr=False)

    def as_known(self, use_map: bool | None = None) -> Scenario:
        return self

    @property
    def reference_gain(self) -> float:
        return self.told_gain

    @property
    def mean_power(self) -> float:
        return self.told_power

    @property
    def shadow_field(self) -> ShadowField | None:
        return self.told_field

    @property
    def census(self) -> Census | None:
        return self.told_census
