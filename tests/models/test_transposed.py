import numpy as np
import pytest
import torch

import tfnmf
from tfnmf import InputError
from tfnmf.models.transposed import TransposedNMF, quarter_tone_bands

MODEL = TransposedNMF(((2, 2, 0.0), (1, 0, 0.0)), free=2)
BINS = 400


def comb(spacing):
    k = torch.arange(BINS) / spacing
    return (-(((k - k.round().clamp(1, 8)) * 13) ** 2)).exp() + 1e-4


def dictionary(*spacings, sources=1):
    excitations = torch.stack([comb(spacing) for spacing in spacings], 1)
    return {"excitations": excitations, "filters": torch.ones(BINS, sources)}


def test_it_keeps_the_contract():
    tfnmf.check_model(MODEL)


def test_the_spectrogram_is_the_equation():
    generator = torch.Generator().manual_seed(0)
    filters = torch.rand(30, 2, generator=generator).double() + 0.1
    V = torch.rand(30, 9, generator=generator).double()
    fit = MODEL.fit(V, fixed={"filters": filters}, n_iter=3)
    e, h, g = (fit.factors[name].numpy() for name in MODEL.axes)
    f = np.arange(30)
    first = sum(
        np.outer(h[:, 0] * np.interp(f * 2 ** (-k / 12), f, e[:, r]), g[5 * r + k + 2])
        for r in range(2)
        for k in range(-2, 3)
    )
    others = [
        np.outer(h[:, 1] * e[:, 2], g[10]),
        np.outer(e[:, 3], g[11]),
        np.outer(e[:, 4], g[12]),
    ]
    np.testing.assert_allclose(fit.components(), [first, *others])
    np.testing.assert_allclose(fit.reconstruct(), first + sum(others))


def test_a_template_finds_notes_that_it_has_not_heard():
    moves = torch.tensor([-5, 0, 3, 7]).repeat_interleave(8)
    V = torch.stack([comb(20 * 2 ** (k / 12)) for k in moves], 1)
    fit = TransposedNMF(((1, 7, 0.0),)).fit(V, fixed=dictionary(20), n_iter=0)
    assert torch.equal(fit.factors["activations"].argmax(0) - 7, moves)
    # The price on transposing lowers a note's level, and leaves its shape.
    assert torch.cosine_similarity(fit.reconstruct(), V, 0).min() > 0.99


def test_the_rule_of_one_note_leaves_a_second_note_to_the_other_source():
    """Both sources could play the quiet note equally well."""
    V = (comb(20) + 0.5 * comb(20 * 2 ** (3 / 12)))[:, None].expand(-1, 12)
    fixed = dictionary(20, 20 * 2 ** (6 / 12), sources=2)

    def share(monophony):
        model = TransposedNMF(((1, 3, monophony), (1, 3, 0.0)))
        gains = model.fit(V, fixed=fixed, n_iter=0).factors["activations"][:, 6]
        return gains[6] / (gains[6] + gains[7])

    assert share(0.0) > 0.35
    assert share(1.0) < 0.02


def test_free_templates_learn_in_the_warm_up():
    time = torch.arange(40)
    V = comb(20)[:, None] * (time % 4 < 2) + comb(33)[:, None] * (time % 3 > 0)
    fit = TransposedNMF(((1, 2, 0.0),), free=1).fit(V, fixed=dictionary(20), n_iter=0)
    assert torch.cosine_similarity(fit.factors["excitations"][:, 1], comb(33), 0) > 0.9


@pytest.mark.parametrize("bins", [2, 96, 97, 1025, 2817])
def test_bands_cover_the_bins_and_resolve_quarter_tones(bins):
    runs = quarter_tone_bands(bins, 1).runs
    widths = np.repeat([width for _, width in runs], [count for count, _ in runs])
    assert widths.sum() == bins
    assert (widths <= np.maximum(1, (widths.cumsum() - widths) / 48)).all()


@pytest.mark.parametrize("sources", [(), 3, ((0, 1, 0),), ((1, 99, 0),), ((999, 36, 0),)])
def test_bad_sources_are_refused(sources):
    with pytest.raises(InputError):
        TransposedNMF(sources)
