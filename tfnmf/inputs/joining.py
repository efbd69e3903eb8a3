"""Several files as the channels of one recording, as microphone arrays are often kept."""

import numbers
import re
from collections.abc import Iterable, Iterator, Sequence

import torch
from torch import Tensor

from tfnmf.audio import AudioFile
from tfnmf.audio.formats import named_like_audio
from tfnmf.errors import InputError

MOST_JOINED = 256
HOW_TO_JOIN = "add join=true if they are the channels of one recording"
_SEPARATORS = re.compile(r"""(["'\]]*[;|,+\s]+["']?)""")
# Codecs pad a file by less than this.
_SAME_LENGTH_SECONDS = 0.15


def channel_list(channels: int | Iterable[int] | None) -> list[int] | None:
    """The user's `channels=`, checked."""
    if channels is None:
        return None
    listed = list(channels) if isinstance(channels, Iterable) else [channels]
    whole = all(isinstance(x, numbers.Integral) and not isinstance(x, bool) for x in listed)
    if not (listed and whole and min(listed) >= 0 and len(set(listed)) == len(listed)):
        raise InputError(
            f"channels must list different numbers, counted from 0, as in [0,3], not {channels!r}"
        )
    return list(map(int, listed))


def split_files(cell: str) -> list[str]:
    """The audio files in a cell such as `a.wav b.wav` or `['a.wav', 'b.wav']`; or else the cell."""
    text = cell.strip()
    text = text[1:-1] if text[:1] + text[-1:] == "[]" else text
    files, current = [], ""
    for number, piece in enumerate(_SEPARATORS.split(text.strip("\"' "))):
        if number % 2 and named_like_audio(current):
            files.append(current)
            current = ""
        else:
            current += piece
    return [*files, current] if files and named_like_audio(current) else [cell]


def natural_order(name: str) -> list[str | int]:
    """Puts CH2 before CH10."""
    return [int(x) if n % 2 else x for n, x in enumerate(re.split(r"(\d+)", name))]


class JoinedFile(AudioFile):
    """The files' channels side by side, at their highest rate. Silence follows a shorter file.

    `channels` picks among all of them. A file with none of those is not decoded.
    """

    def __init__(self, files: Sequence[AudioFile], name: str, channels: Sequence[int] = ()) -> None:
        every = [(file, number) for file in files for number in range(file.channels)]
        if channels and max(channels) >= len(every):
            raise InputError(
                f"{name}: has {len(every)} channels, counted from 0, so not {list(channels)}"
            )
        self._picked = [every[number] for number in channels] or every
        self._files = list(dict.fromkeys(file for file, _ in self._picked))
        self._notes: list[str] = []
        self.path, self.channels, self.streams = name, len(self._picked), 1
        self.sample_rate = max(file.sample_rate for file in self._files)
        self._count_samples()

    def _count_samples(self) -> None:
        self.samples = round(max(map(_seconds, self._files)) * self.sample_rate)

    def stop_after(self, seconds: float) -> None:
        for file in self._files:
            file.stop_after(seconds)
        self._count_samples()

    @property
    def warning(self) -> str | None:
        notes, shortest = list(self._notes), min(self._files, key=_seconds)
        if (missing := self.samples / self.sample_rate - _seconds(shortest)) > _SAME_LENGTH_SECONDS:
            notes.append(
                f"joins files of different lengths: {shortest.path} ends {missing:.2f} s early, "
                "and is silent from there"
            )
        if any(file.sample_rate != self.sample_rate for file in self._files):
            notes.append(f"joins files of different rates: using {self.sample_rate} Hz for all")
        notes += [f"has a damaged or unusual file: {x.warning}" for x in self._files if x.warning]
        return "\n".join(f"{self.path} {note}" for note in notes) or None

    def warn(self, note: str) -> None:
        self._notes.append(note)

    def tags(self) -> dict[str, str]:
        return self._files[0].tags()

    def blocks(self, sample_rate: int | None = None) -> Iterator[Tensor]:
        running = {file: file.blocks(sample_rate or self.sample_rate) for file in self._files}
        held = {file: torch.zeros(file.channels, 0, device="cpu") for file in self._files}
        while True:
            for file in list(running):
                while file in running and not held[file].shape[-1]:
                    if (block := next(running[file], None)) is None:
                        del running[file]
                    else:
                        held[file] = block
            if not running:
                return
            count = min(held[file].shape[-1] for file in running)
            silence = held[next(iter(running))].new_zeros(count)
            yield torch.stack(
                [held[x][number, :count] if x in running else silence for x, number in self._picked]
            )
            held = {file: block[:, count:] for file, block in held.items()}


def _seconds(file: AudioFile) -> float:
    return file.samples / file.sample_rate
