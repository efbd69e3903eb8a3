"""Recordings in place of dictionaries, and transposition."""

from dataclasses import replace

import numpy as np
import pytest
import soundfile
import soxr
import torch

import tfnmf
from tests.recordings import note
from tests.separation.helpers import RATE, assert_sums_to, duet, levelled, snr
from tfnmf import NMF, STFT, InputError, corpus, separate
from tfnmf.cli import main
from tfnmf.engine import blocks
from tfnmf.separation import Separator, examples
from tfnmf.separation.transposition import is_pitched

SPECTRA = STFT(2048, 512, power=1.0, sample_rate=RATE)
PLAIN = {"transpose": 0, "monophonic": False}


def line(instrument, *pitches):
    return levelled(np.concatenate([note(instrument, pitch, 0.4) for pitch in pitches]))


def hiss(seconds, rate=RATE, seed=0):
    return levelled(np.random.default_rng(seed).standard_normal(round(seconds * rate)))


def saved(path, audio, rate=RATE):
    soundfile.write(path, np.asarray(audio), rate, "FLOAT")
    return path


# No note of the duet is in the examples.
EXAMPLES = {"cello": line("cello", 48, 52, 55), "violin": line("violin", 67, 71, 74)}
TRUE = torch.stack([line("cello", 50, 53, 46, 57), line("violin", 72, 68, 76, 73)])
MIXTURE = TRUE.sum(0)


@pytest.fixture
def files(tmp_path):
    return {name: saved(tmp_path / f"{name}.wav", audio) for name, audio in EXAMPLES.items()}


def test_transposing_separates_notes_that_no_example_has(files):
    stems = separate(MIXTURE, RATE, dictionaries=files)
    assert_sums_to(stems, MIXTURE)
    plain = separate(MIXTURE, RATE, dictionaries=files, **PLAIN)
    assert snr(TRUE, stems).min() > max(12, snr(TRUE, plain).min() + 5)
    polyphonic = separate(MIXTURE, RATE, dictionaries=files, monophonic=False)
    assert not torch.allclose(polyphonic, stems, atol=1e-4)


def test_one_recording_gives_its_stem_and_the_rest(files):
    true = duet("cello", "violin")  # Free templates would take whole chords that never part.
    stems = separate(true.sum(0), RATE, dictionaries={"cello": files["cello"]})
    assert_sums_to(stems, true.sum(0))
    assert snr(true, stems).min() > 8


def test_an_example_may_have_another_rate_and_other_channels(files):
    high = soxr.resample(EXAMPLES["cello"].numpy(), RATE, 44100)
    saved(files["cello"], np.stack([high, -high], 1), 44100)
    assert snr(TRUE, separate(MIXTURE, RATE, dictionaries=files)).min() > 12


def test_a_noise_above_the_mixtures_rate_is_still_removed(tmp_path):
    true = torch.stack([hiss(1.6, seed=1), TRUE[1]])

    def score(rate):
        example = saved(tmp_path / "hiss.wav", hiss(1, rate), rate)
        return snr(true, separate(true.sum(0), RATE, dictionaries={"hiss": example}))[1]

    assert score(48000) > score(RATE) - 0.5 > 5


def test_a_noise_is_not_transposed(tmp_path):
    noise, noisy = {"hiss": saved(tmp_path / "hiss.wav", hiss(1))}, TRUE[1] + hiss(1.6, seed=1)
    usual = separate(noisy, RATE, dictionaries=noise)
    assert torch.equal(usual, separate(noisy, RATE, dictionaries=noise, **PLAIN))


def test_what_has_a_pitch():
    t = torch.arange(2 * RATE) / RATE
    hum = levelled(sum(torch.sin(2 * torch.pi * 50 * k * t) / k for k in range(1, 9)).numpy())
    rumble = torch.fft.irfft(torch.fft.rfft(hiss(2)) / (1 + torch.arange(RATE + 1) / 40) ** 2)
    gusts = torch.sin(3 * t) ** 2
    for sound in (hiss(2), hiss(2) * gusts, rumble * gusts, hum, hum + hiss(2) / 4):
        assert not is_pitched(SPECTRA(sound), SPECTRA)
    for sound in (MIXTURE, levelled(note("flute", 69, 2)), TRUE[0] + hiss(1.6) / 10):
        assert is_pitched(SPECTRA(sound), SPECTRA)


