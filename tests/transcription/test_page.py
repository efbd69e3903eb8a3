import base64
import re
from pathlib import Path

import numpy as np
import pytest
import soundfile

from tests.transcription.music import DRUM_RATE, MELODY, RATE, beat, f1, play
from tfnmf import load_audio, transcribe
from tfnmf.report import note_page

VOLUMES = "[...document.querySelectorAll('audio')].map(a => Math.round(a.volume))"


def test_it_draws_the_notes_and_plays_the_recording_the_notes_or_both(tfnmf, visit):
    soundfile.write("<b>tune.wav", play(MELODY, cents=30), RATE)
    tfnmf("transcribe", "<b>tune.wav", "output=out")
    page = visit(Path("out/report.html").absolute())
    assert page.locator("h1").text_content() == "<b>tune.wav"
    assert "6 notes" in page.locator(".lede").text_content()
    assert "30 cents sharp" in page.locator(".findings").text_content()
    boxes = page.locator(".picture path.line").get_attribute("d").split("M")[1:]
    lefts, bottoms = np.array([box.split()[:2] for box in boxes], float).T
    end = float(page.locator(".plot").get_attribute("data-end"))
    assert lefts / 4000 * end == pytest.approx([note.start for note in MELODY], abs=0.05)
    assert np.corrcoef(bottoms, [note.pitch for note in MELODY])[0, 1] < -0.999
    link = page.get_by_role("link", name="MIDI file").get_attribute("href")
    assert link == "%3Cb%3Etune.wav/notes.mid"

    page.click("#play")
    page.wait_for_function("[...document.querySelectorAll('audio')].every(a => a.currentTime > 0)")
    assert page.evaluate(VOLUMES) == [1, 1]
    page.locator(".solo").nth(1).click()
    assert page.evaluate(VOLUMES) == [0, 1]
    page.locator(".solo").nth(1).click()
    page.locator(".mute").nth(1).click()
    assert page.evaluate(VOLUMES) == [1, 0]


def test_a_folder_lists_its_pages_even_for_silence(tfnmf, visit):
    Path("kit").mkdir()
    soundfile.write("kit/beat.wav", beat()[0], DRUM_RATE)
    soundfile.write("kit/silent.wav", np.zeros(10), DRUM_RATE)
    tfnmf("transcribe", "kit", "output=out", "instrument=drums")
    page = visit(Path("out/report.html").absolute())
    page.get_by_role("link", name="beat.wav").click()
    assert "6 of the kick, 6 of the snare" in page.locator(".lede").text_content()
    page = visit(Path("out/silent.wav/report.html").absolute())
    assert "the audio is silent" in page.locator(".warning").text_content()


def test_the_second_player_has_the_notes_of_the_first_minutes(tfnmf, monkeypatch):
    monkeypatch.setattr(note_page, "SECONDS", 1.78)
    soundfile.write("tune.wav", play(MELODY), RATE)
    tfnmf("transcribe", "tune.wav", "output=out")
    text = Path("out/report.html").read_text()
    assert "draws the first" in text
    Path("notes.mp3").write_bytes(
        base64.b64decode(re.findall('audio/mpeg;base64,([^"]*)', text)[1])
    )
    assert f1(MELODY[:4], transcribe(*load_audio("notes.mp3"))) == 1
