"""Times `tfnmf decompose` on clips in a folder and on the same clips in archives.

    python -m scripts.benchmarks.archives RECORDINGS [folder] [tar] [tar.gz] [zip] [parquet]

The fit is short, so that reading weighs as much as it can. Run it again with ten times the
--clips to see how the memory grows.
"""

import argparse
import io
import os
import tarfile
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import soundfile

from scripts.benchmarks.corpus import RATE, SETTINGS, recordings, tfnmf

KINDS = ("folder", "tar", "tar.gz", "zip", "parquet")
Files = Iterator[tuple[str, bytes]]


def cuts(source: Path, count: int) -> Files:
    """FLAC files of about a second."""
    audio, random = np.concatenate(recordings(source, RATE)), np.random.default_rng(0)
    for number in range(count):
        length = int(random.uniform(0.5, 1.5) * RATE)
        start, file = random.integers(len(audio) - length), io.BytesIO()
        soundfile.write(file, audio[start : start + length].clip(-1, 1), RATE, format="FLAC")
        yield f"{number:06}.flac", file.getvalue()


def store(path: Path, kind: str, files: Files) -> None:
    if kind == "folder":
        path.mkdir()
        for name, data in files:
            (path / name).write_bytes(data)
    elif kind == "zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, data in files:
                archive.writestr(name, data)
    elif kind == "parquet":
        import pyarrow.parquet

        rows = [{"audio": {"bytes": data, "path": name}} for name, data in files]
        pyarrow.parquet.write_table(pyarrow.Table.from_pylist(rows), path, row_group_size=100)
    else:
        with tarfile.open(path, "w:gz" if kind == "tar.gz" else "w") as shard:
            for name, data in files:
                member = tarfile.TarInfo(name)
                member.size = len(data)
                shard.addfile(member, io.BytesIO(data))


def run(clips: Path, output: Path) -> tuple[float, float, float]:
    """The command's wall time, its processor time, and its peak memory."""
    before = os.times()
    timing = tfnmf("decompose", clips, output, *SETTINGS, "fit.n_iter=10", "runner.workers=1")
    cpu = sum(os.times()[2:4]) - sum(before[2:4])
    return timing.seconds, cpu, 1000 * timing.gigabytes


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recordings", type=Path)
    parser.add_argument("kinds", nargs="*", default=KINDS, help=", ".join(KINDS))
    parser.add_argument("--clips", type=int, default=2000)
    parser.add_argument("--repeats", type=int, default=3, help="the fastest counts")
    parser.add_argument("--work", type=Path, default=Path(tempfile.gettempdir(), "tfnmf-archives"))
    options = parser.parse_args(argv)
    options.work.mkdir(parents=True, exist_ok=True)
    paths = {kind: options.work / f"clips_{options.clips}.{kind}" for kind in options.kinds}
    for kind, path in paths.items():
        if not path.exists():
            store(path, kind, cuts(options.recordings, options.clips))
    output = options.work / "out"
    rounds = [[run(path, output) for path in paths.values()] for _ in range(options.repeats)]
    best = np.min(rounds, 0)
    for kind, (wall, cpu, megabytes) in zip(paths, best, strict=True):
        print(
            f"{kind:8} {wall:5.1f} s ({wall / best[0, 0]:.2f}×), of the processor "
            f"{cpu:5.1f} s ({cpu / best[0, 1]:.2f}×), {megabytes:.0f} MB"
        )


if __name__ == "__main__":
    main()
