"""Sums over time and over frequency, of a model or a recording, a block of frames at a time."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from tfnmf.audio import AudioFile
from tfnmf.audio.blocks import stream_spectrogram
from tfnmf.engine import Fit
from tfnmf.errors import InputError
from tfnmf.models.linear import LinearModel
from tfnmf.report.display_grid import DisplayGrid

_GAINS_AT_ONCE = 2**19
# An onset reaches a clear level, or holds a faint one. Both are shares of the peak's energy.
_CLEAR, _FAINT, _HELD_SECONDS = 0.1, 0.015, 0.08


@dataclass(frozen=True)
class SpectrogramSummary:
    spectrum: Tensor  # [bins], summed over time
    level: Tensor  # [frames], in V's units
    energies: Tensor  # [frames]
    image: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))  # [rows, columns] of means
    channels: np.ndarray = field(default_factory=lambda: np.zeros(0))  # a recording's, as energies

    @classmethod
    def sum(cls, parts: Sequence["SpectrogramSummary"]) -> "SpectrogramSummary":
        """Energies add, so that the shares of any grouping come to 1."""
        columns = zip(*((part.spectrum, part.level, part.energies) for part in parts), strict=True)
        spectrum, level, energies = (torch.stack(values).sum(0) for values in columns)
        return cls(spectrum, level, energies)

    def centroid(self, grid: DisplayGrid) -> float:
        energies = self.spectrum.double().numpy() ** (2 / grid.power)
        return float(energies @ grid.frequencies / (energies.sum() or 1))

    def onset(self, grid: DisplayGrid) -> float:
        """When it first sounds. A faint blip, as another note's attack leaves, is no onset."""
        levels = (self.energies / (self.energies.max() or 1)).numpy()
        step = (grid.time.high - grid.time.low) / len(levels)
        held = min(len(levels), math.ceil(_HELD_SECONDS / step) if grid.has_units else 1)
        lasting = sliding_window_view(np.pad(levels, (0, held - 1)), held).min(1)
        frame = ((lasting >= _FAINT) | (levels >= _CLEAR)).argmax()
        return float(grid.time.low + (frame + 0.5) * step)


