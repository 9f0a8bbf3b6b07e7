"""The checks, each of which maps ``(measurement, estimate)`` to a finding."""

from tumatorch.nn.checks.layers import DivergenceCheck, FitCheck, StallCheck
from tumatorch.nn.checks.mismatch import CountCheck, MismatchCheck
from tumatorch.nn.checks.signal import ConjugationCheck, ScaleCheck
from tumatorch.nn.checks.varying import VariationCheck

# Each sees the findings of those before it.
DEFAULT = (
    ScaleCheck,
    VariationCheck,
    DivergenceCheck,
    MismatchCheck,
    CountCheck,
    StallCheck,
    ConjugationCheck,
    FitCheck,
)
