"""Peak resident memory and processor time of the commands on one long recording.

    python -m scripts.benchmarks.long SONGS --minutes 12 [--memory 1GB] [CASE ...]

SONGS has a folder of stems for each song. Their mixtures are played in turn, at 44.1 kHz in
stereo, until the recording is long enough. Each command runs in a new process, with its page.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from itertools import cycle
from pathlib import Path

from torch import Tensor

from tfnmf import load_audio
from tfnmf.audio import save_audio, save_stems

RATE = 44_100
CASES = {
    "decompose": "decompose",
    "lead": "separate sources=lead",
    "harmonic_percussive": "separate sources=harmonic_percussive",
    "band": "separate sources=band",
    "blind": "separate sources=2",
    "dictionary": "separate dictionary={work}/known.safetensors free=8",
    "example": "separate dictionary={work}/example.wav",
    "transcribe": "transcribe",
}


def write_recording(songs: Path, work: Path, minutes: float) -> None:
    folders = sorted(path for path in songs.iterdir() if path.is_dir())
    stems = [[load_audio(path, RATE)[0] for path in sorted(x.glob("*.flac"))] for x in folders]

    def blocks() -> Iterator[Tensor]:
        left = round(60 * minutes * RATE)
        for first, *others in cycle(stems):
            yield (block := sum(others, first).expand(2, -1)[None, :, :left])
            if not (left := left - block.shape[-1]):
                return

    save_stems([work / "long.wav"], blocks(), RATE)
    save_audio(work / "example.wav", stems[0][-1], RATE)


def measure(words: Sequence[str]) -> tuple[float, float]:
    """Megabytes, mapped pages included, and seconds."""
    with subprocess.Popen([sys.executable, "-m", "tfnmf", *words, "quiet=true"]) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"tfnmf {' '.join(words)} failed")
    return usage.ru_maxrss * 1024 / 1e6, usage.ru_utime + usage.ru_stime


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("songs", type=Path)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--minutes", type=float, default=12)
    parser.add_argument("--memory", default="1GB")
    options = parser.parse_intermixed_args(argv)
    with tempfile.TemporaryDirectory(dir=".") as work:
        write_recording(options.songs, Path(work), options.minutes)
        if "dictionary" in options.cases:
            measure(["learn", f"{work}/example.wav", f"output={work}/known.safetensors"])
        for case in options.cases:
            command, *settings = CASES[case].format(work=work).split()
            with tempfile.TemporaryDirectory(dir=work) as output:
                where = [f"{work}/long.wav", f"output={output}", f"runner.memory={options.memory}"]
                peak, seconds = measure([command, *where, *settings])
            print(f"{case:<20} {peak:6,.0f} MB {seconds:7.1f} s", flush=True)


if __name__ == "__main__":
    main()
