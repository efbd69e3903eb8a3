"""How a list of a million rows starts, and what it costs the driver. It needs symbolic links.

    python -m scripts.benchmarks.rows [--rows 1000000] [start] [shard] [whole]

start  until the first factor file, for each kind of list, beside a list of ten rows
shard  one shard of a thousand rows, from start to end, and the same again
whole  a run over all rows, of which one in a thousand is fitted and the others count as finished;
       then FactorDataset on its index

Times are the processor's, with one worker, so all of the work is in the driver's process.
Memory is that process's peak. The rows name a thousand clips of a second, by many paths.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

PARTS = ("start", "shard", "whole")
CLIPS = 1000
# Each kind's header, and its row for a path and a number.
LISTS: dict[str, tuple[str, Callable[[str, int], str]]] = {
    "paths.txt": ("", lambda path, n: path),
    "table.csv": ("path,speaker,snr,text", lambda path, n: f'{path},s{n % 977},-{n % 13},"a, {n}"'),
    "nemo.jsonl": (
        "",
        lambda path, n: json.dumps({"audio_filepath": path, "duration": 1.0, "text": f"row {n}"}),
    ),
    "segments.csv": ("path,offset,duration", lambda path, n: f"{path},{n % 499 / 1000},0.5"),
}


def write_lists(work: Path, counts: Sequence[int]) -> None:
    (work / "clips/0").mkdir(parents=True)
    random = np.random.default_rng(0)
    for number in range(min(CLIPS, max(counts))):
        soundfile.write(work / f"clips/0/{number:03}.flac", random.normal(0, 0.1, 16000), 16000)
    for folder in range(1, -(-max(counts) // CLIPS)):
        (work / f"clips/{folder}").symlink_to("0")
    for count in counts:
        for name, (header, row) in LISTS.items():
            with open(work / f"{count}-{name}", "w") as file:
                print(header, file=file)
                for n in range(count):
                    print(row(f"clips/{n // CLIPS}/{n % CLIPS:03}.flac", n), file=file)


def measure(words: Sequence[object], until_in: Path | None = None) -> tuple[float, float]:
    """A Python's seconds and gigabytes, to its end or until a factor file is in that folder."""
    process = subprocess.Popen([sys.executable, *map(str, words)])
    while until_in and not any(until_in.rglob("*.safetensors")):
        if ended := os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT):
            raise subprocess.SubprocessError(f"the run ended with {ended.si_status}")
        time.sleep(0.05)
    if until_in:
        os.kill(process.pid, 9)
    _, process.returncode, usage = os.wait4(process.pid, 0)
    if process.returncode and not until_in:
        raise subprocess.SubprocessError(f"the run ended with {process.returncode}")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e9


def command(listed: Path, *words: str) -> list[str]:
    output = listed.with_name("out")
    return ["decompose", str(listed), f"output={output}", "runner.workers=1", "quiet=true", *words]


def start(work: Path, rows: int) -> None:
    for name in LISTS:
        found = []
        for count in (10, rows):
            shutil.rmtree(work / "out", ignore_errors=True)
            words = command(work / f"{count}-{name}")
            found.append(measure(["-m", "tfnmf", *words], work / "out"))
        (few, _), (many, memory) = found
        print(f"{name}: {few:.1f} s for 10 rows, {many:.1f} s ({many / few:.1f}×), {memory:.2f} GB")


def shard(work: Path, rows: int) -> None:
    words = command(work / f"{rows}-paths.txt", f"shard=0/{max(1, rows // 1000)}")
    for name in ("a shard", "the same again"):
        print("{}: {:.1f} s, {:.2f} GB".format(name, *measure(["-m", "tfnmf", *words])))


def whole(work: Path, rows: int) -> None:
    from tfnmf.nn import FactorDataset

    program = f"import sys, {__spec__.name} as rows; rows.run_mostly_finished(sys.argv[1:])"
    found = measure(["-c", program, *command(work / f"{rows}-table.csv")])
    print("all rows: {:.1f} s, {:.2f} GB".format(*found))
    began = time.process_time()
    count = len(FactorDataset(work / "out"))
    print(f"FactorDataset of {count:,} rows: {time.process_time() - began:.1f} s")


def run_mostly_finished(words: list[str]) -> None:
    from tfnmf.cli import main
    from tfnmf.corpus import Row
    from tfnmf.corpus.jobs.decompose import Decompose

    random = np.random.default_rng(0)

    def look_up(_: Decompose, source: Any) -> tuple[Any, Row | None]:
        cost, seconds, fit_seconds = random.random(3).tolist()
        info = {"cost": cost, "seconds": round(seconds, 6), "sample_rate": 16000, "channels": 1}
        info |= {"frames": int(999 * seconds), "parameters": int(9999 * seconds), "iterations": 20}
        row = Row.from_info(source, info, round(fit_seconds, 6))
        return source, None if source.name.endswith("/000.flac") else row

    Decompose.look_up = look_up  # type: ignore[method-assign, assignment]
    sys.exit(main(words))


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", default=PARTS)
    parser.add_argument("--rows", type=int, default=10**6)
    options = parser.parse_args(argv)
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()}; choose from {', '.join(PARTS)}")
    with tempfile.TemporaryDirectory() as scratch:
        write_lists(Path(scratch), (10, options.rows))
        for part in (start, shard, whole):
            if part.__name__ in options.parts:
                shutil.rmtree(Path(scratch, "out"), ignore_errors=True)
                part(Path(scratch), options.rows)


if __name__ == "__main__":
    main()
