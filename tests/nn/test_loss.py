import numpy as np
import pytest
import torch
from scipy.special import kl_div

import tfnmf
from tests.nn.test_factorize import data
from tfnmf import InputError
from tfnmf.nn import BetaDivergence

BETAS = (-0.5, 0, 0.5, 1, 1.3, 2, 3.5)


def reference(L, V, beta):
    if beta == 0:
        return V / L - np.log(V / L) - 1
    if beta == 1:
        return kl_div(V, L)
    return (V**beta + (beta - 1) * L**beta - beta * V * L ** (beta - 1)) / (beta * (beta - 1))


@pytest.mark.parametrize("beta", BETAS)
def test_values_and_gradients(beta):
    L, V = (data(2, 4, 5, dtype=torch.float64, seed=seed) for seed in (0, 1))
    mask, lengths = data(4, 5) > 0.2, torch.tensor([5, 3])
    seen = (mask & (torch.arange(5) < lengths[:, None, None])).numpy()
    costs = reference(L.numpy(), V.numpy(), beta) * seen
    hidden = V.where(torch.from_numpy(seen), torch.nan)
    for reduction, expected in {
        "none": costs,
        "item": costs.sum((1, 2)),
        "sum": costs.sum(),
        "mean": costs[seen].mean(),
    }.items():
        loss = BetaDivergence(beta, reduction)(L, hidden, mask, lengths)
        np.testing.assert_allclose(loss, expected, rtol=1e-8)
    inputs = L.requires_grad_(), V.requires_grad_()
    assert torch.autograd.gradcheck(
        lambda *x: BetaDivergence(beta)(*x, mask), inputs, fast_mode=True
    )


@pytest.mark.parametrize("beta", BETAS)
def test_silence_has_a_finite_loss_and_gradient(beta):
    L = torch.tensor([0.0, 0, 1, 1], requires_grad=True)
    for V in (torch.tensor([0.0, 1, 0, 1]), torch.zeros(4)):
        loss = BetaDivergence(beta)(L, V)
        assert loss.isfinite()
        assert torch.autograd.grad(loss, L)[0].isfinite().all()


def test_is_the_cost_of_a_fit():
    V = data(2, 9, 12) * torch.tensor([1e-8, 1e4]).view(2, 1, 1)
    fit = tfnmf.NMF(2, beta=0.5).fit(V, n_iter=5)
    loss = BetaDivergence(0.5, "item")(fit.reconstruct(), V)
    torch.testing.assert_close(loss, fit.cost.float(), rtol=1e-4, atol=0)


def test_half_precision_is_widened_and_meta_works():
    V = data(2, 4, 5)
    assert BetaDivergence()(V.half(), V.half()).dtype == torch.float32
    assert BetaDivergence()(V.to("meta"), V.to("meta"), lengths=torch.tensor([5, 3])).is_meta


def test_wrong_arguments_are_refused():
    V = data(2, 4, 5)
    for arguments, message in [
        ((V[0], V), r"\[2, 4, 5\] on cpu, got \[4, 5\]"),
        ((V.to("meta"), V), "on cpu.*on meta"),
        ((V * 1j, V), "abs"),
        ((V, V.log()), "non-negative target.*decibels"),
        ((-V, V), "non-negative estimate"),
        ((V, V, None, torch.tensor([5, 1600])), "at most 5 frames, got 1600.*samples"),
        ((V, V, V), "boolean mask.*float32"),
        ((V, V, V.mT > 0), r"\[2, 4, 5\], got.*\[2, 5, 4\]"),
        ((V, V, None, torch.tensor([1, 2, 3])), r"\[2\].*got.*\[3\]"),
    ]:
        with pytest.raises(InputError, match=message):
            BetaDivergence()(*arguments)
    with pytest.raises(InputError, match="mean, sum, item, none"):
        BetaDivergence(reduction="average")
