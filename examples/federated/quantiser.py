"""Vector quantisation: an update is cut into sub-vectors, and each becomes a centre's number."""

import torch
from sklearn.cluster import KMeans
from threadpoolctl import threadpool_limits
from torch import Tensor


def cut(updates: Tensor, length: int) -> Tensor:
    """``(..., blocks, length)`` from ``(..., weights)``. Zeros fill the last sub-vector."""
    padded = torch.nn.functional.pad(updates, (0, -updates.shape[-1] % length))
    return padded.unflatten(-1, (-1, length))


def fit_centres(examples: Tensor, start: Tensor | int, seed: int) -> Tensor:
    """``(M, length)`` by k-means, from the last round's centres or, at first, from their number.

    A centre that starts where it was keeps its meaning, so its popularity carries over.
    """
    count, first = (start, "k-means++") if isinstance(start, int) else (len(start), start.numpy())
    means = KMeans(count, init=first, n_init=1, max_iter=10, random_state=seed)
    with threadpool_limits(1):  # Threads would sum in another order on each run.
        return torch.from_numpy(means.fit(examples.flatten(0, -2).numpy()).cluster_centers_)


def nearest(sub_vectors: Tensor, centres: Tensor) -> Tensor:
    """``(...)``: the number of the centre nearest each of ``(..., length)``."""
    return (centres.square().sum(-1) - 2 * sub_vectors @ centres.T).argmin(-1)
