"""Awkward recordings, from the command line to their stems."""

import os
from pathlib import Path

import numpy as np
import pytest
import soundfile

from tests.corpus.helpers import QUICK, RATE, sound, table, write
from tests.models.cases import SPECTROGRAM_MODELS
from tfnmf import load_audio


def summed_stems(folder):
    stems = [soundfile.read(path, always_2d=True) for path in Path(folder).glob("*.wav")]
    (rate,) = {rate for _, rate in stems}
    return sum(audio for audio, _ in stems), rate


def test_every_public_format_separates(tfnmf, shared):
    words = ["model.rank=2", "fit.n_iter=1", "report=false", "runner.workers=1"]
    ran = tfnmf("separate", shared / "formats", "output=out", *words)
    listed = (shared / "formats/EXPECTED.tsv").read_text().splitlines()[1:]
    names = [line.split("\t")[0] for line in listed]
    assert sorted(Path(row["path"]).name for row in table("out/index.csv")) == sorted(names)
    assert "failed:" not in ran.err
    for name in names:
        audio, rate = load_audio(shared / "formats" / name)
        total, own_rate = summed_stems(Path("out", name))
        assert own_rate == rate, name
        np.testing.assert_allclose(total, audio.T, atol=1e-5, err_msg=name)


@pytest.mark.parametrize("model", SPECTROGRAM_MODELS)
def test_odd_recordings_come_back_whole(tfnmf, model):
    tone = sound(0.3)
    recordings = {
        "one sample": tone[100:101],
        "short": tone[:50],
        "silent": 0 * tone,
        "loud": 40 * tone,
        "opposite": np.hstack([tone, -tone]),
        "surround": sound(0.3, channels=6),
    }
    os.mkdir("odd")
    for name, audio in recordings.items():
        soundfile.write(f"odd/{name}.MP3", audio, RATE, "FLOAT", format="WAV")
    tfnmf("separate", "odd", "output=out", f"model={model}", "fit.n_iter=2", "report=false")
    for name, audio in recordings.items():
        total, rate = summed_stems(f"out/{name}.MP3")
        assert (rate, total.shape) == (RATE, audio.shape)
        np.testing.assert_allclose(total, audio, atol=1e-5 * np.abs(audio).max())


def test_bad_files_fail_by_name_and_a_cut_one_warns(tfnmf, tmp_path):
    soundfile.write("music/empty.wav", np.zeros(0), RATE)
    soundfile.write("music/nan.wav", [0, np.nan], RATE, "FLOAT")
    Path("music/text.wav").write_text("not audio")
    os.truncate(write(tmp_path / "music/cut.wav", 2), 5 * RATE)
    ran = tfnmf("separate", "music", "output=out", *QUICK, status=1)
    for told in ("empty.wav: has no samples", "nan.wav: has NaN", "text.wav: not audio"):
        assert told in ran.err
    assert "4 ok, 3 failed" in ran.out
    assert "cut.wav is cut off" in ran.err
    assert "cut.wav is cut off" in Path("out/cut.wav/report.html").read_text(encoding="utf-8")


def test_a_file_past_the_memory_budget_is_refused_and_the_clips_go_on(tfnmf, tmp_path):
    soundfile.write("music/long.flac", np.zeros(600 * RATE), RATE)
    ran = tfnmf("decompose", "music", "output=out", *QUICK, "runner.memory=10MB", status=1)
    assert "3 ok, 1 failed" in ran.out
    assert "long.flac" in ran.err
    assert "runner.memory" in ran.err
