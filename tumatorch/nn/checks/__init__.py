"""The checks, each of which maps ``(measurement, estimate)`` to a finding."""

from tumatorch.nn.checks.counts import CountCheck, InversionCheck, SamplingCheck
from tumatorch.nn.checks.layers import DivergenceCheck, FitCheck, NoiseCheck, StallCheck
from tumatorch.nn.checks.mismatch import MismatchCheck, ScaleCheck, SiteCheck
from tumatorch.nn.checks.signal import ConjugationCheck, TransposeCheck
from tumatorch.nn.checks.varying import VariationCheck

# Each sees the findings of those before it.
DEFAULT = (
    VariationCheck,
    DivergenceCheck,
    NoiseCheck,
    ScaleCheck,
    SiteCheck,
    MismatchCheck,
    SamplingCheck,
    CountCheck,
    InversionCheck,
    StallCheck,
    ConjugationCheck,
    TransposeCheck,
    FitCheck,
)
