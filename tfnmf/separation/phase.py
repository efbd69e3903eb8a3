"""Multiple input spectrogram inversion (MISI): new phases for stems that still sum to the input."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from tfnmf.audio import STFT
from tfnmf.audio.blocks import Audio, as_blocks
from tfnmf.audio.logfrequency import spreading
from tfnmf.audio.resynthesis import _fit_bins, _masks, _parts_at

MAX_ITERATIONS = 200

_FRAMES_AT_ONCE = 512


def misi(mixture: Tensor, magnitudes: Tensor, stft: STFT, n_iter: int) -> Tensor:
    """Stems [K, C, n] that sum to the mixture [C, n], with STFTs near `magnitudes` [K, C, F, T].

    From the mixture's phase, repeat: y_k = istft(magnitude_k·phase_k); share the error
    mixture − Σ y among the stems; take the phases of their STFTs. A bin's error goes to the
    stems by their power there, so a silent stem stays silent.
    """
    window = torch.from_numpy(stft._taper()).to(mixture)

    def inverse(spectra: Tensor) -> Tensor:
        flat = spectra.flatten(0, 1)
        audio = torch.istft(flat, stft.n_fft, stft.hop, window=window, length=mixture.shape[-1])
        return audio.unflatten(0, spectra.shape[:2])

    observed, weights = stft.complex(mixture), _masks(magnitudes, 2)
    spectra = magnitudes * observed.sgn()
    for _ in range(n_iter):
        spectra = stft.complex(inverse(spectra))
        spectra = magnitudes * (spectra + weights * (observed - spectra.sum(0))).sgn()
    return inverse(spectra + weights * (observed - spectra.sum(0)))


def stream_misi(
    audio: Audio,
    parts: Callable[[slice], Tensor],
    frames: int,
    stft: STFT,
    *,
    sample_rate: int | None = None,
    exponent: float = 1.0,
    n_iter: int,
) -> Iterator[Tensor]:
    """As `stream_stems`, with the phases estimated anew.

    A stem's magnitude is |X|·C^exponent / sqrt(Σ C^(2·exponent)): unrelated sources add in power.
    """
    ratio = sample_rate / stft.sample_rate if sample_rate and stft.sample_rate else 1.0
    native = replace(
        stft, n_fft=max(2, round(stft.n_fft * ratio)), hop=max(1, round(stft.hop * ratio))
    )
    native.check_invertible()
    to_linear = torch.from_numpy(spreading(stft._filterbank())) if stft.bins_per_octave else None
    # An iteration reaches one window further, so these margins make the pieces join exactly.
    margin = (n_iter + 1) * -(-native.n_fft // native.hop)
    step = max(_FRAMES_AT_ONCE, 2 * margin)
    pieces = _overlapping(as_blocks(audio), step * native.hop, margin * native.hop)
    for index, (piece, kept) in enumerate(pieces):
        observed = native.complex(piece).abs()
        times = torch.arange(observed.shape[-1]).double() + (index * step - margin)
        nearest = (times * (native.hop / ratio / stft.hop)).round().long().clamp(0, frames - 1)
        shares = _parts_at(parts, nearest, stft).to(observed)
        if to_linear is not None:
            shares = shares @ to_linear.to(shares).T
        gains = _masks(_fit_bins(shares, observed.shape[-2], extend=True), 2 * exponent).sqrt()
        yield misi(piece, gains.mT[:, None] * observed, native, n_iter)[..., kept]


def _overlapping(
    blocks: Iterable[Tensor], step: int, margin: int
) -> Iterator[tuple[Tensor, slice]]:
    """Pieces of `step` samples with a margin at each side, and where the samples lie in them."""
    pending: Tensor | None = None
    for block in blocks:
        pending = torch.cat(
            [block.new_zeros(len(block), margin) if pending is None else pending, block], -1
        )
        while pending.shape[-1] >= step + 2 * margin:
            yield pending[:, : step + 2 * margin], slice(margin, margin + step)
            pending = pending[:, step:]
    while pending is not None and (left := min(step, pending.shape[-1] - margin)) > 0:
        padded = torch.nn.functional.pad(pending, (0, margin))
        yield padded[:, : left + 2 * margin], slice(margin, margin + left)
        pending = pending[:, step:]
