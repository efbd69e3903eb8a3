"""Multiple input spectrogram inversion (MISI): new phases for stems that still sum to the input."""

from collections.abc import Callable, Iterable, Iterator

import torch
from torch import Tensor

from tfnmf.audio import STFT
from tfnmf.audio.blocks import Audio, OwnRate, as_blocks
from tfnmf.audio.constants import constant, uploaded
from tfnmf.audio.resynthesis import _fit_bins, _masks, _parts_at

_FRAMES_AT_ONCE = 512


def misi(mixture: Tensor, magnitudes: Tensor, stft: STFT, n_iter: int) -> Tensor:
    """Stems [K, C, n] that sum to the mixture [C, n], with STFTs near `magnitudes` [K, C, F, T].

    From the mixture's phase, repeat: y_k = istft(magnitude_k·phase_k); share the error
    mixture − Σ y among the stems; take the phases of their STFTs. A bin's error goes to the
    stems by their power there, so a silent stem stays silent.
    """
    window = constant(mixture, STFT._taper, stft)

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
    device: torch.device | None = None,
) -> Iterator[Tensor]:
    """As `stream_stems`, with the phases estimated anew.

    A stem's magnitude is |X|·C^exponent / sqrt(Σ C^(2·exponent)): unrelated sources add in power.
    """
    own = OwnRate(stft, frames, sample_rate)
    native = own.stft
    native.check_invertible()
    # An iteration reaches one window further, so these margins make the pieces join exactly.
    margin = (n_iter + 1) * -(-native.n_fft // native.hop)
    step = max(_FRAMES_AT_ONCE, 2 * margin)
    pieces = _overlapping(as_blocks(audio), step * native.hop, margin * native.hop)
    for index, (piece, kept) in enumerate(pieces):
        piece = uploaded(piece, device or piece.device)
        observed = native.complex(piece).abs()
        nearest = own.nearest(index * step - margin, observed.shape[-1])
        shares = _parts_at(parts, nearest, stft).to(observed)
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
