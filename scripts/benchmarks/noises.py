"""Removing a known noise from speech, whole and as a stream, as SI-SDR improvements in dB.

    python -m scripts.benchmarks.noises SPEECH...

The speech, at 16 kHz, is repeated or cut to 10 s, and a made noise is added at its level. The
example is 2 s more of that noise. The speech's stem is scored from 5 s on.
"""

import argparse
import tempfile
import time
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean

import numpy as np
import torch
from torch import Tensor

from tfnmf import NMF, corpus, load_audio, separate
from tfnmf.audio import save_audio
from tfnmf.separation import Stream, si_sdr

RATE = 16_000
EXAMPLE, SPEECH, UNSCORED = 2 * RATE, 10 * RATE, 5 * RATE


def noises() -> dict[str, Tensor]:
    rng, samples = np.random.default_rng(0), EXAMPLE + SPEECH
    t = np.arange(samples) / RATE
    white, other = rng.normal(size=(2, samples))
    pink = np.fft.irfft(np.fft.rfft(other) / np.sqrt(np.fft.rfftfreq(samples) + 20 / RATE))
    pink /= pink.std()

    def hum(hertz: float, partials: int) -> np.ndarray:
        k = np.arange(1, partials + 1)[:, None]
        return (np.sin(2 * np.pi * hertz * k * t + k * k) / k).sum(0)

    made = {
        "hiss": white,
        "hiss and hum": pink + hum(50, 8),
        "buzz": hum(120, 30) + 0.03 * pink,
        "gusts": pink * np.sin(2.1 * t) ** 2 + 0.7 * white * np.sin(3.3 * t) ** 4,
    }
    return {name: torch.from_numpy(0.05 * x / x.std()).float() for name, x in made.items()}


def stream(live: Stream, audio: Tensor, times: list[float]) -> Tensor:
    """In blocks of 10 ms, whose CPU times join `times`."""
    stems = []
    for block in audio.split(RATE // 100):
        began = time.process_time()
        stems.append(live.push(block))
        times.append(time.process_time() - began)
    return torch.cat([*stems, live.flush()], -1)


def ways(noisy: Tensor, example: Path, times: list[float]) -> dict[str, Tensor]:
    given, learned = {"noise": example}, {"noise": corpus.learn(example, NMF(2))}
    return {
        "default": separate(noisy, RATE, dictionaries=given),
        "untransposed": separate(noisy, RATE, dictionaries=given, transpose=0, monophonic=False),
        "free=8": separate(noisy, RATE, dictionaries=given, free=8),
        "stream, free=8": stream(Stream(RATE, given, free=8), noisy, times),
        "learn, free=8": separate(noisy, RATE, dictionaries=learned, free=8),
        "learn, stream, free=8": stream(Stream(RATE, learned, free=8), noisy, times),
    }


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("speech", type=Path, nargs="+")
    takes = [load_audio(path, RATE)[0].mean(0) for path in parser.parse_args(argv).speech]
    times: list[float] = []
    for name, noise in noises().items():
        gains = defaultdict(list)
        with tempfile.TemporaryDirectory() as work:
            save_audio(example := Path(work, "noise.wav"), noise[:EXAMPLE], RATE)
            for take in takes:
                speech = torch.from_numpy(np.resize(take.numpy(), SPEECH))
                noisy = speech * (noise.std() / speech.std()) + noise[EXAMPLE:]
                for way, stems in ways(noisy, example, times).items():
                    after, before = (
                        si_sdr(speech[UNSCORED:], x[UNSCORED:]) for x in (stems[1], noisy)
                    )
                    gains[way].append(float(after - before))
        print(f"{name}:", "; ".join(f"{way} {fmean(x):.1f}" for way, x in gains.items()))
    print(
        f"streams: {0.01 / fmean(times):.1f}× real time; the slowest block took "
        f"{1000 * max(times):.0f} ms, and one in a hundred {1000 * np.quantile(times, 0.99):.0f}"
    )


if __name__ == "__main__":
    main()
