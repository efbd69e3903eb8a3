"""The synthetic recordings on which the manual and the example scripts run."""

import numpy as np
import soundfile

RATE = 16000
_NAMES = ("C", "Cs", "D", "Ds", "E", "F", "Fs", "G", "Gs", "A", "As", "B")
# Each instrument's pitches, its formant in Hz, and how fast it decays.
INSTRUMENTS = {
    "cello": ((48, 52, 55, 57), 400, 0.3),
    "flute": ((69, 72, 76, 79), 900, 0.0),
    "guitar": ((52, 55, 59, 64), 1500, 4.0),
    "piano": ((55, 60, 64, 67), 700, 2.5),
    "trumpet": ((58, 62, 65, 70), 2200, 0.2),
    "violin": ((62, 67, 71, 74), 3200, 0.1),
}


def note(instrument, pitch, seconds=0.8):
    _, formant, decay = INSTRUMENTS[instrument]
    t = np.arange(round(seconds * RATE)) / RATE
    fundamental = 440 * 2 ** ((pitch - 69) / 12)
    partials = np.arange(fundamental, RATE / 2, fundamental)
    weights = (1 + 3 / (1 + 6 * np.log2(partials / formant) ** 2)) / partials
    tone = weights @ np.sin(2 * np.pi * partials[:, None] * t)
    tone *= np.exp(-decay * t) * np.minimum(1, np.minimum(t, t[::-1]) / 0.02)
    return 0.25 * tone / np.abs(tone).max()


def drum(smoothing):
    noise = np.random.default_rng(smoothing).standard_normal(RATE // 4)
    hit = np.convolve(noise, np.ones(smoothing), "same") * np.exp(-np.linspace(0, 8, len(noise)))
    return 0.25 * hit / np.abs(hit).max()


def melody(instrument, seconds):
    return np.concatenate([note(instrument, p, seconds / 4) for p in INSTRUMENTS[instrument][0]])


def write_recordings(folder):
    """song.flac, room.flac, music/, notes/<instrument>/ and drums/."""
    low, high, beat = melody("cello", 3), melody("flute", 3)[::-1], np.tile(drum(2), 12)
    files = {"song": np.stack([low + 0.4 * high + beat, 0.4 * low + high + beat], 1)}
    left, right = low + np.roll(high, 5), np.roll(low, 4) + high  # as two microphones hear them
    files["room"] = np.stack([left, right], 1)[: 2 * RATE]
    for name, first, second, seconds in (
        ("one", "piano", "violin", 1.0),
        ("two", "cello", "trumpet", 1.5),
        ("three", "guitar", "flute", 2.0),
    ):
        files[f"music/{name}"] = melody(first, seconds) + melody(second, seconds)[::-1]
    for instrument, (pitches, *_) in INSTRUMENTS.items():
        for pitch in pitches:
            name = f"{instrument}_{_NAMES[pitch % 12]}{pitch // 12 - 1}"
            files[f"notes/{instrument}/{name}"] = note(instrument, pitch)
    for name, smoothing in (("hihat", 1), ("snare", 4), ("kick", 80)):
        files[f"drums/{name}"] = drum(smoothing)
    for name, audio in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(folder / f"{name}.flac", audio, RATE)
