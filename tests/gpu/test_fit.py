"""How often a fit waits for the device."""

import pytest
import torch
from torch._subclasses import FakeTensorMode

import tfnmf
from tests.models.cases import assert_near, data


def test_a_default_fit_waits_three_times_and_once_a_check(card):
    V, seen = data(2, 130, 70), []
    on_card = V.cuda()
    card.waits.clear()
    fit = tfnmf.NMF(2).fit(on_card, progress=seen.append)
    # To check the input, to group its items, and to learn whether steps failed.
    assert card.waits.total() <= 3 + len(seen) - 1 <= 7, card.waits
    assert not {"linalg_qr", "_linalg_eigh"} & card.operations.keys()
    assert_near(fit.cost.cpu(), tfnmf.NMF(2).fit(V).cost, 1e-3)
    assert seen[-1].objective == pytest.approx(float(fit.cost.mean()))


def test_a_markov_step_with_a_matrix_does_not_wait(card):
    model, V = tfnmf.MarkovNMF(2, 2, [[0.9, 0.1], [0.2, 0.8]]), data(20, 30).cuda()
    card.waits.clear()
    model.fit(V, n_iter=2, tol=0, updates="plain", fixed={"activations": V[:2]}, start="random")
    assert not [place for place in card.waits if "upload" in place]


def test_apples_mps_is_refused_with_the_way_out():
    with FakeTensorMode():
        V = torch.empty(20, 30, device="mps")
    for call in (tfnmf.NMF(2).fit, tfnmf.nn.Factorize(tfnmf.NMF(2))):
        with pytest.raises(tfnmf.InputError, match=r"MPS.*\.cpu\(\)"):
            call(V)
