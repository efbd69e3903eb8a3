import numpy as np
import pytest
import torch

from tfnmf.ops.stretch import stretch, stretch_transpose

RATIOS = torch.tensor([0.5, 0.97, 1, 1.003, 1.5], dtype=torch.float64)


def random(*shape):
    return torch.rand(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("bins", [1, 40])
def test_a_stretch_interpolates_as_numpy_does(bins):
    spectra, axis = random(2, bins), np.arange(bins)
    expected = [[np.interp(axis / r, axis, x) for r in RATIOS.tolist()] for x in spectra.numpy()]
    np.testing.assert_allclose(stretch(spectra, RATIOS), expected, atol=1e-12)


def test_the_transpose_is_the_gradient():
    spectra, rows = random(2, 3, 40).requires_grad_(), random(2, 3, 5, 40)
    (gradient,) = torch.autograd.grad(stretch(spectra, RATIOS), spectra, rows)
    torch.testing.assert_close(stretch_transpose(rows, RATIOS), gradient)
