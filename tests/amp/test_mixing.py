import torch

from tumatorch._tensors import column_powers
from tumatorch.amp.mixing import Mixer


def test_a_mixer_stays_within_its_allowance_as_the_operands_settle():
    torch.manual_seed(0)
    signal, lens = (torch.randn(s, dtype=torch.cdouble) for s in [(300, 40), (50, 300)])
    matrix = torch.randn(40, 40, dtype=torch.cdouble) / 100 + torch.eye(40)
    mixer, errors = Mixer(1e-5), []
    for step in 0.5 ** torch.arange(30):
        if len(errors) % 3:
            signal = signal + step * torch.randn_like(signal)
        else:
            matrix = matrix + step * torch.randn_like(matrix) / 100
        powers = column_powers(signal)
        product, image = mixer(matrix, powers, signal, lens @ signal)
        torch.testing.assert_close(image, lens @ product)
        errors.append(float((column_powers(product - signal @ matrix) / powers).max().sqrt()))
    assert 1e-6 < max(errors) < 1.5e-5
