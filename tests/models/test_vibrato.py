"""Templates with vibrato, on sounds whose pitch curves are known."""

import numpy as np
import pytest
import torch

import tfnmf
from tests.models.cases import assert_near, data, divergence, literal_spectrogram, random_factors
from tfnmf import InputError
from tfnmf.evaluation.measures import oracle_snr

RATE = 8000
STFT = tfnmf.STFT(512, 128, power=1.0, sample_rate=RATE)


@pytest.fixture(scope="module")
def chord():
    """Three notes singly and then together, their cents in each frame, and a fit."""
    t = np.arange(4 * RATE) / RATE
    cents = 50 * np.sin(2 * np.pi * np.outer((4.7, 5.5, 6.3), t))
    phases = 2 * np.pi * np.cumsum([[220], [277], [330]] * 2 ** (cents / 1200), 1) / RATE
    plays = (t.astype(int) == np.arange(3)[:, None]) | (t >= 3)
    notes = torch.tensor(sum(np.sin(n * phases) / n for n in range(1, 11)) * plays).float()
    fit = tfnmf.VibratoNMF(3).fit(STFT(notes.sum(0)), stft=STFT)
    return notes, torch.tensor(cents[:, ::128]), fit


def test_each_note_of_a_chord_gets_its_own_curve(chord):
    _, cents, fit = chord
    order = fit.factors["templates"].argmax(0).argsort()
    errors = (fit.cents()[order, :-1] - cents)[:, 192:-3]
    assert (errors - errors.mean(1, keepdim=True)).abs().max() < 10


def test_it_separates_better_than_nmf(chord):
    notes, _, fit = chord
    plain = tfnmf.NMF(3).fit(STFT(notes.sum(0)))
    ours, theirs = (oracle_snr(x.components(), STFT(notes)) for x in (fit, plain))
    assert (ours > theirs + 3).all()


def test_the_table_has_cents_only_where_a_note_sounds(chord):
    fit = chord[2]
    lowest, table = int(fit.factors["templates"].argmax(0).argmin()), fit.tracks("cents")
    column, time = table[f"cents_{lowest}"], table["time"]
    assert np.isnan(column[(abs(time - 1.5) < 0.4) | (abs(time - 2.5) < 0.4)]).all()
    np.testing.assert_array_equal(column[time < 0.9], fit.cents()[lowest][time < 0.9])


@pytest.mark.parametrize("beta", [0.5, 1, 2])
def test_one_component_gets_the_stretch_that_a_full_search_finds(beta):
    model = tfnmf.VibratoNMF(1, max_cents=300, step_cents=100, beta=beta)
    planted = random_factors(model, 30, 12)
    V, given = literal_spectrogram(model, planted), {"templates": planted["templates"]}
    fit = model.fit(V, fixed=given, n_iter=30, tol=0)
    assert torch.equal(fit.factors["stretches"], planted["stretches"])
    assert divergence(V, fit.reconstruct(), beta).sum() < 1e-9


def test_the_templates_move_by_the_ratio_of_autograds_two_parts():
    model, V = tfnmf.VibratoNMF(2, step_cents=50), data(20, 30, dtype=torch.float64)
    factors = random_factors(model, 20, 30)
    w = factors.pop("templates").requires_grad_()
    L = model.spectrogram({k: v[None] for k, v in (factors | {"templates": w}).items()})[0]
    negative, positive = (
        torch.autograd.grad(L, w, x, retain_graph=True)[0] for x in (V / L, torch.ones_like(L))
    )
    fit = model.fit(V, init={"templates": w.detach()}, fixed=factors, n_iter=1, updates="plain")
    assert_near(fit.factors["templates"], (w * negative / positive).detach(), 1e-8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tfnmf.VibratoNMF(max_cents=4), "times step_cents"),
        (lambda: tfnmf.VibratoNMF(max_cents=1200, step_cents=1), "times step_cents"),
        (lambda: tfnmf.VibratoNMF().fit(data(8, 4), stft=tfnmf.STFT(n_mels=8)), "linear"),
        (lambda: tfnmf.VibratoNMF(1).fit(data(8, 2), fixed={"stretches": [[0, 41]]}), "0 to 40"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()
