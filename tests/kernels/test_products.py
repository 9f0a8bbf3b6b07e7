"""The faster matrix products, against torch's own in float64."""

import pytest
import torch
from support import relative_error

from tumatorch.kernels import products


def drawn(*shape, dtype=torch.cfloat):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(shape[-1]))


@pytest.mark.skipif(not torch.backends.mkldnn.is_available(), reason="This torch has no oneDNN.")
@pytest.mark.parametrize("layout", [torch.clone, torch.conj, lambda x: x.mT.contiguous().mT])
@pytest.mark.parametrize("conjugate", [False, True])
def test_onednn_gives_the_product(layout, conjugate, monkeypatch):
    monkeypatch.setattr(products, "_IS_WIDE", True)
    monkeypatch.setattr(products, "_LARGE", 1)
    left, right = (layout(drawn(*shape)) for shape in ((9, 20), (20, 7)))
    exact = (left.conj() if conjugate else left).cdouble() @ right.cdouble()
    assert relative_error(products.product(left, right, conjugate=conjugate), exact) < 1e-6


def test_a_fixed_codebook_has_the_derivatives_of_its_matrix():
    codebook = products.FixedCodebook(drawn(1, 4, 6, dtype=torch.cdouble))
    signal = drawn(2, 4, 3, dtype=torch.cdouble).requires_grad_()

    def there_and_back(signal):
        return codebook.superpose(codebook.correlate(signal).square())

    assert torch.autograd.gradcheck(there_and_back, signal, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(there_and_back, signal)


@pytest.mark.parametrize("codebooks", [1, 3])
def test_three_real_products_make_a_complex_one(codebooks):
    matrix, signal, channels = drawn(codebooks, 8, 20), drawn(3, 8, 5), drawn(3, 20, 6)
    planar = products.PlanarCodebook.of(matrix)
    assert relative_error(planar.correlate(signal), matrix.mH @ signal) < 1e-6
    assert relative_error(planar.superpose(channels), matrix @ channels) < 1e-6
