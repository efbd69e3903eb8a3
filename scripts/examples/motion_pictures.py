"""Draw the pictures of the guides to measuring a vibrato and to editing a wah."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

import tfnmf
from scripts.examples.guides import show
from scripts.inputs.effects import plant_wah, sweep
from scripts.pictures import save
from tfnmf.report.charts import colour

RATE, SECONDS, TOP_HZ = 16000, 4, 4000
STFT = tfnmf.STFT(1024, 256, power=1.0, sample_rate=RATE)
TIME = np.arange(SECONDS * RATE) / RATE


def harmonics(hertz: np.ndarray, count: int) -> np.ndarray:
    phase = 2 * np.pi * np.cumsum(hertz) / RATE
    return np.sum([np.sin(n * phase) / n for n in range(1, count + 1)], 0)


def show_spectrogram(axes: Any, audio: Tensor, title: str) -> None:
    V = STFT(audio)[STFT.frequencies() <= TOP_HZ]
    levels = 20 * (V / V.max() + 1e-6).log10()
    show(axes, levels.numpy(), title, vmin=-60, vmax=0, extent=(0, SECONDS, 0, TOP_HZ))


def vibrato() -> Figure:
    """Two made voices, each alone and then together."""
    cents = np.array([[60], [30]]) * np.sin(2 * np.pi * np.outer((5.0, 6.5), TIME))
    sings = np.stack([(TIME < 1) | (TIME > 2), TIME > 1])
    pitches = np.array([[262], [370]]) * 2 ** (cents / 1200)
    audio = torch.from_numpy((sings * [harmonics(x, 14) for x in pitches]).sum(0)).float()
    fit: Any = tfnmf.VibratoNMF(2).fit(STFT(audio), stft=STFT)
    table, order = fit.tracks("cents"), fit.factors["templates"].argmax(0).argsort()

    figure = Figure(figsize=(10, 3.2), layout="constrained")
    panels = figure.subplot_mosaic([["audio", "1"], ["audio", "0"]], width_ratios=(2, 3))
    show_spectrogram(panels["audio"], audio, "The recording")
    panels["audio"].set_ylabel("Hz")
    for note, (index, name) in enumerate(zip(order.tolist(), ("C4", "F♯4"), strict=True)):
        axes, found = panels[str(note)], table[f"cents_{index}"]
        axes.plot(TIME, np.where(sings[note], cents[note], np.nan), "0.8", lw=4, label="made")
        axes.plot(table["time"], found - np.nanmean(found), colour(note), lw=1.2, label="found")
        axes.set(ylabel=f"{name}, cents", xlim=(0, SECONDS), ylim=(-80, 80))
    panels["1"].set_title("Each note's pitch curve")
    panels["1"].legend(loc="center left")
    panels["0"].set_xlabel("seconds")
    return figure


def wah() -> Figure:
    """Made plucked notes through a band-pass that sweeps."""
    notes = np.repeat([110, 131, 147, 165, 131, 110, 98, 110], RATE // 2)
    breath = 0.02 * np.random.default_rng(0).standard_normal(len(TIME))
    dry = (harmonics(notes, 40) + breath) * np.exp(-4 * (TIME % 0.5))
    centres = np.sqrt(900 * sweep(len(TIME), RATE, 0.75))
    audio = torch.from_numpy(plant_wah(dry, centres, RATE, "band-pass")).float()
    fit: Any = tfnmf.ResonantNMF().fit(STFT(audio), stft=STFT)

    figure = Figure(figsize=(10, 2.8), layout="constrained")
    panels = figure.subplots(1, 3, sharey=True)
    titles = {1: "The recording", 0: "motion=0", 2: "motion=2"}
    for axes, (amount, title) in zip(panels, titles.items(), strict=True):
        edited = fit.with_motion(amount)
        show_spectrogram(axes, tfnmf.resynthesize(audio, RATE, fit, edited), title)
        axes.plot(*edited.tracks("resonance").values(), "c--", lw=1, label="resonance")
    panels[0].set_ylabel("Hz")
    panels[0].legend(loc="upper left")
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where to write the PNG files")
    folder = parser.parse_args(argv).folder
    for name, draw in (("measure-a-vibrato", vibrato), ("edit-a-wah", wah)):
        save(draw(), folder / f"{name}.png", dpi=110)


if __name__ == "__main__":
    main()
