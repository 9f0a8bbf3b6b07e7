"""A likelihood that a classifier has learned, for channels that no set of atoms covers."""

import itertools
import math

import torch
from torch import Tensor, nn

from tumatorch.compat import weights as old_weights
from tumatorch.errors import ConfigError
from tumatorch.nn.atoms import Atoms
from tumatorch.nn.base import Module
from tumatorch.nn.layer import noise_by_site
from tumatorch.nn.likelihoods import Observation

DECIBEL = math.log(10) / 10
# Beyond what was seen, τ is trained with these deviations: at all sites together, and at each.
NOISE_DEVIATIONS = (3.5 * DECIBEL, 0.7 * DECIBEL)
# Past so many of the first deviation, too few rows were seen for the classifier to be trusted.
REACH = 3.1


class ZonePerceptron(Module):
    """A perceptron with SiLU for each zone, from ``(U, n, features)`` to ``(U, n, classes)``.

    Args:
        zones: ``U``.
        features: Inputs for each row.
        classes: Outputs for each row.
        width: Of the hidden layers.
        depth: How many hidden layers.

    Examples:
        >>> tt.nn.ZonePerceptron(zones=2, features=17, classes=4)(torch.randn(2, 5, 17)).shape
        torch.Size([2, 5, 4])
    """

    def __init__(
        self,
        zones: int,
        features: int,
        classes: int,
        width: int = 96,
        depth: int = 3,
    ) -> None:
        super().__init__()
        self.zones, self.features, self.classes = zones, features, classes
        self.width, self.depth = width, depth
        sizes = list(itertools.pairwise([features, *[width] * depth, classes]))
        self.weights = nn.ParameterList(
            torch.randn(zones, *size) / math.sqrt(size[0]) for size in sizes
        )
        self.biases = nn.ParameterList(torch.zeros(zones, 1, size[1]) for size in sizes)

    def forward(self, rows: Tensor) -> Tensor:
        """``(U, n, classes)``."""
        for layer, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            rows = torch.baddbmm(bias, nn.functional.silu(rows) if layer else rows, weight)
        return rows


class NeuralLikelihood(Module):
    r"""The likelihood of each multiplicity, from a classifier of rows. Put it in an EnergyFusion.

    Trained by cross-entropy on rows of which a share :math:`\pi_k` have ``k`` users, a classifier's
    logits :math:`f_k` tend to :math:`\log \pi_k\, p(r \mid k)` plus a constant. So, for any prior,

    $$\log \frac{p(r \mid k)}{p(r \mid 0)} = (f_k - \log \pi_k) - (f_0 - \log \pi_0).$$

    Args:
        zones: ``U``.
        sites: ``B``.
        antennas: ``A``.
        max_multiplicity: ``K``.
        classifier: Any module from ``(U, n, 2B + 1)`` standardised :meth:`features` to logits
            ``(U, n, K + 1)``; by default a :class:`ZonePerceptron`.
        fit_steps: How long the library fits it for; by default, longer with more sites.

    Attributes:
        noise: ``(B,)``, the :math:`\tau` round which it was trained, and its unit of energy.
        centre: ``(U, 1, 2B + 1)``, the mean of the features in training.
        spread: Likewise their deviation.
        log_shares: ``(U, K + 1)``, :math:`\log \pi`.
        noise_deviations: ``(2,)``, of ``log τ`` in training: at all sites together, and at each.
        steps: How many the library has trained it for.
        learned_blocks: How many blocks it has learned from.

    Examples:
        >>> likelihood = tt.nn.NeuralLikelihood(zones=1, sites=8, antennas=4, max_multiplicity=3)
        >>> likelihood(tt.nn.Observation(torch.rand(1, 1, 32, 8), torch.ones(1, 8))).shape
        torch.Size([1, 1, 32, 4])
    """

    noise: Tensor
    centre: Tensor
    spread: Tensor
    log_shares: Tensor
    noise_deviations: Tensor
    steps: Tensor
    learned_blocks: Tensor

    def __init__(
        self,
        zones: int,
        sites: int,
        antennas: int,
        max_multiplicity: int,
        classifier: nn.Module | None = None,
        fit_steps: int | None = None,
    ) -> None:
        super().__init__()
        features, classes = 2 * sites + 1, max_multiplicity + 1
        self.zones, self.sites, self.antennas = zones, sites, antennas
        self.max_multiplicity, self.fit_steps = max_multiplicity, fit_steps
        self.classifier = (
            ZonePerceptron(zones, features, classes) if classifier is None else classifier
        )
        self.register_buffer("noise", torch.ones(sites))
        self.register_buffer("centre", torch.zeros(zones, 1, features))
        self.register_buffer("spread", torch.ones(zones, 1, features))
        self.register_buffer("log_shares", torch.zeros(zones, classes))
        self.register_buffer("noise_deviations", torch.tensor(NOISE_DEVIATIONS))
        self.register_buffer("steps", torch.tensor(0))
        self.register_buffer("learned_blocks", torch.tensor(0))
        self.register_load_state_dict_pre_hook(old_weights.add_fit_record)

    def forward(self, observation: Observation, atoms: Atoms | None = None) -> Tensor:
        r""":math:`\log p(r \mid k) / p(r \mid 0)`, ``(trials, U, M, K + 1)``. No atom is read."""
        seen = observation.nominal()
        rows = self.features(seen.energies, seen.row_noise).transpose(0, 1)
        scores = self.logits(rows.flatten(1, 2)) - self.log_shares[:, None]
        return (scores - scores[..., :1]).unflatten(1, rows.shape[1:3]).transpose(0, 1)

    def noise_offsets(self, observation: Observation) -> Tensor:
        """``(trials,)``: how far τ lies above the middle of the fitted range, in half-ranges."""
        offsets = (noise_by_site(observation.noise.detach()) / self.noise).log().mean(-1)
        return offsets / (REACH * self.noise_deviations[0])

    def features(self, energies: Tensor, noise: Tensor) -> Tensor:
        r"""``(..., 2B + 1)`` from energies ``(..., B)`` and their :math:`\tau`, which broadcasts.

        With :math:`l_b = e_b / A + \tau_b`, they are each :math:`\log l_b`, each
        :math:`\sqrt{\tau_b / l_b}`, and the mean of :math:`\log \tau_b`.
        """
        noise = noise / self.noise
        levels = torch.addcdiv(noise, energies, self.antennas * self.noise)
        floor = noise.log().mean(-1, keepdim=True).expand(*levels.shape[:-1], 1)
        return torch.cat([levels.log(), (noise / levels).sqrt(), floor], -1)

    def logits(self, features: Tensor) -> Tensor:
        """:math:`f`, ``(U, n, K + 1)``, from features ``(U, n, 2B + 1)``."""
        logits: Tensor = self.classifier((features - self.centre) / self.spread)
        expected = (*features.shape[:2], self.log_shares.shape[-1])
        if logits.shape != expected:
            raise ConfigError(
                f"decoder.classifier returned shape {tuple(logits.shape)} for features "
                f"{tuple(features.shape)}. It must return logits (U, n, K + 1) = {expected}."
            )
        return logits
