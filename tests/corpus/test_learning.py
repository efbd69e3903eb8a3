import os
import signal
import sys
from pathlib import Path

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


def test_a_short_corpus_is_fitted_whole(tmp_path, monkeypatch):
    for number in range(3):
        write(tmp_path / f"{number}.wav", 1, number, pitches=(300 + 200 * number, 2000))
    V = everything(tmp_path)
    monkeypatch.delattr(DictionaryLearner, "update")
    dictionary = learn(tmp_path, NMF(4), stft=SMALL)
    assert dictionary.frames == 0
    fit = NMF(4).fit(V, fixed=dictionary.dictionary)
    assert fit.cost < 1.03 * NMF(4).fit(V, restarts=3).cost
    assert float(dictionary.cost) == pytest.approx(float(fit.cost) / V.shape[1], rel=0.05)


@pytest.mark.parametrize("passes", [None, 2])
def test_a_dictionary_stores_what_transposing_needs(tmp_path, passes):
    write(tmp_path / "notes.wav", 2)
    mean = everything(tmp_path).mean(1)
    learn(tmp_path, NMF(2), stft=SMALL, passes=passes).save(tmp_path / "d.safetensors")
    extras = tfnmf.load(tmp_path / "d.safetensors").extras
    torch.testing.assert_close(extras["mean_spectrum"], mean / mean.sum())
    assert extras["pitched"]
    assert 0.4 < extras["monophony"] <= 1


@pytest.mark.skipif(sys.platform != "linux", reason="needs SIGTERM and /proc")
def test_sigterm_saves_a_checkpoint_which_is_read_into_memory(music, out, monkeypatch):
    update, raised, mapped = DictionaryLearner.update, [], []

    def stop_at_the_third(learner, V):
        mapped.append(str(out) in Path("/proc/self/maps").read_text())
        if len(learner._costs) == 2 and not raised:
            os.kill(os.getpid(), signal.SIGTERM)
        update(learner, V)

    monkeypatch.setattr(DictionaryLearner, "update", stop_at_the_third)
    monkeypatch.setattr(signal, "raise_signal", raised.append)  # or it would end the tests
    options = {"stft": SMALL, "passes": 1, "batch_frames": 60, "checkpoint": out}
    with pytest.raises(KeyboardInterrupt):
        learn(music, NMF(2), **options)
    assert raised == [signal.SIGTERM]
    assert len(list(out.iterdir())) == 1
    mapped.clear()
    history = learn(music, NMF(2), **options).history
    assert mapped == [False] * (len(history) - 2)
