"""Separate two synthetic talkers in a simulated room, and draw them. It needs espeak-ng."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import torch

import tfnmf
from scripts.benchmarks.spatial.scenes import RATE, in_room, synthetic_voice
from scripts.examples.demo_picture import draw
from scripts.pictures import save
from tfnmf.evaluation.measures import best_order, si_sdr


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", type=Path, help="the PNG file to write")
    picture = parser.parse_args(argv).picture
    voices = [synthetic_voice("en-us+f2", 0), synthetic_voice("en-gb+m1", 1)]
    images = torch.from_numpy(in_room(voices, 2, spacing=0.08, t60=0.25, seed=[5])).float()
    true, stems = images[:, 0], tfnmf.separate(images.sum(0), RATE, 2, spatial=True)[:, 0]
    true = true[best_order(stems, true)]

    panels = {"The first microphone": true.sum(0)}
    panels |= {f"source_{n + 1}.wav": stem for n, stem in enumerate(stems)}
    panels |= {f"Talker {n + 1} alone, to compare": talker for n, talker in enumerate(true)}
    gains = si_sdr(true, stems) - si_sdr(true, true.sum(0))
    print("SI-SDR gains:", ", ".join(f"{gain:.1f} dB" for gain in gains))
    save(draw(panels, RATE), picture, dpi=100)


if __name__ == "__main__":
    main()
