import shutil
from dataclasses import replace

import numpy as np
import pytest

import tfnmf
from tests.recordings import RATE
from tfnmf.audio import AudioFile, save_audio, save_stems, spectrogram, stream_stems
from tfnmf.report.contents import FitCharts

LINEAR = tfnmf.STFT(512, 256, power=1, sample_rate=RATE)
LOG = replace(LINEAR, bins_per_octave=12, f_min=110)
CASES = {
    "nmf": (tfnmf.NMF(2), LINEAR, ["Template", "Activation"]),
    "arma": (
        tfnmf.ARMANMF(2, 2),
        replace(LINEAR, power=2),
        ["Mean spectrum", "Time-frequency activation, with resonances"],
    ),
    "markov": (tfnmf.MarkovNMF(2, 3), LINEAR, ["State spectra", "State path, where audible"]),
    "vibrato": (tfnmf.VibratoNMF(2), LINEAR, ["Template", "Pitch curve, where audible"]),
    "resonant": (tfnmf.ResonantNMF(2), LINEAR, ["Template", "The filter, with its resonance"]),
    "source_filter": (tfnmf.SourceFilterNMF(3, 2), LINEAR, ["Excitations", "Filters"]),
    "shifted": (
        tfnmf.ShiftedNMF(2, 40, harmonic=True),
        LOG,
        ["Pitch track", "Gain of each shift"],
    ),
    "shifted_source_filter": (
        tfnmf.ShiftedSourceFilterNMF(1, 2, 40, harmonic=True),
        LOG,
        ["Pitch track", "Excitations", "Filters"],
    ),
    "convolutive": (tfnmf.ConvolutiveNMF(2, 3), LINEAR, ["Template", "Activation"]),
}


def draw(fit, V=None, recording=None, **keywords):
    return FitCharts(fit, V, recording and AudioFile(recording), **keywords).page_contents()


def texts(page, selector):
    return page.locator(selector).all_text_contents()


def two_tones():
    """A second at 3000 Hz, and then one at 500 Hz with four times the energy."""
    t = np.arange(RATE) / RATE
    tones = [0.2 * np.sin(2 * np.pi * 3000 * t), 0.4 * np.sin(2 * np.pi * 500 * t)]
    fade = np.minimum(1, np.minimum(t, t[::-1]) / 0.02)  # A click would count as activation.
    return np.concatenate(fade * tones).astype(np.float32)


def fitted(folder, name="nmf"):
    """A fit of `two_tones`, and a stem for each component."""
    model, stft, _ = CASES[name]
    audio = two_tones()
    save_audio(folder / "tones.wav", audio, RATE)
    fit = model.fit(spectrogram(audio, stft), n_iter=20, stft=stft)
    stems = {f"component_{n}": folder / "stems" / f"{n}.wav" for n in range(fit.n_components)}
    save_stems(list(stems.values()), stream_stems(audio, fit.components, fit.frames, stft), RATE)
    return replace(fit, info={"source": str(folder / "tones.wav")}), stems


@pytest.fixture(scope="package")
def browser():
    api = pytest.importorskip("playwright.sync_api", reason="needs playwright to drive a browser")
    found = (shutil.which(name) for name in ("chromium", "chromium-browser", "google-chrome"))
    executable = next(filter(None, found), None)
    if executable is None:
        pytest.skip("needs Chromium on PATH")
    flags = "gpu quic background-networking component-update sync"
    with api.sync_playwright() as playwright:
        chromium = playwright.chromium.launch(
            executable_path=executable,
            args=["--no-first-run", *(f"--disable-{flag}" for flag in flags.split())],
        )
        page = chromium.new_page(offline=True)
        page.set_default_timeout(120_000)
        yield page
        chromium.close()


@pytest.fixture
def visit(browser):
    """Opens a page, waits for its media, and at the end checks that nothing went wrong."""
    faults = []
    listeners = {
        "console": lambda message: faults.append(message.text),
        "pageerror": lambda error: faults.append(error),
        "request": lambda r: r.url.startswith(("file:", "data:")) or faults.append(r.url),
    }
    for event, listener in listeners.items():
        browser.on(event, listener)

    def open_page(path):
        browser.set_viewport_size({"width": 360, "height": 700})
        browser.goto(path.as_uri())
        browser.wait_for_function(
            "[...document.querySelectorAll('audio')].every(a => a.readyState || a.error)"
        )
        assert browser.evaluate("[...document.querySelectorAll('audio')].every(a => !a.error)")
        assert browser.evaluate("[...document.images].every(image => image.naturalWidth)")
        assert browser.evaluate("document.documentElement.scrollWidth") <= 360
        return browser

    yield open_page
    browser.evaluate("addEventListener('pagehide', () => sessionStorage.clear())")
    browser.goto("about:blank")
    for event, listener in listeners.items():
        browser.remove_listener(event, listener)
    assert faults == []
