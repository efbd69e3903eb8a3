"""What the models are for, on real recordings."""

import pytest

import tfnmf
from scripts.benchmarks import models as measure
from tests.models.cases import assert_sound


@pytest.fixture
def audio(shared):
    return shared / "audio"


def test_arma_reaches_the_reference_costs(audio):
    references = {"jaw harp": 9988, "didgeridoo": 9749, "harpsichord": 43173}
    for name, V, model in measure.arma_cases(audio):
        assert model.fit(V, n_iter=80).cost < 1.02 * references[name]


@pytest.mark.parametrize("beta", [0, 0.5, 1, 2])
def test_arma_is_stable_on_music(audio, beta):
    music = measure.phrase(audio, "music_song_fishin.flac", 16000)[16000:32000]
    fit = tfnmf.ARMANMF(4, 3, 2, beta=beta).fit(tfnmf.STFT(512, 512)(music), n_iter=300, tol=0)
    assert_sound(fit)
    assert fit.history[-1] < fit.history[20] < fit.history[10]
    assert max(fit.poles().abs().max(), fit.zeros().abs().max()) < 1 + 1e-3


@pytest.mark.parametrize("instrument", ["voice_male_aa", "violin"])
def test_markov_beats_nmf_on_wavering_notes(audio, instrument):
    models = (tfnmf.MarkovNMF(3, 5), tfnmf.NMF(3))
    markov, plain = (measure.chord_snr(audio, instrument, model, seeds=3) for model in models)
    assert markov > plain + 2


def test_left_to_right_states_follow_a_piano_note(audio):
    path, level = measure.piano_states(audio)
    assert path.unique_consecutive().tolist() == [0, 1, 2, 3, 4]
    assert path[level.argmax()] <= 1
    assert level[path == 1].mean() > level[path == 2].mean() > level[path >= 3].mean()


@pytest.mark.parametrize("name", measure.SOLOS[:2])
def test_pitch_agrees_with_pyin(audio, name):
    models = [
        tfnmf.ShiftedNMF(harmonic=True),
        tfnmf.ShiftedSourceFilterNMF(harmonic=True, filter_bands=24),
    ]
    assert min(measure.pitch_agreement(measure.phrase(audio, name, 22050), 22050, models)) >= 0.9


@pytest.mark.parametrize("count", [2, 5])
def test_rank_of_real_notes(audio, count):
    stft = tfnmf.STFT(1024, 512, power=1.0)
    fit = tfnmf.NMF("auto").fit(stft(measure.random_notes(audio, count, seed=0)), n_iter=0)
    assert abs(fit.n_components - count) <= 1