def test_a_learned_dictionary_is_transposed_and_an_older_one_is_not(files):
    learned = {name: corpus.learn(path, NMF(3)) for name, path in files.items()}
    older = {name: replace(fit, extras={}) for name, fit in learned.items()}
    plain = separate(MIXTURE, RATE, dictionaries=older)
    assert torch.equal(plain, separate(MIXTURE, RATE, dictionaries=learned, **PLAIN))
    moved = separate(MIXTURE, RATE, dictionaries=learned)
    assert snr(TRUE, moved).min() > snr(TRUE, plain).min() + 5
    alone = [separate(MIXTURE, RATE, dictionaries={"a": x["cello"]}) for x in (learned, older)]
    assert torch.equal(*alone)
    mixed = separate(MIXTURE, RATE, dictionaries=files | {"cello": learned["cello"]})
    assert snr(TRUE, mixed).min() > 10
    with pytest.raises(InputError, match="give the recordings themselves"):
        separate(MIXTURE, RATE, dictionaries=older, transpose=3)


def test_bad_examples_and_options_are_refused(files, tmp_path):
    (tmp_path / "notes.txt").write_text("no audio at all")
    (tmp_path / "cut.safetensors").write_bytes(b"\x10\0")
    for example, options, message in (
        (saved(tmp_path / "quiet.wav", np.zeros(900)), {}, "quiet.wav is silent"),
        (tmp_path / "notes.txt", {}, "notes.txt"),
        (tmp_path / "cut.safetensors", {}, "damaged"),
        (tmp_path / "none.wav", {}, "no such"),
        (tmp_path, {}, "is a folder; `tfnmf learn`"),
        (files["cello"], {"transpose": -1}, "transpose"),
        (files["cello"], {"transpose": 99}, "transpose"),
        (files["cello"], {"monophonic": "no"}, "monophonic"),
    ):
        with pytest.raises(InputError, match=message):
            separate(MIXTURE, RATE, dictionaries={"a": example}, **options)
    with pytest.raises(InputError, match="dictionary="):
        separate(MIXTURE, RATE, 2, monophonic=True)


def test_a_long_example_is_sampled_throughout(tmp_path, monkeypatch):
    monkeypatch.setattr(examples, "_MOST_FRAMES", 70)
    path = saved(tmp_path / "long.wav", torch.cat([hiss(3) * 0, hiss(3)]))
    V = examples._frames(tfnmf.audio.AudioFile(path), SPECTRA)
    assert V.shape[1] <= 70
    assert 0.3 < V.any(0).float().mean() < 0.7


def test_the_command_names_stems_resumes_and_renders(files, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    saved("duet.wav", MIXTURE)
    words = ["separate", "duet.wav", "dictionary=cello.wav", "output=out"]
    assert main(words) == 0
    stem = tmp_path / "out/duet.wav/cello.wav"
    written = stem.stat().st_mtime_ns
    expected = separate(MIXTURE, RATE, dictionaries={"cello": "cello.wav"})
    for name, audio in zip(("cello", "rest"), expected, strict=True):
        torch.testing.assert_close(tfnmf.load_audio(stem.with_stem(name))[0][0], audio)
    assert main(words) == 0
    assert stem.stat().st_mtime_ns == written
    assert main([*words, "transpose=3"]) == 2
    saved("cello.wav", EXAMPLES["violin"])
    assert main(words) == 2
    assert main(["render", "out/duet.wav.safetensors", "output=again"]) == 0
    again = next((tmp_path / "again").rglob("cello.wav"))
    torch.testing.assert_close(tfnmf.load_audio(again)[0][0], expected[0])


def test_decompose_holds_a_recordings_templates_untransposed(files, tmp_path):
    corpus.decompose(files["violin"], tmp_path / "out", NMF(3), dictionary=files["cello"], n_iter=2)
    assert tfnmf.load(tmp_path / "out/violin.wav.safetensors").model == NMF(3)
    stems = Separator(dictionaries=files)
    assert not corpus.separate(files["violin"], tmp_path / "two", stems=stems, report=False).failed


def test_a_long_recording_is_fitted_in_blocks(monkeypatch):
    V, model = SPECTRA(MIXTURE), NMF(4)
    fixed, options = model.fit(V, n_iter=5).dictionary, {"n_iter": 30, "tol": 0}
    whole, shares = model.fit(V, fixed=fixed, **options), []
    monkeypatch.setattr(blocks, "cells_at_once", lambda device: 900)
    fit = blocks.fit_with_dictionary(
        model, V, fixed, lambda x: shares.append(x.fraction), **options
    )
    assert shares == pytest.approx([12 / 51, 24 / 51, 36 / 51, 48 / 51, 1])
    assert (fit.reconstruct() - whole.reconstruct()).norm() < 0.01 * V.norm()
    assert float(fit.cost) == float(fit.history[-1]) == pytest.approx(float(whole.cost), rel=0.01)
    assert fit.lengths == fit.frames == 51
    for linked in (NMF(5), NMF(4, continuity=1)):
        assert torch.equal(
            blocks.fit_with_dictionary(linked, V, fixed, n_iter=2).cost,
            linked.fit(V, fixed=fixed, n_iter=2).cost,
        )
