"""An STFT and its inverse for audio that is pushed in as it comes, a frame at a time."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from tfnmf.audio.constants import constant
from tfnmf.audio.resynthesis import _synthesis_window
from tfnmf.audio.stft import STFT


class LiveFilter:
    """Masks each frame as soon as its last sample has come, and overlap-adds the stems.

    It holds back fewer than `n_fft` samples, in float32 on the CPU.

    Args:
        masks_of: from a frame's spectrum [channels, bins], the stems' masks [stems, bins].
    """

    def __init__(
        self, stft: STFT, channels: int, stems: int, masks_of: Callable[[Tensor], Tensor]
    ) -> None:
        self.channels, self._stft, self._masks_of = channels, stft, masks_of
        self._overlap = torch.zeros(stems, channels, stft.n_fft, dtype=torch.float32, device="cpu")
        # Silence before the start gives the first samples as many windows as any others.
        self._lead_in = stft.n_fft - stft.hop
        self._pending = self._overlap.new_zeros(channels, self._lead_in)

    def push(self, block: Tensor) -> Tensor:
        """[channels, n] → the stems' samples that are now complete, [stems, channels, m]."""
        n_fft, hop = self._stft.n_fft, self._stft.hop
        audio = torch.cat([self._pending, block], -1)
        count = max(0, (audio.shape[-1] - n_fft) // hop + 1)
        ready = audio.new_empty(len(self._overlap), self.channels, count * hop)
        window = constant(audio, _synthesis_window, self._stft)
        for first in range(0, count * hop, hop):
            spectrum = self._stft._spectra(audio[:, first : first + n_fft])[:, 0]
            frames = torch.fft.irfft(self._masks_of(spectrum)[:, None] * spectrum, n_fft)
            total = torch.addcmul(self._overlap, frames, window)
            ready[..., first : first + hop] = total[..., :hop]
            self._overlap = pad(total[..., hop:], (0, hop))
        self._pending = audio[:, count * hop :].clone()
        skipped, self._lead_in = self._lead_in, max(0, self._lead_in - count * hop)
        return ready[..., skipped:]

    def flush(self) -> Tensor:
        """The samples that are held back. The filter cannot be used afterwards."""
        owed = self._pending.shape[-1] - self._lead_in
        return self.push(self._pending.new_zeros(self.channels, self._stft.n_fft))[..., :owed]
