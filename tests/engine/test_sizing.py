import pytest
import torch

import tfnmf
from tests.models.test_recovery import draw


@pytest.mark.parametrize("rank", [1, 3, 5])
@pytest.mark.parametrize("model", [tfnmf.NMF("auto"), tfnmf.MarkovNMF("auto", 2)])
def test_a_planted_rank_is_found(model, rank):
    V = (
        draw(80, rank, seed=0, keep=0.2)
        @ draw(rank, 90, seed=1, keep=0.3)
        * (2 + draw(80, 90, seed=2))
    )
    assert model.fit(V, n_iter=5).model.rank == rank


@pytest.mark.parametrize("model", [tfnmf.ARMANMF("auto", 1), tfnmf.ConvolutiveNMF("auto", 2)])
def test_the_other_models_find_two_sounds(model):
    solos = torch.eye(2).repeat_interleave(10, 1).repeat(1, 3)
    V = (draw(60, 2, seed=0, keep=0.3) @ solos) * (2 + draw(60, 60, seed=2))
    assert model.fit(V, n_iter=5).model.rank == 2


def test_planted_states_are_found():
    V = draw(80, 3, seed=0, keep=0.5).repeat_interleave(30, 1) * (2 + draw(80, 90, seed=2))
    assert tfnmf.MarkovNMF(1, "auto", "left_to_right").fit(V).model.states == 3


@pytest.mark.parametrize("V", [torch.zeros(9, 9), torch.ones(1, 1), torch.ones(1, 4, 3000)])
def test_featureless_input_gets_one_component(V):
    assert tfnmf.NMF("auto").fit(V, n_iter=1).n_components == 1


def test_batches_and_given_factors_are_refused():
    with pytest.raises(tfnmf.InputError, match="one item at a time"):
        tfnmf.NMF("auto").fit(torch.ones(2, 4, 4))
    with pytest.raises(tfnmf.InputError, match="given factors"):
        tfnmf.NMF("auto").fit(torch.ones(4, 4), fixed={"templates": torch.ones(4, 2)})
