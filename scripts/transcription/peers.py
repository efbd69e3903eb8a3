"""basic-pitch and libnmfd. Each analyses a take once, and gives its notes for any setting."""

import tempfile
from collections.abc import Callable, Sequence
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
from scipy.signal import find_peaks

from scripts.transcription.takes import DRUM_RATE, RATE, Take
from tfnmf import load_audio
from tfnmf.music import Note
from tfnmf.transcription.hits import DRUMS

Decode = Callable[[Any], Sequence[Note]]

# The thresholds of onsets and of frames, and the shortest note in frames. The defaults come first.
BASIC_PITCH = [(0.5, 0.3, 11), *product((0.5, 0.65, 0.8), (0.3, 0.45), (5,)), (0.65, 0.45, 11)]
LIBNMFD = [0.1, 0.15, 0.2, 0.3, 0.45]  # the share of the largest rise that makes an onset


@cache
def _network() -> Any:
    from basic_pitch import FilenameSuffix, build_icassp_2022_model_path
    from basic_pitch.inference import Model

    return Model(build_icassp_2022_model_path(FilenameSuffix.onnx))


def basic_pitch(take: Take) -> Decode:
    from basic_pitch.inference import run_inference
    from basic_pitch.note_creation import model_output_to_notes

    with tempfile.TemporaryDirectory() as folder:
        soundfile.write(path := Path(folder, "take.wav"), take.audio, take.rate, "FLOAT")
        output = run_inference(path, _network())

    def decode(setting: tuple[float, float, int]) -> list[Note]:
        onset, frame, shortest = setting
        _, notes = model_output_to_notes(
            output, onset, frame, min_note_len=shortest, include_pitch_bends=False
        )
        return [Note(pitch, max(0, start), end) for start, end, pitch, *_ in notes]

    return decode


def libnmfd(take: Take, samples: Path) -> Decode:
    """Its fixed combs for notes, and its convolutive NMF from recorded strokes for drums.

    It stops at activations, so onsets are taken from the peaks of their rises.
    """
    import tqdm

    tqdm.tnrange = lambda count, **_: range(count)  # Its progress bars need a notebook.
    from libnmfd.core.nmf import nmf
    from libnmfd.core.nmfconv import init_templates, nmfd
    from libnmfd.dsp.transforms import forward_stft

    drums = take.instrument == "drums"
    size = 1024 if drums else 2048
    V = forward_stft(take.audio, size, 320, reconst_mirror=True, append_frames=True)[1]
    if drums:
        pitches, start = list(DRUMS.values()), np.ones((3, V.shape[1]))
        H = nmfd(V, 3, num_iter=15, init_W=_drum_templates(samples), init_H=start)[1]
    else:
        pitches, start = list(range(21, 109)), np.ones((88, V.shape[1]))
        # It fails on partials above its last bin, so the combs are made longer and then cut.
        shape: dict[str, float] = {"num_bins": 16 * len(V), "block_size": size, "fs": RATE}
        shape |= {"pitch_tol_up": 0.25, "pitch_tol_down": 0.25}
        W = np.hstack(init_templates(strategy="pitched", pitches=pitches, **shape))[: len(V)]
        W = np.roll(W, 1, 0)  # Its teeth lie a bin too low, which matters for such narrow ones.
        H = nmf(
            V.astype("f"),
            88,
            init_W=(W / W.sum(0)).astype("f"),
            init_H=start.astype("f"),
            fix_W=True,
        )[1]
    rises = np.maximum(0, H - np.pad(H, ((0, 0), (3, 0)))[:, :-3])
    rises /= rises.max(1, keepdims=True) if drums else rises.max()
    hop = 320 / take.rate

    def decode(share: float) -> list[Note]:
        notes = []
        for pitch, level, rise in zip(pitches, H, rises, strict=True):
            for peak in find_peaks(np.append(0, rise), share, distance=6)[0] - 1:
                end = peak + np.argmax(np.append(level[peak:], 0) < 0.2 * level[peak])
                notes.append(Note(pitch, max(0, peak - 1.5) * hop, end * hop, drum=drums))
        return notes

    return decode


@cache
def _drum_templates(samples: Path) -> list[np.ndarray]:
    from libnmfd.core.nmfconv import init_templates

    with tempfile.TemporaryDirectory() as folder:
        for drum in DRUMS:
            Path(folder, drum).mkdir()
            for path in samples.glob(f"drums/{drum}*.flac"):
                audio = load_audio(path, DRUM_RATE)[0].mean(0)[: DRUM_RATE // 2]
                soundfile.write(Path(folder, drum, path.name), audio, DRUM_RATE)
        shape = {"num_template_frames": 8, "block_size": 1024, "hop_size": 320, "fs": DRUM_RATE}
        return init_templates(strategy="drums", input_dir=folder, **shape)
