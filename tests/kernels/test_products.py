"""The faster matrix products, against torch's own in float64."""

import pytest
import torch
from support import relative_error

from tumatorch.kernels import products


def drawn(*shape, dtype=torch.cfloat):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(shape[-1]))


@pytest.mark.skipif(not torch.backends.mkldnn.is_available(), reason="This torch has no oneDNN.")
@pytest.mark.parametrize("dtype", [torch.float32, torch.cfloat])
@pytest.mark.parametrize("layout", [torch.clone, torch.conj, lambda x: x.mT.contiguous().mT])
@pytest.mark.parametrize("batch", [(), (2, 1)])
def test_onednn_gives_the_product(dtype, layout, batch, monkeypatch):
    monkeypatch.setattr(products, "_IS_WIDE", True)
    monkeypatch.setattr(products, "_LARGE", 1)
    left, right = (layout(drawn(*batch, *shape, dtype=dtype)) for shape in ((9, 20), (20, 7)))
    exact = left.cdouble() @ right.cdouble()
    assert relative_error(products.product(left, right), exact) < 1e-6


@pytest.mark.parametrize("codebooks", [1, 3])
def test_three_real_products_make_a_complex_one(codebooks):
    matrix, signal, channels = drawn(codebooks, 8, 20), drawn(3, 8, 5), drawn(3, 20, 6)
    planar = products.PlanarCodebook.of(matrix)
    assert relative_error(planar.correlate(signal), matrix.mH @ signal) < 1e-6
    assert relative_error(planar.superpose(channels), matrix @ channels) < 1e-6
