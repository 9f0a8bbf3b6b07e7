"""Notices the one codebook that a decoder's weights were trained on, and any other after it."""

from collections.abc import Iterable

import torch
from torch import Tensor

from tumatorch.errors import warn
from tumatorch.system.codebooks import Codebook

_COMPARED_CODEWORDS = 16
# Unrelated codebooks lie √2 apart. A learned one moves by less than this in its last step.
_SAME = 0.3


class TrainedCodebook:
    """Follows the codebooks of the calls that gradients have passed through.

    Attributes:
        matrix: ``(N, U * M)`` on the host, while those calls have shared one codebook.
    """

    def __init__(self) -> None:
        self.matrix: Tensor | None = None
        self._latest: Tensor | None = None

    def follow(self, codebook: Codebook, trials: int, outputs: Iterable[Tensor]) -> None:
        """Take note of ``codebook`` if a backward pass reaches any of ``outputs``."""

        def note(_: Tensor) -> None:
            # A lone trial's codebook may be a fresh one, so it counts only when it comes again.
            again = self._latest is not None and _is_like(codebook, self._latest)
            shared = codebook.shape[0] == 1 and (again or trials > 1)
            self._latest = codebook.matrix[0].detach().cpu()
            self.matrix = self._latest if shared else None

        if tracked := [output for output in outputs if output.requires_grad]:
            torch.autograd.graph.register_multi_grad_hook(tracked, note, mode="any")

    def warn_of_another(self, codebook: Codebook) -> None:
        if self.matrix is not None and not _is_like(codebook, self.matrix):
            warn(
                "This decoder was trained on one fixed codebook, and these blocks have another, so "
                "its result may be far off. Send from that one, which is decoder.codebook: set "
                "scenario.codebook=FILE, or pass codebook=."
            )


def _is_like(codebook: Codebook, matrix: Tensor) -> bool:
    if codebook.shape[1:] != matrix.shape:
        return False
    step, device = -(-matrix.shape[1] // _COMPARED_CODEWORDS), codebook.tensors()[0].device
    index = torch.arange(0, matrix.shape[1], step, device=device).expand(codebook.shape[0], -1)
    some, ours = codebook.columns(index).detach().cpu(), matrix[:, ::step]
    return bool(((some - ours).norm(dim=(1, 2)) <= _SAME * ours.norm()).all())
