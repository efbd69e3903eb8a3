"""The two spectrograms that are transcribed: fine bands for notes, and coarse ones for drums."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from tfnmf.audio import STFT
from tfnmf.audio.blocks import Audio, stream_spectrogram
from tfnmf.audio.constants import constant

_TUNING_HZ = 200, 2030  # Lower partials are too coarsely resolved, and higher ones stretched.


@dataclass(frozen=True)
class Bands:
    """Triangular bands over an STFT. Each reaches to its neighbours' centres.

    edges: the centres in Hz, with one more at each end.
    """

    stft: STFT
    edges: tuple[float, ...]

    @cached_property
    def hz(self) -> np.ndarray:
        return np.array(self.edges[1:-1])

    @property
    def rate(self) -> int:
        assert self.stft.sample_rate
        return self.stft.sample_rate

    @property
    def hop_seconds(self) -> float:
        return self.stft.hop / self.rate

    @property
    def bin_hz(self) -> np.ndarray:
        return np.fft.rfftfreq(self.stft.n_fft, 1 / self.rate)

    def filterbank(self) -> np.ndarray:
        """[bands, bins]. No side is narrower than a bin, so no band is empty."""
        offsets = self.bin_hz - self.hz[:, None]
        sides = np.maximum(np.diff(self.edges), self.bin_hz[1])[:, None]
        return np.maximum(0, 1 - np.maximum(-offsets / sides[:-1], offsets / sides[1:]))

    def stream(self, audio: Audio, device: torch.device) -> Iterator[tuple[Tensor, Tensor]]:
        """Pieces of magnitudes [bands, frames], each with its frames' `tuning_votes`."""
        for spectrum in stream_spectrogram(audio, self.stft, device):
            spectrum = spectrum.float()
            bank = constant(spectrum, self.filterbank)
            # A mean of roots favours a drum's noise over another instrument's partials.
            pooled = (bank @ spectrum / (widths := bank.sum(1, keepdim=True))).pow_(
                1 / self.stft.power
            )
            yield pooled * widths.sqrt(), self._tuning_votes(spectrum)

    def _tuning_votes(self, spectrum: Tensor) -> Tensor:
        """Σ magnitude·(cos, sin)(2π·semitones from 440 Hz) over each frame's peaks, [2, frames]."""
        if self.stft.power != 2:
            return spectrum.new_zeros(2, spectrum.shape[1])
        spacing = self.rate / self.stft.n_fft
        low, high = (round(hz / spacing) for hz in _TUNING_HZ)
        logs = spectrum[low - 1 : high + 1].clamp_min(1e-30).log()
        below, here, above = logs[:-2], logs[1:-1], logs[2:]
        weights = spectrum[low:high].sqrt() * ((here > below) & (here > above))
        vertex = (0.5 * (above - below) / (2 * here - below - above).clamp_min(1e-6)).clamp(-1, 1)
        bins = torch.arange(low, high, device=spectrum.device)[:, None] + vertex
        angles = 24 * torch.pi * (bins * spacing / 440).log2()
        return torch.stack([(weights * angles.cos()).sum(0), (weights * angles.sin()).sum(0)])


def _note_edges() -> tuple[float, ...]:
    """The STFT's own bins, until a fifth of a semitone is wider."""
    spacing = 16000 / 2048
    edges = [2 * spacing]
    while edges[-1] < 7600:
        edges.append(max(edges[-1] + spacing, edges[-1] * 2 ** (1 / 60)))
    return tuple(edges)


NOTE_BANDS = Bands(STFT(2048, 320, power=2, sample_rate=16000), _note_edges())
DRUM_BANDS = Bands(
    STFT(1024, 320, power=0.5, sample_rate=32000),
    tuple((np.geomspace(110, 15600, 42) - 100).tolist()),
)
