"""Score `transcribe` beside basic-pitch and libnmfd, and with pieces left out of its weights' fit.

    python -m scripts.benchmarks.transcription FOLDER SAMPLES SOUNDFONT [--methods NAME...]

The arguments are those of scripts.transcription.fit_weights. A cell is the F1 in percent of onsets
and of whole notes, or of kick, snare and hi-hat with their mean. A peer that is "tuned" gets the
setting that is best for each row. The peers are installed by
    pip install --no-deps basic-pitch libnmfd && pip install onnxruntime resampy tqdm
"""

import argparse
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from scripts.transcription import peers
from scripts.transcription.fit_weights import analyse, fit_weights, transcriber_of
from scripts.transcription.takes import Take, in_rooms, real_takes
from tfnmf.evaluation.transcriptions import Score, score_hits, score_notes, summarize
from tfnmf.music import Note
from tfnmf.task import Recording
from tfnmf.transcription.weights import Weights, shipped_weights

FOLDS = 3
METHODS = ("tfnmf", "left-out", "basic-pitch", "libnmfd")


def rows_of(folder: Path) -> dict[str, list[Take]]:
    real = real_takes(folder)

    def group(name: str, **changes: Any) -> list[Take]:
        return [replace(take, **changes) for take in real if take.group == name]

    return {
        "MAPS": group("maps", instrument=None),
        "MAPS, piano": group("maps"),
        "MAPS, own keys": group("maps", instrument=None, keys=folder / "isolated"),
        "MAPS in rooms": in_rooms(group("maps", instrument=None), np.random.default_rng(1)),
        "piano parts": group("piano", instrument=None),
        "ensembles": group("ensemble"),
        "guitar, no instrument": group("guitar", instrument=None),
        "guitar": group("guitar"),
        "solo parts, no instrument": group("solo", instrument=None),
        "solo parts": group("solo"),
        "voice": group("voice"),
        "drums": group("drums"),
        "drums in the mix": group("drums_mix"),
    }


def summary(takes: Sequence[Take], found: Sequence[Sequence[Note]]) -> list[Score]:
    scores = []
    for take, notes in zip(takes, found, strict=True):
        drums = take.instrument == "drums"
        scores += score_hits(take.notes, notes) if drums else [score_notes(take.notes, notes)]
    return summarize(scores)


def cell(means: Sequence[Score]) -> str:
    values = (row[name] for row in means for name in ("onset_f1", "note_f1") if name in row)
    return " / ".join(f"{100 * value:.1f}" for value in values)


def minutes(takes: Sequence[Take]) -> float:
    return sum(len(take.audio) / take.rate for take in takes) / 60


def run_own(label: str, rows: dict[str, list[Take]], weights: Callable[[Take], Weights]) -> None:
    for name, takes in rows.items():
        settings = [replace(transcriber_of(take), weights=weights(take)) for take in takes]
        began, found = time.process_time(), []
        for take, transcriber in zip(takes, settings, strict=True):
            recording = Recording.of(torch.from_numpy(take.audio)[None], take.rate)
            found.append(transcriber.transcribe([recording])[0].notes)
        pace = (time.process_time() - began) / minutes(takes)
        print(f"{label} | {name} | {cell(summary(takes, found))} | {pace:.2f} s/min", flush=True)


def left_out_weights(folder: Path, samples: Path, soundfont: Path) -> Callable[[Take], Weights]:
    """Each take gets weights that were fitted without its piece, in any form."""
    analysed = analyse(folder, samples, soundfont)
    pieces = sorted({take.piece for take, _ in analysed})
    fold = {piece: number % FOLDS for number, piece in enumerate(pieces)}
    fits = [fit_weights([x for x in analysed if fold[x[0].piece] != n]) for n in range(FOLDS)]
    return lambda take: fits[fold[take.piece]]


def run_peer(
    label: str,
    rows: dict[str, list[Take]],
    peer: Callable[[Take], peers.Decode],
    settings: Sequence[Any],
) -> None:
    for name, takes in rows.items():
        began, decoders = time.process_time(), list(map(peer, takes))
        first = [decode(settings[0]) for decode in decoders]
        pace = (time.process_time() - began) / minutes(takes)
        others = ([decode(setting) for decode in decoders] for setting in settings[1:])
        means = [summary(takes, found) for found in (first, *others)]
        best = max(range(len(means)), key=lambda index: means[index][-1]["onset_f1"])
        tuned = f"tuned {cell(means[best])} at {settings[best]}"
        print(f"{label} | {name} | {cell(means[0])} | {tuned} | {pace:.2f} s/min", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("folder", "samples", "soundfont"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    given = parser.parse_args()
    torch.set_num_threads(1)
    rows = rows_of(given.folder)
    # A peer cannot be told the instrument, so each set of recordings is run once.
    once = {name: takes for name, takes in rows.items() if "," not in name}
    if "tfnmf" in given.methods:
        run_own("tfnmf", rows, lambda take: shipped_weights())
    if "left-out" in given.methods:
        run_own("left out", rows, left_out_weights(given.folder, given.samples, given.soundfont))
    if "basic-pitch" in given.methods:
        pitched = {name: takes for name, takes in once.items() if takes[0].instrument != "drums"}
        run_peer("basic-pitch", pitched, peers.basic_pitch, peers.BASIC_PITCH)
    if "libnmfd" in given.methods:
        run_peer("libnmfd", once, partial(peers.libnmfd, samples=given.samples), peers.LIBNMFD)


if __name__ == "__main__":
    main()
