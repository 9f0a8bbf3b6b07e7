"""Notices the one codebook that a decoder's weights were trained on, and any other after it."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from tumatorch.nn import Measurement
from tumatorch.nn.findings import Finding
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

    def follow(self, given: Any, outputs: Iterable[Tensor]) -> None:
        """Take note of a measurement's codebook if a backward pass reaches any of ``outputs``."""
        codebook, trials = given.codebook, len(given.received)

        def note(_: Tensor) -> None:
            # A lone trial's codebook may be a fresh one, so it counts only when it comes again.
            again = self._latest is not None and _is_like(codebook, self._latest)
            shared = codebook.shape[0] == 1 and (again or trials > 1)
            self._latest = codebook.matrix[0].detach().cpu()
            self.matrix = self._latest if shared else None

        if tracked := [output for output in outputs if output.requires_grad]:
            torch.autograd.graph.register_multi_grad_hook(tracked, note, mode="any")

    def check(self, given: Measurement) -> list[Finding]:
        """Reports ``other_codebook``, unless there is none to compare or it is being learned."""
        codebook, received = given.codebook, given.received
        if (
            self.matrix is None
            or received.is_meta
            or any(x.requires_grad for x in codebook.tensors())
        ):
            return []
        flagged = torch.full((len(received),), not _is_like(codebook, self.matrix), device="cpu")
        message = (
            "This decoder was trained on one fixed codebook, and these blocks have another, so "
            "its result may be far off. Send from that one, which is decoder.codebook: set "
            "scenario.codebook=FILE, or pass codebook=."
        )
        return [Finding("other_codebook", flagged, message)]


def _is_like(codebook: Codebook, matrix: Tensor) -> bool:
    if codebook.shape[1:] != matrix.shape:
        return False
    step, device = -(-matrix.shape[1] // _COMPARED_CODEWORDS), codebook.example().device
    index = torch.arange(0, matrix.shape[1], step, device=device).expand(codebook.shape[0], -1)
    some, ours = codebook.columns(index).detach().cpu(), matrix[:, ::step]
    return bool(((some - ours).norm(dim=(1, 2)) <= _SAME * ours.norm()).all())
