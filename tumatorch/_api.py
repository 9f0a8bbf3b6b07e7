"""The public names, which ``tumatorch`` loads when one of them is first used."""

import tumatorch.nn as nn
from tumatorch.decoders.base import Decoder
from tumatorch.decoders.checkpoints import save_decoder
from tumatorch.decoders.multisource import MultisourceDecoder
from tumatorch.errors import (
    CheckpointError,
    ConfigError,
    DataError,
    ResourceError,
    TrainingError,
    TumaError,
    TumaWarning,
)
from tumatorch.evaluation.evaluate import Comparison, Evaluation, compare, evaluate
from tumatorch.evaluation.offline import read_capture
from tumatorch.evaluation.target import Target
from tumatorch.io.gain_map import GainMap
from tumatorch.io.layouts import read_sites, read_zones
from tumatorch.io.map_files import read_gain_map
from tumatorch.nn.atoms import Atoms
from tumatorch.nn.autograd import onsager_error
from tumatorch.nn.denoiser import Denoised, PosteriorMeanDenoiser
from tumatorch.nn.estimate import Estimate
from tumatorch.nn.findings import Finding
from tumatorch.system.blocks import Blocks
from tumatorch.system.metrics import total_variation
from tumatorch.system.payloads import PayloadCode
from tumatorch.system.scenario import Scenario
from tumatorch.system.simulator import simulate, transmit
from tumatorch.training.building import build_decoder, load_decoder
from tumatorch.training.in_memory import learn_likelihood, learn_prior
from tumatorch.training.losses import loss

__all__ = [
    "Atoms",
    "Blocks",
    "CheckpointError",
    "Comparison",
    "ConfigError",
    "DataError",
    "Decoder",
    "Denoised",
    "Estimate",
    "Evaluation",
    "Finding",
    "GainMap",
    "MultisourceDecoder",
    "PayloadCode",
    "PosteriorMeanDenoiser",
    "ResourceError",
    "Scenario",
    "Target",
    "TrainingError",
    "TumaError",
    "TumaWarning",
    "build_decoder",
    "compare",
    "evaluate",
    "learn_likelihood",
    "learn_prior",
    "load_decoder",
    "loss",
    "nn",
    "onsager_error",
    "read_capture",
    "read_gain_map",
    "read_sites",
    "read_zones",
    "save_decoder",
    "simulate",
    "total_variation",
    "transmit",
]
