"""Synthesize a round and its MIDI file, split it by the score, and draw the manual's picture."""

import argparse
import tempfile
from collections.abc import Sequence
from pathlib import Path

import mido
import numpy as np
import soundfile
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import tfnmf
from scripts.pictures import save
from tfnmf import cli
from tfnmf.separation import Note, read_score, si_sdr

RATE, SECONDS = 16000, 13
# "Frère Jacques", as pitches and beats.
TUNE: list[tuple[int, float]] = [(pitch, 1) for pitch in (60, 62, 64, 60) * 2]
TUNE += [(pitch, beats) for pitch, beats in ((64, 1), (65, 1), (67, 2)) * 2]
TUNE += [(67, 0.5), (69, 0.5), (67, 0.5), (65, 0.5), (64, 1), (60, 1)]
# Each part's first beat, its notes, the levels of its harmonics and how fast they decay.
PARTS: dict[str, tuple[float, list[tuple[int, float]], Sequence[float], float]] = {
    "Flute": (0, [(pitch + 12, beats) for pitch, beats in TUNE], (1, 0.4, 0.15, 0.05), 0),
    "Clarinet": (8, TUNE[:11], (1, 0.05, 0.6, 0.05, 0.4, 0.05, 0.2), 0),
    "Guitar": (0, [(48, 1), (55, 1), (52, 1), (55, 1)] * 5, [1 / n for n in range(1, 13)], 3),
}
COLOURS = dict(zip(PARTS, ("#0072b2", "#d55e00", "#009e73"), strict=True))
PLAYED = (0, 8, 14, 20), (1.5, 6.3, 9, 12.7)  # beats, and the seconds at which they are reached
TUNING = -0.3  # semitones


def write_round(folder: str | Path) -> np.ndarray:
    """round.mid in strict time, and round.wav as it might be played. Returns the true parts."""
    score, time = mido.MidiFile(ticks_per_beat=2), np.arange(SECONDS * RATE) / RATE
    parts = np.zeros((len(PARTS), len(time)))
    for channel, (name, (beat, notes, levels, decay)) in enumerate(PARTS.items()):
        track, wait = score.add_track(name), int(2 * beat)
        for pitch, beats in notes:
            track.append(mido.Message("note_on", channel=channel, note=pitch, time=wait))
            track.append(mido.Message("note_off", channel=channel, note=pitch, time=int(2 * beats)))
            start, end = np.interp([beat, beat + beats], *PLAYED)
            inside, beat, wait = (time >= start) & (time < end), beat + beats, 0
            age, hz = time[inside] - start, 440 * 2 ** ((pitch + TUNING - 69) / 12)
            phase = 2 * np.pi * hz * (age + (not decay) * 2e-4 * np.sin(33 * age))  # vibrato
            tone = sum(level * np.sin(n * phase) for n, level in enumerate(levels, 1))
            fade = np.minimum(1, np.minimum(age, age[::-1]) / 0.02)
            parts[channel, inside] = 0.15 * tone * fade * np.exp(-decay * age)
    score.save(Path(folder, "round.mid"))
    soundfile.write(Path(folder, "round.wav"), parts.sum(0), RATE)
    return parts


def draw_notes(axes: Axes, notes: Sequence[Note], title: str) -> None:
    for note in notes:
        ends = note.start, note.end - 0.04
        axes.hlines(note.pitch, *ends, colors=COLOURS[note.source], linewidth=2.5)
    axes.set(xlim=(0, SECONDS), ylim=(44, 86), xticks=[])
    axes.set_yticks([48, 60, 72, 84], ["C3", "C4", "C5", "C6"])
    axes.set_title(title, loc="left", fontsize=10)


def draw_sound(axes: Axes, audio: torch.Tensor, peak: float) -> None:
    stft = tfnmf.STFT(2048, 128, sample_rate=RATE)
    decibels = 10 * (stft(audio)[10:200] / peak + 1e-12).log10()
    pitches = 69 + 12 * (stft.frequencies()[10:200] / 440).log2() - TUNING
    seconds = np.arange(decibels.shape[1]) * stft.hop / RATE
    axes.pcolormesh(seconds, pitches, decibels, cmap="Greys", vmin=-35, vmax=15)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", type=Path, help="the PNG file to write")
    picture = parser.parse_args(argv).picture
    with tempfile.TemporaryDirectory() as folder:
        true = torch.from_numpy(write_round(folder)).float()
        words = [f"{folder}/round.wav", f"score={folder}/round.mid", f"output={folder}/stems"]
        if status := cli.main(["separate", *words, "report=false"]):
            raise SystemExit(status)
        stems = [tfnmf.load_audio(f"{folder}/stems/round.wav/{x}.wav")[0][0] for x in PARTS]
        written = read_score(f"{folder}/round.mid")
        aligned = read_score(f"{folder}/stems/round.wav/aligned.csv")

    figure = Figure(figsize=(9, 5.6), layout="constrained")
    panels = figure.subplot_mosaic([["score"] * 3, ["played"] * 3, list(PARTS)])
    peak = float(tfnmf.STFT(2048, 128)(true.sum(0)).max())
    draw_notes(panels["score"], written, "The score, in strict time")
    draw_sound(panels["played"], true.sum(0), peak)
    draw_notes(panels["played"], aligned, "The recording, with the aligned notes")
    panels["played"].set_xticks(range(0, SECONDS, 2), [f"{x} s" for x in range(0, SECONDS, 2)])
    for name, part, stem in zip(PARTS, true, stems, strict=True):
        draw_sound(panels[name], stem, peak)
        panels[name].set(ylim=(44, 86), xticks=[], yticks=[])
        panels[name].set_title(f"{name}.wav", loc="left", fontsize=10, color=COLOURS[name])
        print(f"{name:10} SI-SDR {float(si_sdr(part, stem)):.1f} dB")
    save(figure, picture, dpi=110)


if __name__ == "__main__":
    main()
