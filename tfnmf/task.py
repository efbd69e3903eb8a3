"""What a job needs to know of the work that it fits recordings for."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from tfnmf.audio import STFT, AudioFile, spectrogram
from tfnmf.audio.blocks import Audio, resampled
from tfnmf.engine import Fit, Model


@dataclass(frozen=True)
class Recording:
    """Audio that can be read more than once, whole or in blocks [channels, n].

    audio: gives it afresh at a sample rate, or for None at its own.
    device: where it is to be analysed, wherever its blocks are.
    """

    audio: Callable[[int | None], Audio]
    sample_rate: int
    channels: int
    samples: int
    device: torch.device

    @classmethod
    def of(cls, audio: Tensor, sample_rate: int, device: torch.device | None = None) -> "Recording":
        channels, samples = audio.shape
        read = partial(resampled, audio, sample_rate)
        return cls(read, sample_rate, channels, samples, device or audio.device)

    @classmethod
    def of_file(cls, file: AudioFile, device: torch.device) -> "Recording":
        return cls(file.blocks, file.sample_rate, file.channels, file.samples, device)


@dataclass(frozen=True)
class Defaults:
    """What suits a task, where the user set nothing.

    components: NMF's rank. Another model divides it by its preset's `rank_divisor`.
    settings: of the model named here. stft: any of the `stft.` settings. options: of the fit.
    """

    model: str = "nmf"
    components: int | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    stft: Mapping[str, Any] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Analysis:
    """What is fitted, V [..., F, T], and whatever else the task found in the recording.

    Only analyses without findings can share a batch.
    """

    V: Tensor
    findings: Any = None


class Task:
    """The defaults, memory, analysis and start of a fit. This base fits a plain spectrogram.

    A task holds nothing of any one recording, and is pickled for the workers.
    """

    batched: ClassVar = True  # whether recordings can share a call of the fit
    spills: ClassVar = True  # whether all that grows with the length is held in whole tensors

    def defaults(self) -> Defaults:
        return Defaults()

    def sized(self, model: Model) -> Model:
        """The model at the size that will be fitted, which decides the memory."""
        return model

    def planes(self, channels: int) -> int:
        """How many real spectrograms `analyse` makes of so many channels. Raises to refuse them."""
        return 1

    def analyse(self, recording: Recording, stft: STFT) -> Analysis:
        assert stft.sample_rate
        samples = recording.samples * stft.sample_rate // recording.sample_rate
        audio = recording.audio(stft.sample_rate)
        return Analysis(spectrogram(audio, stft, samples=samples + 1, device=recording.device))

    def start(self, model: Model, stft: STFT, analysis: Analysis) -> tuple[Model, dict[str, Any]]:
        """The model to fit to one recording or a batch, and keywords of its `fit`, as `init`."""
        return model, {}

    def fit(self, model: Model, stft: STFT, analysis: Analysis, **options: Any) -> Fit:
        """`options` are keywords of `Model.fit`."""
        model, given = self.start(model, stft, analysis)
        return model.fit(analysis.V, **{"stft": stft, **options, **given})
