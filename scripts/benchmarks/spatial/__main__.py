"""The figures of docs/spatial.md: `python -m scripts.benchmarks.spatial DATA`.

Each method gets the mixture and the number of sources. Its gain is the mean improvement in SI-SDR
at the first channel, with its stems in their best order. Its time is the process's CPU time, from
the mixture's samples to the stems'.
"""

import argparse
import json
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

import tfnmf
from scripts.benchmarks.spatial import peers
from scripts.benchmarks.spatial.scenes import RATE, SETS
from tfnmf.evaluation.measures import best_order, si_sdr

Method = Callable[[np.ndarray, int], np.ndarray | None]


def _ours(mixture: np.ndarray, sources: int, **keywords: Any) -> np.ndarray:
    audio = torch.from_numpy(mixture).float()
    return tfnmf.separate(audio, RATE, sources=sources, **keywords)[:, 0].numpy()


METHODS: dict[str, Method] = {
    "spatial": partial(_ours, spatial=True),
    "fastmnmf2": peers.fastmnmf2,
    "ilrma": peers.ilrma,
    "plain": _ours,
}


def measure(method: Method, images: np.ndarray) -> tuple[float, float]:
    """The gain in dB and the seconds taken, or NaN where the method does not apply or fails."""
    mixture, began = images.sum(0), time.process_time()
    try:
        found = method(mixture, len(images))
    except np.linalg.LinAlgError:
        found = None
    seconds = time.process_time() - began
    if found is None or not np.isfinite(found).all():
        return np.nan, np.nan
    true, stems = torch.from_numpy(images[:, 0]), torch.from_numpy(found)
    gains = si_sdr(true, stems[best_order(true, stems)]) - si_sdr(true, mixture[0])
    return float(gains.mean()), seconds


def _row(label: str, results: Any) -> str:
    cells = (f"{gain:6.1f} dB {seconds:5.1f} s" for gain, seconds in results)
    return f"{label:58} {' '.join(cells)}"


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with audio/ and multitrack/")
    held_out = [name for name in SETS if not name.endswith("tuning")]
    parser.add_argument("--sets", nargs="+", choices=SETS, default=held_out)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--cache", type=Path, help="a folder that keeps each result for next time")
    arguments = parser.parse_args(argv)

    def result(name: str, key: str, images: np.ndarray) -> Any:
        if not arguments.cache:
            return measure(METHODS[name], images)
        path = arguments.cache / name / f"{key}.json"
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(measure(METHODS[name], images)))
        return json.loads(path.read_text())

    print(" " * 58, *(f"{name:>17}" for name in arguments.methods))
    for kind in arguments.sets:
        rows = []
        for scene, images in SETS[kind](arguments.data):
            rows.append([result(name, f"{kind} {scene}", images) for name in arguments.methods])
            print(_row(scene, rows[-1]), flush=True)
        print(_row(f"MEAN of {kind}", np.nanmean(rows, 0)), end="\n\n")


if __name__ == "__main__":
    main()
