"""The little that the charts need of a component or a recording, gathered a piece at a time."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from tfnmf.audio import AudioFile
from tfnmf.audio.blocks import stream_spectrogram
from tfnmf.engine import Fit
from tfnmf.errors import InputError
from tfnmf.models.linear import LinearModel
from tfnmf.report.canvas import Canvas

_GAINS_AT_ONCE = 2**19


@dataclass(frozen=True)
class Tally:
    spectrum: Tensor  # [bins], summed over time
    level: Tensor  # [frames], in V's units
    energies: Tensor  # [frames]
    image: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))  # [rows, columns] of means
    channels: np.ndarray = field(default_factory=lambda: np.zeros(0))  # a recording's, as energies

    @classmethod
    def sum(cls, parts: Sequence["Tally"]) -> "Tally":
        """Energies add, so that the shares of any grouping come to 1."""
        columns = zip(*((part.spectrum, part.level, part.energies) for part in parts), strict=True)
        spectrum, level, energies = (torch.stack(values).sum(0) for values in columns)
        return cls(spectrum, level, energies)

    def centroid(self, canvas: Canvas) -> float:
        energies = self.spectrum.double().numpy() ** (2 / canvas.power)
        return float(energies @ canvas.frequencies / (energies.sum() or 1))

    def entry(self, canvas: Canvas) -> float:
        """When a tenth of the energy has sounded."""
        sounded = self.energies.double().cumsum(0)
        frame = int(torch.searchsorted(sounded, 0.1 * sounded[-1]))
        return float(canvas.times[frame // canvas.stride])


class _Counter:
    """Tallies a spectrogram that passes by in pieces, of which it sees every `step`-th frame."""

    def __init__(self, canvas: Canvas, *, picture: bool, step: int = 1) -> None:
        self._canvas, self._step, self._next = canvas, step, 0
        self._spectrum = torch.zeros(canvas.bins, dtype=torch.float64)
        self._level, self._energies = torch.zeros(2, canvas.frames)
        self._columns = torch.zeros(canvas.columns, canvas.bins) if picture else None

    def add(self, piece: Tensor) -> None:
        """The next frames [bins, t]. Any past the fit's last are left out."""
        canvas = self._canvas
        frames = self._next + self._step * torch.arange(piece.shape[1])
        self._next += self._step * piece.shape[1]
        frames = frames[frames < canvas.frames]
        piece = piece[:, : len(frames)].float()
        self._level[frames] = level = piece.sum(0)
        self._energies[frames] = _energies(piece, level, canvas.power)
        self._spectrum += piece.sum(1)
        if self._columns is not None:
            self._columns.index_add_(0, frames // canvas.stride, piece.T.contiguous())

    def tally(self) -> Tally:
        canvas, image = self._canvas, np.zeros((0, 0))
        if self._columns is not None:
            counts = torch.bincount(torch.arange(0, canvas.frames, self._step) // canvas.stride)
            image = canvas.rows(self._columns[: len(counts)].T) / counts.numpy()
            # A short last column may fall between two frames that were seen.
            image = np.pad(image, ((0, 0), (0, canvas.columns - len(counts))), "edge")
        return Tally(self._spectrum, self._level, self._energies, image)


def _energies(piece: Tensor, level: Tensor, power: float) -> Tensor:
    return level if power == 2 else (piece ** (2 / power)).sum(0)


def tally_spectrogram(pieces: Iterable[Tensor], canvas: Canvas, step: int = 1) -> Tally:
    counter = _Counter(canvas, picture=True, step=step)
    for piece in pieces:
        counter.add(piece)
    return counter.tally()


def tally_model(fit: Fit, canvas: Canvas) -> tuple[Tally, list[Tally]]:
    """The whole model's tally, and each component's."""
    model = fit.model
    if isinstance(model, LinearModel) and canvas.power in (1, 2) and fit.frames:
        atoms = model.atoms({name: value[None] for name, value in fit.factors.items()})
        plain = type(model).component is LinearModel.component
        if plain and atoms.shape[1] <= fit.n_components * fit.bins:
            return _tally_products(fit, model, atoms.float(), canvas)
    whole = _Counter(canvas, picture=fit.frames > 0)
    counters = [_Counter(canvas, picture=False) for _ in range(fit.n_components)]
    for span in canvas.spans():
        total = torch.zeros(canvas.bins, span.stop - span.start)
        for index, counter in enumerate(counters):
            piece = fit.component(index, span)
            counter.add(piece)
            total += piece
        whole.add(total)
    return whole.tally(), [counter.tally() for counter in counters]


def _tally_products(
    fit: Fit, model: LinearModel, atoms: Tensor, canvas: Canvas
) -> tuple[Tally, list[Tally]]:
    """The same for L = Aᵀ·G without forming it: a frame's level is 1ᵀAᵀg, its energy gᵀAAᵀg."""
    count, rows = fit.n_components, torch.arange(atoms.shape[1])[None]
    members = [model.owned(rows, index)[0] for index in range(count)]
    own = [atoms[0, member] for member in members]
    sums, grams = atoms[0].sum(1), [part @ part.T for part in own]
    levels, energies = torch.zeros(2, count, fit.frames)
    columns = torch.zeros(atoms.shape[1], canvas.columns)
    width = max(16, _GAINS_AT_ONCE // atoms.shape[1])
    for first in range(0, fit.frames, width):
        span = slice(first, min(first + width, fit.frames))
        gains = fit._render(model.gains, span).float()
        columns.index_add_(1, torch.arange(span.start, span.stop) // canvas.stride, gains)
        for index, (member, gram) in enumerate(zip(members, grams, strict=True)):
            part = gains[member]
            levels[index, span] = level = sums[member] @ part
            energies[index, span] = level if canvas.power == 2 else (gram @ part * part).sum(0)
    totals = columns.sum(1)
    spectra = torch.stack([totals[member] @ a for member, a in zip(members, own, strict=True)])
    means = columns / torch.bincount(torch.arange(fit.frames) // canvas.stride)
    image = (torch.from_numpy(canvas.rows(atoms[0].T)) @ means).numpy()
    whole = Tally(spectra.sum(0), levels.sum(0), energies.sum(0), image)
    return whole, [Tally(*parts) for parts in zip(spectra, levels, energies, strict=True)]


def tally_recording(file: AudioFile, fit: Fit, canvas: Canvas, unit: float) -> Tally:
    """Levels come from every sample. Where a column spans several frames, the picture comes from
    windows that do not overlap, which look the same for a fraction of the transforms."""
    stft = fit.stft
    assert stft
    energies, samples = torch.zeros(fit.frames, dtype=torch.float64), 0
    channels = torch.zeros(file.channels, dtype=torch.float64)

    def measured() -> Iterator[Tensor]:
        nonlocal samples
        for block in file.blocks(stft.sample_rate):
            first, lead = divmod(samples + stft.hop // 2, stft.hop)
            samples += block.shape[1]
            tail = -(lead + block.shape[1]) % stft.hop
            hops = torch.nn.functional.pad(block, (lead, tail)).unflatten(1, (-1, stft.hop))
            sums = torch.linalg.vector_norm(hops, dim=2).double().square()
            channels.add_(sums.sum(1))
            frames = (first + torch.arange(sums.shape[1])).clamp_max(fit.frames - 1)
            energies.index_add_(0, frames, sums.sum(0))
            yield block

    step = max(1, min(canvas.stride, round(stft.n_fft / stft.hop)))
    pieces = stream_spectrogram(measured(), replace(stft, hop=step * stft.hop))
    tally = tally_spectrogram((piece / unit for piece in pieces), canvas, step)
    if abs((frames := stft.frames(samples)) - fit.frames) > 1:
        raise InputError(f"{file.path} gives {frames} frames, but the factors have {fit.frames}")
    level = energies ** (canvas.power / 2)
    return replace(tally, level=level, energies=energies, channels=channels.numpy())
