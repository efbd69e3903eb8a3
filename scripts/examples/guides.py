"""Draw the pictures of the guides to removing a noise and to decomposing a corpus."""

import argparse
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

import tfnmf
from scripts.pictures import save
from tfnmf.audio import save_audio
from tfnmf.cli.commands.demo import RATE, make_parts
from tfnmf.report.charts import COLOURMAP
from tfnmf.separation import si_sdr

STFT = tfnmf.STFT(2048, 256, sample_rate=RATE)
TOP_HZ = 4000


def show(axes: Any, values: np.ndarray, title: str, **options: Any) -> None:
    axes.imshow(values, cmap=COLOURMAP, origin="lower", aspect="auto", **options)
    axes.set(title=title, xlabel="seconds")


def noise(work: Path) -> Figure:
    """Plucked notes under hum and hiss, which are alone for the first 1.4 seconds."""
    parts = make_parts()
    notes = torch.from_numpy(parts["high note"] + parts["low note"]).float()
    time = np.arange(len(notes)) / RATE
    hum = sum(np.sin(2 * np.pi * 100 * n * time + n * n) / n for n in range(1, 30))
    steady = 0.05 * hum + 0.02 * np.random.default_rng(0).standard_normal(len(time))
    noisy = notes + torch.from_numpy(steady).float()
    save_audio(work / "noisy.wav", noisy, RATE)
    known = tfnmf.corpus.learn(work / "noisy.wav", tfnmf.NMF(2), duration=1.4)
    removed, rest = tfnmf.separate(noisy, RATE, dictionaries={"noise": known}, free=8)
    print(f"SI-SDR from {float(si_sdr(notes, noisy)):.1f} to {float(si_sdr(notes, rest)):.1f} dB")
    figure = Figure(figsize=(10, 2.8), layout="constrained")
    panels, peak = figure.subplots(1, 3, sharey=True), STFT(noisy).max()
    audio = {"The recording": noisy, "noise.wav": removed, "rest.wav": rest}
    for axes, (title, samples) in zip(panels, audio.items(), strict=True):
        levels = 10 * (STFT(samples)[STFT.frequencies() <= TOP_HZ] / peak + 1e-12).log10()
        show(axes, levels.numpy(), title, vmin=-60, vmax=-5, extent=(0, time[-1], 0, TOP_HZ))
    panels[0].set_ylabel("Hz")
    return figure


def corpus(work: Path) -> Figure:
    """Three clips' activations under one dictionary."""
    parts = make_parts()
    clips = {"a": ("high note", "drum"), "b": ("low note",), "c": ("high note", "low note", "drum")}
    for name, players in clips.items():
        save_audio(work / f"clips/{name}.wav", np.sum([parts[x] for x in players], 0), RATE)
    known = tfnmf.corpus.learn(work / "clips", tfnmf.NMF(3))
    summary = tfnmf.corpus.decompose(work / "clips", work / "out", dictionary=known)
    figure = Figure(figsize=(10, 2.2), layout="constrained")
    panels = figure.subplots(1, 3, sharey=True)
    gains = [tfnmf.load(work / "out" / row.factors).factors["activations"] for row in summary.rows]
    peaks = torch.cat(gains, 1).amax(1, keepdim=True)
    for axes, row, own in zip(panels, summary.rows, gains, strict=True):
        extent = (0, row.seconds, -0.5, 2.5)
        show(axes, (own / peaks).numpy(), row.factors, vmax=1, extent=extent, interpolation="none")
    panels[0].set(ylabel="component", yticks=range(3))
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where to write the PNG files")
    folder = parser.parse_args(argv).folder
    with tempfile.TemporaryDirectory() as work:
        for name, draw in (("remove-a-noise", noise), ("decompose-a-corpus", corpus)):
            save(draw(Path(work)), folder / f"{name}.png", dpi=110)


if __name__ == "__main__":
    main()
