import pytest
import torch

from tumatorch.amp import onsager


@pytest.mark.parametrize("share_marked", [0.0, 0.3, 1.0])
def test_the_thin_covariance_is_the_whole_one_wherever_an_access_point_is_marked(share_marked):
    torch.manual_seed(0)
    rows = torch.randn(2, 3, 7, 5, 2, dtype=torch.cdouble)
    weights, share = torch.rand(2, 3, 7, 11).double(), torch.rand(2, 3, 11, 5).double()
    total = weights.sum(-1, keepdim=True)
    mean, marked = weights @ share / total, torch.rand(2, 3, 7, 5) < share_marked
    posterior = onsager.RowPosterior(rows, None, weights, total, share, mean)

    centred = share[:, :, None] - mean[..., None, :]
    covariance = torch.einsum("tumn,tumnb,tumnc->tumbc", weights / total, centred, centred)
    kept = (marked[..., None] | marked[..., None, :]) & ~torch.eye(5, dtype=torch.bool)
    exact = torch.einsum(
        "tumba,tumcd,tumbc->tbacd", rows.conj(), rows, (kept * covariance).cdouble()
    )
    thin = onsager.between_uncertain_access_points(posterior, marked)
    torch.testing.assert_close(thin, exact.reshape(2, 10, 10))
