"""The algorithm, as modules to recombine and train. Data goes through them in this order:

1. A :class:`Prior` gives :class:`Atoms`.
2. :class:`UnrolledAMP` runs :class:`AMPLayer` s, each around a denoiser, to an :class:`AMPState`.
3. A likelihood scores each row's :class:`Observation`, behind a fusion if APs work apart.
4. A decision turns likelihoods and prior into a :class:`Verdict`.

No module remembers anything: its output follows from its arguments, parameters and buffers.
Signals are in units of the codeword amplitude, so divide ``received`` by ``sqrt(E)``.
"""

from tumatorch.nn.atoms import Atoms
from tumatorch.nn.autograd import AutogradDenoiser
from tumatorch.nn.codebook import LearnedCodebook
from tumatorch.nn.covariance import CovarianceLayer
from tumatorch.nn.decisions import JointDecision, LeastTVDecision, MAPDecision, Verdict
from tumatorch.nn.denoiser import Denoised, PosteriorMeanDenoiser
from tumatorch.nn.ep import EPLayer
from tumatorch.nn.fusions import EnergyFusion, ProductFusion, Quantiser
from tumatorch.nn.lamp import LAMPLayer
from tumatorch.nn.layer import AMPLayer, AMPState
from tumatorch.nn.likelihoods import (
    AtomLikelihood,
    InterpolatedLikelihood,
    Observation,
    RefinedLikelihood,
)
from tumatorch.nn.network import UnrolledAMP
from tumatorch.nn.neural import NeuralLikelihood, ZonePerceptron
from tumatorch.nn.parts import MultiplicityLaw, Popularity, PositionDensity
from tumatorch.nn.prior import Prior
from tumatorch.nn.vamp import VAMPLayer
from tumatorch.system.codebooks import Codebook

__all__ = [
    "AMPLayer",
    "AMPState",
    "AtomLikelihood",
    "Atoms",
    "AutogradDenoiser",
    "Codebook",
    "CovarianceLayer",
    "Denoised",
    "EPLayer",
    "EnergyFusion",
    "InterpolatedLikelihood",
    "JointDecision",
    "LAMPLayer",
    "LearnedCodebook",
    "LeastTVDecision",
    "MAPDecision",
    "MultiplicityLaw",
    "NeuralLikelihood",
    "Observation",
    "Popularity",
    "PositionDensity",
    "PosteriorMeanDenoiser",
    "Prior",
    "ProductFusion",
    "Quantiser",
    "RefinedLikelihood",
    "UnrolledAMP",
    "VAMPLayer",
    "Verdict",
    "ZonePerceptron",
]
