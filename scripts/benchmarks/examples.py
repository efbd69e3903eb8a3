"""Separation by example on real multitracks, as mean SI-SDR improvements in dB.

    python -m scripts.benchmarks.examples DATASET... [--ways ...] [--alone] [--seconds 2]

The first half of each true stem is its example, and the next 6 s of their sum are separated by
`tfnmf.separate`. A track in which a stem is nearly silent in either part is left out.
"""

import argparse
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from torch import Tensor

from tfnmf import STFT, Fit, corpus, separate
from tfnmf.audio import save_audio
from tfnmf.audio.blocks import resampled
from tfnmf.separation import Stream, Track, find_tracks, si_sdr

SECONDS = 6


@dataclass(frozen=True)
class Case:
    """examples: each source's recording. true: [sources, channels, samples]."""

    examples: Mapping[str, Path]
    true: Tensor
    rate: int

    @cached_property
    def learned(self) -> dict[str, Fit]:
        stft = STFT.from_ms(128, sample_rate=self.rate, power=1.0)
        return {name: corpus.learn(path, stft=stft) for name, path in self.examples.items()}

    def separate(self, dictionaries: Mapping[str, Any], **options: Any) -> Tensor:
        return separate(self.true.sum(0), self.rate, dictionaries=dictionaries, **options)

    def stream(self, **options: Any) -> Tensor:
        live, mixture = Stream(self.rate, dictionaries=self.examples, **options), self.true.sum(0)
        return torch.cat([*map(live.push, mixture.split(self.rate // 100, -1)), live.flush()], -1)

    def gains(self, stems: Tensor) -> Tensor:
        true = self.true.flatten(1)
        return si_sdr(true, stems.flatten(1)) - si_sdr(true, true.sum(0))

    def alone(self, index: int) -> "Case":
        """One source against the sum of the others."""
        name, own = list(self.examples)[index], self.true[index]
        true = torch.stack([own, self.true.sum(0) - own])
        return replace(self, examples={name: self.examples[name]}, true=true)


def _free(case: Case, count: int) -> int:
    return count * (len(case.examples) == 1)


WAYS: dict[str, Callable[[Case], Tensor]] = {
    "default": lambda case: case.separate(case.examples),
    "monophonic=false": lambda case: case.separate(case.examples, monophonic=False),
    "untransposed": lambda case: case.separate(case.examples, transpose=0, monophonic=False),
    "learn": lambda case: case.separate(case.learned, free=_free(case, 8)),
    "learn,untransposed": lambda case: case.separate(
        case.learned, free=_free(case, 8), transpose=0, monophonic=False
    ),
    "stream": lambda case: case.stream(free=_free(case, 32)),
}


def loudest(audio: Tensor, samples: int) -> Tensor:
    energy = torch.nn.functional.pad(audio.double().square().sum(0).cumsum(0), (1, 0))
    first = int((energy[samples:] - energy[:-samples]).argmax())
    return audio[:, first : first + samples]


def case_of(path: Path, work: Path, rate: int | None, seconds: float | None) -> Case | None:
    track, examples, true = Track.load(path), {}, []
    rate = rate or track.sample_rate
    for name, stem in track.stems.items():
        first, second = resampled(stem, track.sample_rate, rate).tensor_split(2, -1)
        true.append(second[:, : SECONDS * rate])
        if min(first.std(), true[-1].std()) < stem.std() / 10:
            return None
        examples[name] = work / f"{name}.wav"
        save_audio(examples[name], loudest(first, int(seconds * rate)) if seconds else first, rate)
    return Case(examples, torch.stack(true), rate)


def measure(case: Case, ways: Sequence[str], alone: bool) -> Iterator[tuple[str, float, float]]:
    """Each way's gain, and its CPU time for a second of the mixture."""
    cases = [case.alone(index) for index in range(len(case.true))] if alone else [case]
    for way in ways:
        began = time.process_time()
        gain = fmean(float(each.gains(WAYS[way](each)).mean()) for each in cases)
        seconds = len(cases) * case.true.shape[-1] / case.rate
        yield way, gain, (time.process_time() - began) / seconds


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("datasets", type=Path, nargs="+")
    parser.add_argument("--ways", nargs="+", choices=WAYS, default=["default"])
    parser.add_argument("--alone", action="store_true", help="one example at a time, and the rest")
    parser.add_argument("--seconds", type=float, help="use only each example's loudest stretch")
    parser.add_argument("--rate", type=int, help="resample the tracks")
    options = parser.parse_args(argv)
    results: dict[tuple[str, str], list[tuple[float, float]]] = defaultdict(list)
    for dataset in options.datasets:
        for path in find_tracks(dataset):
            with tempfile.TemporaryDirectory() as work:
                if not (case := case_of(path, Path(work), options.rate, options.seconds)):
                    continue
                for way, gain, load in measure(case, options.ways, options.alone):
                    print(f"  {path.name}, {way}: {gain:.1f} dB, {1 / load:.1f}× real time")
                    for group in (dataset.name, "all"):
                        results[way, group].append((gain, load))
    for (way, group), rows in sorted(results.items()):
        gain, load = map(fmean, zip(*rows, strict=True))
        print(f"{way}, {len(rows)} of {group}: {gain:.2f} dB, {1 / load:.1f}× real time")


if __name__ == "__main__":
    main()
