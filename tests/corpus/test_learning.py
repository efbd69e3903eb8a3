import pytest
import torch

import tfnmf
from tests.corpus.helpers import write
from tfnmf import NMF, STFT, InputError
from tfnmf.audio import spectrogram
from tfnmf.corpus import decompose, frames, learn
from tfnmf.corpus.jobs import learn as job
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
    monkeypatch.setattr(job, "_POOL_BYTES", 500_000)
    learn(tmp_path, NMF(2), stft=SMALL, passes=2, batch_frames=500)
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


@pytest.mark.parametrize(
    ("model", "pool_bytes", "stop_at"),
    [(NMF(2), 2**29, 7), (NMF(2), 60_000, 6), (NMF(2), 60_000, 10), (tfnmf.ARMANMF(1), 2**29, 8)],
)
def test_a_run_that_was_cut_short_ends_as_a_whole_one(
    music, out, monkeypatch, model, pool_bytes, stop_at
):
    monkeypatch.setattr(job, "_POOL_BYTES", pool_bytes)
    options = {"stft": STFT(256, 64), "passes": 3, "batch_frames": 60}
    updates, update, decoded = [], DictionaryLearner.update, frames.FrameStream._decode
    limit, files = [None], []

    def counted(learner, V):
        if len(updates) == limit[0]:
            raise KeyboardInterrupt
        updates.append(V)
        update(learner, V)

    monkeypatch.setattr(DictionaryLearner, "update", counted)
    whole, total = learn(music, model, **options), len(updates)
    updates.clear()
    limit[0] = stop_at
    with pytest.raises(KeyboardInterrupt):
        learn(music, model, **options, checkpoint=out)
    limit[0] = None
    monkeypatch.setattr(frames.FrameStream, "_decode", lambda *x: files.append(x) or decoded(*x))
    resumed = learn(music, model, **options, checkpoint=out)
    assert len(updates) == total
    assert len(files) < 3 * 6
    torch.testing.assert_close(resumed.factors["templates"], whole.factors["templates"])
    torch.testing.assert_close(resumed.history, whole.history)
    assert not list(out.iterdir())
