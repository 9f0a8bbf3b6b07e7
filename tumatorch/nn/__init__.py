"""The algorithm, as modules to recombine and train. Data goes through them in this order:

1. A front end prepares a :class:`Measurement`, and a :class:`Prior` gives :class:`Atoms`.
2. :class:`UnrolledAMP` repeats an :class:`AMPLayer`, around a denoiser, to an :class:`AMPState`.
3. A likelihood scores each row's :class:`Observation`, behind a fusion if APs work apart.
4. A decision turns likelihoods and prior into a :class:`Verdict`.
5. Checks compare the result with the measurement, and report findings.

No module remembers anything: its output follows from its arguments, parameters and buffers.
Signals are in units of the codeword amplitude, so divide ``received`` by ``sqrt(E)``.

Examples:
    >>> scenario = tt.Scenario(rows=1, cols=1, blocklength=64, messages=32, snr_db=0)
    >>> blocks, atoms = tt.simulate(scenario), tt.nn.Prior(scenario, samples=50)()
    >>> network = tt.nn.UnrolledAMP(tt.nn.AMPLayer(tt.nn.PosteriorMeanDenoiser(), antennas=4), 5)
    >>> state = network(blocks.received, blocks.codebook, atoms)
    >>> scores = tt.nn.AtomLikelihood(antennas=4)(tt.nn.Observation.of(state, zones=1), atoms)
    >>> verdict = tt.nn.MAPDecision()(scores, atoms.log_prior)
    >>> torch.equal(verdict.multiplicities > 0, blocks.multiplicities > 0)
    True
"""

from tumatorch.nn.atoms import Atoms
from tumatorch.nn.autograd import AutogradDenoiser
from tumatorch.nn.codebook import LearnedCodebook
from tumatorch.nn.covariance import CovarianceLayer
from tumatorch.nn.decisions import JointDecision, LeastTVDecision, MAPDecision, Verdict
from tumatorch.nn.denoiser import Denoised, PosteriorMeanDenoiser
from tumatorch.nn.ep import EPLayer, EPState
from tumatorch.nn.front_end import (
    Bussgang,
    DCRemoval,
    InterferenceRemoval,
    SiteScreening,
    Whitening,
)
from tumatorch.nn.fusions import EnergyFusion, ProductFusion, Quantiser
from tumatorch.nn.gamp import ConverterOutput, GAMPLayer, GaussianOutput, truncated_moments
from tumatorch.nn.lamp import LAMPLayer
from tumatorch.nn.layer import AMPLayer, AMPState
from tumatorch.nn.likelihoods import (
    AtomLikelihood,
    InterpolatedLikelihood,
    Observation,
    RefinedLikelihood,
)
from tumatorch.nn.measurement import Measurement
from tumatorch.nn.network import UnrolledAMP
from tumatorch.nn.neural import NeuralLikelihood, ZonePerceptron
from tumatorch.nn.parts import MultiplicityLaw, Popularity, PositionDensity
from tumatorch.nn.prior import Prior
from tumatorch.nn.recurrent import RecurrentPrior
from tumatorch.nn.sampled import SampledLikelihood
from tumatorch.nn.vamp import VAMPLayer, VAMPState
from tumatorch.nn.words import ChannelEstimator, SymbolDetector
from tumatorch.system.codebooks import Codebook
from tumatorch.system.converters import Converter

__all__ = [
    "AMPLayer",
    "AMPState",
    "AtomLikelihood",
    "Atoms",
    "AutogradDenoiser",
    "Bussgang",
    "ChannelEstimator",
    "Codebook",
    "Converter",
    "ConverterOutput",
    "CovarianceLayer",
    "DCRemoval",
    "Denoised",
    "EPLayer",
    "EPState",
    "EnergyFusion",
    "GAMPLayer",
    "GaussianOutput",
    "InterferenceRemoval",
    "InterpolatedLikelihood",
    "JointDecision",
    "LAMPLayer",
    "LearnedCodebook",
    "LeastTVDecision",
    "MAPDecision",
    "Measurement",
    "MultiplicityLaw",
    "NeuralLikelihood",
    "Observation",
    "Popularity",
    "PositionDensity",
    "PosteriorMeanDenoiser",
    "Prior",
    "ProductFusion",
    "Quantiser",
    "RecurrentPrior",
    "RefinedLikelihood",
    "SampledLikelihood",
    "SiteScreening",
    "SymbolDetector",
    "UnrolledAMP",
    "VAMPLayer",
    "VAMPState",
    "Verdict",
    "Whitening",
    "ZonePerceptron",
    "truncated_moments",
]
