"""Default fits beside those of an earlier release, on one thread. Prints a table.

The earlier release is a checkout: git worktree add ../before caf662e
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import torch

import tfnmf

_CLIP_RATE, _CLIP_SECONDS = 16000, 4
# label → class, its settings, the data, and the power of its magnitudes
CASES: dict[str, tuple[str, dict[str, Any], str, int]] = {
    "nmf": ("NMF", {}, "clips", 1),
    "arma": ("ARMANMF", {}, "clips", 2),
    "markov": ("MarkovNMF", {}, "clips", 1),
    "source_filter": ("SourceFilterNMF", {}, "clips", 1),
    "harmonic": ("SourceFilterNMF", {"harmonic": True, "filter_bands": 24}, "clips", 1),
    "convolutive": ("ConvolutiveNMF", {}, "clips", 1),
    "nmf_long": ("NMF", {"rank": 16}, "long", 1),
    "arma_long": ("ARMANMF", {}, "long", 2),
}


def _serve(data: str) -> None:
    """Fit what each line of the input asks for, with whichever tfnmf is on the path."""
    spectrograms = torch.load(data)
    for line in sys.stdin:
        label, options = json.loads(line)
        name, settings, kind, power = CASES[label]
        model, inputs = getattr(tfnmf, name)(**settings), [V**power for V in spectrograms[kind]]
        model.fit(inputs[0][..., :8], n_iter=1)  # The first call in a process loads libraries.
        began = time.process_time()
        fits = [model.fit(V, **options) for V in inputs]
        seconds = time.process_time() - began
        histories = [row for fit in fits for row in fit.history.flatten(0, -2).tolist()]
        print(json.dumps([seconds, histories]), flush=True)


class _Release:
    """A process that runs one checkout."""

    def __init__(self, checkout: Path, data: Path) -> None:
        threads = {"OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
        self.process = subprocess.Popen(
            [sys.executable, "-P", __file__, "--serve", str(data)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | threads | {"PYTHONPATH": str(checkout.resolve())},
        )

    def fit(self, label: str, **options: Any) -> tuple[float, list[list[float]]]:
        """The CPU seconds, and each item's history."""
        assert self.process.stdin
        assert self.process.stdout
        print(json.dumps([label, options]), file=self.process.stdin, flush=True)
        seconds, histories = json.loads(self.process.stdout.readline())
        return seconds, histories


def _spectrograms(recordings: list[Path]) -> dict[str, list[torch.Tensor]]:
    """One batch of each recording's first 4 s, and the first 30 s of the first three."""
    samples = _CLIP_RATE * _CLIP_SECONDS
    clips = [
        tfnmf.load_audio(path, _CLIP_RATE, duration=_CLIP_SECONDS)[0].mean(0) for path in recordings
    ]
    batch = torch.stack([clip.repeat(samples // len(clip) + 1)[:samples] for clip in clips])
    long = (tfnmf.load_audio(path, 22050, duration=30)[0].mean(0) for path in recordings[:3])
    return {
        "clips": [tfnmf.STFT(512, 256, power=1.0)(batch)],
        "long": [tfnmf.STFT(2048, 512, power=1.0)(audio)[None] for audio in long],
    }


def _time_to_reach(
    before: _Release, label: str, costs: list[float], default: tuple[float, list[list[float]]]
) -> str:
    """The earlier release's seconds to reach these costs on average, by its fewest iterations."""
    seconds, histories = default
    for check in range(1, max(map(len, histories))):
        ratios = (
            h[min(check, len(h) - 1)] / cost for h, cost in zip(histories, costs, strict=True)
        )
        if statistics.mean(ratios) <= 1:
            return f"{before.fit(label, n_iter=10 * check)[0]:.2f}"
    return f"over {seconds:.2f}"


def _row(label: str, before: _Release, now: _Release, rounds: int) -> str:
    runs = [(before.fit(label), now.fit(label)) for _ in range(rounds)]
    old, new = (statistics.median(run[side][0] for run in runs) for side in (0, 1))
    (_, old_histories), (_, histories) = runs[0]
    costs = [history[-1] for history in histories]
    ratios = [cost / history[-1] for cost, history in zip(costs, old_histories, strict=True)]
    reach = _time_to_reach(before, label, costs, (old, old_histories))
    cells = (
        f"{old:.2f}",
        f"{new:.2f}",
        f"{old / new:.1f}×",
        f"{statistics.mean(ratios):.3f}",
        f"{max(ratios):.3f}",
        reach,
    )
    return f"| {label} | {' | '.join(cells)} |"


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("before", type=Path, help="a checkout of the earlier release")
    parser.add_argument("recordings", nargs="+", type=Path, help="the first three about 30 s long")
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args(argv)
    print(
        "| fit | before, s | now, s | as fast | mean cost | worst cost | before, to this cost, s |"
    )
    print("|---|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        torch.save(_spectrograms(arguments.recordings), data := Path(folder, "data.pt"))
        before, now = (_Release(x, data) for x in (arguments.before, Path(__file__).parents[2]))
        with before.process, now.process:
            for label in arguments.only:
                print(_row(label, before, now, arguments.rounds), flush=True)


if __name__ == "__main__":
    _serve(sys.argv[2]) if sys.argv[1:2] == ["--serve"] else main()
