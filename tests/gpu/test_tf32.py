"""A host program may round the inputs of float32 products to ten bits."""

import pytest

import tfnmf
from tests.models.cases import divergence
from tests.models.test_arma import plucked_notes

MODELS = [tfnmf.ARMANMF(2), tfnmf.ARMANMF(1, 2, 2), *(tfnmf.NMF(3, beta=b) for b in (0, 1, 2))]


@pytest.mark.parametrize("model", MODELS, ids=str)
def test_tf32_leaves_the_cost(model, card):
    V = plucked_notes()[:100] + 1e-6
    exact = model.fit(V, n_iter=10, tol=0)
    card.tf32 = True
    rounded = model.fit(V.cuda(), n_iter=10, tol=0).to("cpu")
    assert not rounded.reconstruct().equal(exact.reconstruct())
    cost = divergence(V, rounded.reconstruct(), model.beta).sum()
    assert float(cost / exact.cost) == pytest.approx(1, rel=0.01)


def test_tf32_leaves_markovs_first_path(card):
    """The states start nearly alike, so their costs differ in the fourth digit."""
    V, model = plucked_notes()[:100].sqrt(), tfnmf.MarkovNMF(2, 3)
    exact = model.fit(V, n_iter=1).factors["states"]
    card.tf32 = True
    assert (model.fit(V.cuda(), n_iter=1).factors["states"].cpu() == exact).float().mean() > 0.98
