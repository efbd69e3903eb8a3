"""Hours of audio a second that `decompose` supplies to a fit that takes no time, on one core.

python -m scripts.benchmarks.pipeline RECORDINGS [--clips 1000]
"""

import argparse
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch

from scripts.benchmarks.corpus import HOP, N_FFT, RANK, clips
from tfnmf import NMF, STFT, Fit
from tfnmf.corpus import LocalRunner, decompose
from tfnmf.separation.plan import Plan
from tfnmf.task import Analysis, Recording, Task


def seconds_of(work: Callable[[], object]) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


def no_fit(plan: Plan, analysis: Analysis, stft: STFT, **keywords: Any) -> Fit:
    lead, frames = analysis.V.shape[:-2], analysis.V.shape[-1]
    shapes = {"templates": (stft.bins, RANK), "activations": (RANK, frames)}
    factors = {name: torch.ones(*lead, *shape) for name, shape in shapes.items()}
    cost, lengths = torch.ones(lead).double(), torch.tensor(keywords.get("lengths", frames))
    return Fit(plan.model, factors, cost, cost[..., None], lengths * 0, lengths, stft)


def no_stft(task: Task, recording: Recording, stft: STFT) -> Analysis:
    """The audio is decoded and copied once, as into pinned memory."""
    samples = sum(block.clone().shape[-1] for block in recording.audio(stft.sample_rate))
    return Analysis(torch.empty(1, stft.frames(samples)))


def feed(folder: Path, work: Path) -> None:
    settings: dict[str, Any] = {"stft": STFT(N_FFT, HOP, power=1), "overwrite": True}
    settings["runner"] = LocalRunner(device="cpu", workers=1)
    for name, without in (
        ("with", nullcontext()),
        ("without", patch.object(Task, "analyse", no_stft)),
    ):
        with patch.object(Plan, "fit", no_fit), without:
            runs = (work / f"{name}_{number}" for number in range(3))
            times = [seconds_of(partial(decompose, folder, x, NMF(RANK), **settings)) for x in runs]
        rows = decompose(folder, work / f"{name}_0", NMF(RANK), **settings).rows
        hours = sum(row.seconds or 0 for row in rows) / 3600
        slow, fast = hours / max(times), hours / min(times)
        print(f"feed, {name} the STFT: {slow:.2f} to {fast:.2f} h of audio a second")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("recordings", type=Path)
    parser.add_argument("--clips", type=int, default=1000)
    options, threads = parser.parse_args(argv), torch.get_num_threads()
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as scratch:
        feed(clips(options.recordings, Path(scratch), options.clips), Path(scratch))
    torch.set_num_threads(threads)


if __name__ == "__main__":
    main()
