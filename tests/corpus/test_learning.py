import pytest
import torch

import tfnmf
from tests.corpus.helpers import write
from tfnmf import NMF, STFT, InputError
from tfnmf.audio import spectrogram
from tfnmf.corpus import decompose, learn
from tfnmf.corpus.learning import learn_dictionary
from tfnmf.corpus.recipe import Recipe
from tfnmf.engine import DictionaryLearner

SMALL = STFT(256, 64, power=1)


def everything(folder):
    return torch.cat([spectrogram(tfnmf.load_audio(p)[0], SMALL) for p in folder.iterdir()], -1)


def test_close_to_the_full_batch_cost(tmp_path):
    for number in range(24):  # no file holds every pitch
        write(tmp_path / f"{number}.wav", 1, number, pitches=(200 + 300 * (number // 6), 2000))
    V = everything(tmp_path)
    dictionary = learn(tmp_path, NMF(5), stft=SMALL, batch_frames=512)
    online = NMF(5).fit(V, fixed=dictionary.dictionary)
    assert online.cost < 1.03 * NMF(5).fit(V, restarts=3).cost


def test_a_corpus_larger_than_the_pool_is_seen_whole_in_each_pass(tmp_path, monkeypatch):
    for number in range(10):
        write(tmp_path / f"{number}.wav", 2, number)
    seen, update = [], DictionaryLearner.update
    monkeypatch.setattr(DictionaryLearner, "update", lambda s, V: seen.append(V) or update(s, V))
    learn_dictionary(tmp_path, Recipe(NMF(2), SMALL), passes=2, batch_frames=500, memory="1MB")
    seen = list({id(V): V for V in seen}.values())  # the first is fitted from several starts
    assert max(V.shape[1] for V in seen[1:]) < 800
    totals = torch.cat(seen, -1).sum(0).sort().values
    torch.testing.assert_close(totals, everything(tmp_path).sum(0).repeat(2).sort().values)


def test_a_dictionary_is_held_fixed_at_its_own_rate(music, out):
    write(music / "other_rate.wav", rate=22050)
    (music / "bad.wav").write_text("no audio")
    with pytest.warns(UserWarning, match="bad.wav was left out"):
        dictionary = learn(music, NMF(3), stft=SMALL, passes=2)
    assert dictionary.stft.sample_rate == 8000
    decompose(music, out, dictionary=dictionary, free=2, n_iter=10)
    fit = tfnmf.load(out / "other_rate.wav.safetensors")
    assert (fit.stft, fit.model.rank, fit.frames) == (dictionary.stft, 5, 63)
    assert torch.equal(fit.factors["templates"][:, :3], dictionary.factors["templates"])
    with pytest.raises(InputError, match=r"n_fft=256.*n_fft=512"):
        decompose(music, out, dictionary=dictionary, stft=STFT(512, 64, power=1))