class _Accumulator:
    """Sums a spectrogram that arrives in blocks, which hold every `step`-th frame."""

    def __init__(self, grid: DisplayGrid, *, picture: bool, step: int = 1) -> None:
        self._grid, self._step, self._next = grid, step, 0
        self._spectrum = torch.zeros(grid.bins, dtype=torch.float64, device="cpu")
        self._level, self._energies = torch.zeros(2, grid.frames, device="cpu")
        self._columns = torch.zeros(grid.columns, grid.bins, device="cpu") if picture else None

    def add(self, piece: Tensor) -> None:
        """The next frames [bins, t]. Any past the fit's last are left out."""
        grid = self._grid
        frames = self._next + self._step * torch.arange(piece.shape[1], device="cpu")
        self._next += self._step * piece.shape[1]
        frames = frames[frames < grid.frames]
        piece = piece[:, : len(frames)].float()
        self._level[frames] = level = piece.sum(0)
        self._energies[frames] = _energies(piece, level, grid.power)
        self._spectrum += piece.sum(1)
        if self._columns is not None:
            self._columns.index_add_(0, frames // grid.stride, piece.T.contiguous())

    def summary(self) -> SpectrogramSummary:
        grid, image = self._grid, np.zeros((0, 0))
        if self._columns is not None:
            counts = torch.bincount(
                torch.arange(0, grid.frames, self._step, device="cpu") // grid.stride
            )
            image = grid.pool_bins(self._columns[: len(counts)].T) / counts.numpy()
            # A short last column may fall between two frames that were seen.
            image = np.pad(image, ((0, 0), (0, grid.columns - len(counts))), "edge")
        return SpectrogramSummary(self._spectrum, self._level, self._energies, image)


def _energies(piece: Tensor, level: Tensor, power: float) -> Tensor:
    return level if power == 2 else (piece ** (2 / power)).sum(0)


def summarize_spectrogram(
    pieces: Iterable[Tensor], grid: DisplayGrid, step: int = 1
) -> SpectrogramSummary:
    accumulator = _Accumulator(grid, picture=True, step=step)
    for piece in pieces:
        accumulator.add(piece)
    return accumulator.summary()


def summarize_model(
    fit: Fit, grid: DisplayGrid
) -> tuple[SpectrogramSummary, list[SpectrogramSummary]]:
    """The whole model's summary, and each component's."""
    model = fit.model
    if isinstance(model, LinearModel) and grid.power in (1, 2) and fit.frames:
        atoms = model.atoms({name: value[None] for name, value in fit.factors.items()})
        plain = type(model).component is LinearModel.component
        if plain and atoms.shape[1] <= fit.n_components * fit.bins:
            return _summarize_linear(fit, model, atoms.float(), grid)
    whole = _Accumulator(grid, picture=fit.frames > 0)
    accumulators = [_Accumulator(grid, picture=False) for _ in range(fit.n_components)]
    for span in grid.spans():
        total = torch.zeros(grid.bins, span.stop - span.start, device="cpu")
        for index, accumulator in enumerate(accumulators):
            piece = fit.component(index, span)
            accumulator.add(piece)
            total += piece
        whole.add(total)
    return whole.summary(), [accumulator.summary() for accumulator in accumulators]


def _summarize_linear(
    fit: Fit, model: LinearModel, atoms: Tensor, grid: DisplayGrid
) -> tuple[SpectrogramSummary, list[SpectrogramSummary]]:
    """The same for L = Aᵀ·G without forming it: a frame's level is 1ᵀAᵀg, its energy gᵀAAᵀg."""
    count, rows = fit.n_components, torch.arange(atoms.shape[1], device="cpu")[None]
    members = [model.owned(rows, index)[0] for index in range(count)]
    own = [atoms[0, member] for member in members]
    sums, grams = atoms[0].sum(1), [part @ part.T for part in own]
    levels, energies = torch.zeros(2, count, fit.frames, device="cpu")
    columns = torch.zeros(atoms.shape[1], grid.columns, device="cpu")
    width = max(16, _GAINS_AT_ONCE // atoms.shape[1])
    for first in range(0, fit.frames, width):
        span = slice(first, min(first + width, fit.frames))
        gains = fit._render(model.gains, span).float()
        columns.index_add_(
            1, torch.arange(span.start, span.stop, device="cpu") // grid.stride, gains
        )
        for index, (member, gram) in enumerate(zip(members, grams, strict=True)):
            part = gains[member]
            levels[index, span] = level = sums[member] @ part
            energies[index, span] = level if grid.power == 2 else (gram @ part * part).sum(0)
    totals = columns.sum(1)
    spectra = torch.stack([totals[member] @ a for member, a in zip(members, own, strict=True)])
    means = columns / torch.bincount(torch.arange(fit.frames, device="cpu") // grid.stride)
    image = (torch.from_numpy(grid.pool_bins(atoms[0].T)) @ means).numpy()
    whole = SpectrogramSummary(spectra.sum(0), levels.sum(0), energies.sum(0), image)
    return whole, [
        SpectrogramSummary(*parts) for parts in zip(spectra, levels, energies, strict=True)
    ]


def summarize_recording(
    file: AudioFile, fit: Fit, grid: DisplayGrid, unit: float
) -> SpectrogramSummary:
    """A file's summary, in units of `unit`. Levels use every sample. Where a column spans
    several frames, the image skips overlapping windows: it looks the same and needs fewer FFTs."""
    stft = fit.stft
    if stft is None:
        raise InputError(f"{file.path}: these factors do not say which STFT made them")
    energies, samples = torch.zeros(fit.frames, dtype=torch.float64, device="cpu"), 0
    channels = torch.zeros(file.channels, dtype=torch.float64, device="cpu")

    def metered_blocks() -> Iterator[Tensor]:
        nonlocal samples
        for block in file.blocks(stft.sample_rate):
            first, lead = divmod(samples + stft.hop // 2, stft.hop)
            samples += block.shape[1]
            tail = -(lead + block.shape[1]) % stft.hop
            hops = torch.nn.functional.pad(block, (lead, tail)).unflatten(1, (-1, stft.hop))
            sums = torch.linalg.vector_norm(hops, dim=2).double().square()
            channels.add_(sums.sum(1))
            frames = (first + torch.arange(sums.shape[1], device="cpu")).clamp_max(fit.frames - 1)
            energies.index_add_(0, frames, sums.sum(0))
            yield block

    step = max(1, min(grid.stride, round(stft.n_fft / stft.hop)))
    pieces = stream_spectrogram(metered_blocks(), replace(stft, hop=step * stft.hop))
    summary = summarize_spectrogram((piece / unit for piece in pieces), grid, step)
    if abs((frames := stft.frames(samples)) - fit.frames) > 1:
        raise InputError(f"{file.path} gives {frames} frames, but the factors have {fit.frames}")
    level = energies ** (grid.power / 2)
    return replace(summary, level=level, energies=energies, channels=channels.numpy())
