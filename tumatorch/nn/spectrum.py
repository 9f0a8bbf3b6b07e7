"""The eigendecomposition of a codebook's Gram matrix, which is kept while the codebook stays."""

from collections import deque

import numpy as np
import torch
from torch import Tensor

from tumatorch._precision import widest

# A larger codebook is not held on to.
_MOST_ENTRIES = 2**24
# The last codebook, its version, and its decomposition.
_last: deque[tuple[Tensor, int, tuple[Tensor, Tensor]]] = deque(maxlen=1)


def gram(matrix: Tensor) -> Tensor:
    """:math:`C C^H`, in the device's highest precision."""
    wide = matrix.to(torch.promote_types(matrix.dtype, widest(matrix.device)))
    return wide @ wide.mH


def decomposed(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues and eigenvectors of :func:`gram`, with no gradient."""
    matrix = matrix.detach()
    is_traced = matrix.is_meta or torch.compiler.is_compiling() or _is_wrapped(matrix)
    if is_traced or matrix.numel() > _MOST_ENTRIES or (matrix.is_inference() and not matrix.is_cpu):
        return tuple(torch.linalg.eigh(gram(matrix)))
    for held, version, result in list(_last):
        if _is_unchanged(matrix, held, version):
            return result
    with torch.inference_mode(False), torch.no_grad():
        held = matrix.clone() if matrix.is_cpu else matrix
        values, vectors = torch.linalg.eigh(gram(held))
    _last.append((held, held._version, (values, vectors)))
    return values, vectors


def _is_wrapped(matrix: Tensor) -> bool:
    """Whether ``vmap`` or its like is at work, under which values cannot be compared."""
    return bool(torch._C._functorch.is_functorch_wrapped_tensor(matrix))


def _is_unchanged(matrix: Tensor, held: Tensor, version: int) -> bool:
    """A CPU compares values. An accelerator would wait for that, so it compares addresses."""
    if (matrix.shape, matrix.dtype, matrix.device) != (held.shape, held.dtype, held.device):
        return False
    if matrix.is_cpu:
        return np.array_equal(matrix.numpy(force=True), held.numpy(force=True))
    place = [(x.data_ptr(), x.stride(), x.is_conj()) for x in (matrix, held)]
    return place[0] == place[1] and matrix._version == version
