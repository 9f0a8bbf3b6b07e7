r"""State evolution: AMP's error from the decoupled channel :math:`r = x + \mathcal{CN}(0, \tau)`.

Rows are drawn as energies alone, so the cost does not depend on ``N``, and hardly on ``M``.
"""

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from tumatorch._tensors import softmax, take_rows
from tumatorch.nn.atoms import Atoms
from tumatorch.nn.multiplicity import activity

_SCORES_AT_ONCE = 2**20


class DecoupledChannel:
    """Fixed draws of active and silent rows, to be observed at any noise level.

    Silent rows matter only when they look active, which is too rare to meet by drawing them. They
    are drawn from the prior's active atoms instead, and weighted by the likelihood ratio.

    Args:
        gains: ``(U, n, B)``, the summed gains of active rows as the traffic makes them.
        atoms: The decoder's prior, the same for all messages.
        antennas: ``A``.
        generator: For the fading.
    """

    def __init__(
        self, gains: Tensor, atoms: Atoms, antennas: int, generator: torch.Generator
    ) -> None:
        self.gains, self.atoms, self.antennas = gains, atoms, antennas
        mixture = atoms.log_weights + atoms.log_prior[:, 0] @ atoms.membership.mT
        chances = mixture[:, 1:].softmax(-1)
        picked = 1 + chances.multinomial(gains.shape[1], replacement=True, generator=generator)
        self.decoy_gains = take_rows(atoms.gains, picked)
        self.fading = torch.zeros_like(gains)
        for _ in range(antennas):
            self.fading += torch.empty_like(gains).exponential_(generator=generator)

    def active(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Each active row's squared error an antenna ``(U, n, B)``, and its MAP multiplicity."""
        energies = (noise + self.gains) * self.fading
        gain, log_posterior = self._respond(energies, noise)
        wiener = self.gains / (noise + self.gains)
        error = (wiener - gain) ** 2 * energies / self.antennas + noise * wiener
        return error, log_posterior.argmax(-1)

    def silent(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        """A silent row's mean squared error ``(U, B)``, and its false-alarm rates ``(U, K)``."""
        energies = (noise + self.decoy_gains) * self.fading
        gain, log_posterior = self._respond(energies, noise)
        log_ratio = activity(self.atoms.log_prior) - activity(log_posterior)
        ratio = log_ratio.clamp(-60, 60).exp()[..., None]
        decided = one_hot(log_posterior.argmax(-1), log_posterior.shape[-1])
        error = ratio * gain**2 * energies / self.antennas
        return error.mean(1), (ratio * decided[..., 1:]).mean(1)

    def _respond(self, energies: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The factor from each ``r`` to its estimate ``(U, n, B)``, and its log-posterior."""
        atoms, membership = self.atoms, self.atoms.membership
        log_prior = atoms.log_prior @ membership.mT
        values = torch.cat([1 - atoms.shares(noise), membership.expand(len(energies), -1, -1)], -1)
        parts = [
            softmax(atoms.scores(some, noise, self.antennas) + log_prior) @ values
            for some in energies.split(max(1, _SCORES_AT_ONCE // log_prior.numel()), 1)
        ]
        gain, posterior = torch.cat(parts, 1).tensor_split([noise.shape[-1]], -1)
        return gain, posterior.clamp(min=1e-30).log()
