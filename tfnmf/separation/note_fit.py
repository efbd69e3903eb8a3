"""How loud each note of a score is in each frame, and roughly how it sounds.

    L[f,t] = Σ_voice Σ_shift templates[voice,shift,f]·activations[voice,shift,t]

A template is a harmonic comb with a level for each partial, or for a drum any spectrum. Left to
itself, such a fit lets one instrument take the partials that it shares with another. So each
Kullback-Leibler step is followed by a blend with what the instrument's other notes do:

    template   → comb[shift,f] · filter[instrument,f] · gain[voice]
    activation → envelope[instrument, time since the note's start or end] · gain[note]
"""

from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor

from tfnmf.audio import STFT
from tfnmf.engine.loop import iterate
from tfnmf.engine.rule import Factors, Rule
from tfnmf.engine.tiles import Tiles
from tfnmf.separation.voices import STAGES, Cells, Voice

SHIFTS = (0.0, -0.25, 0.25)
"""Semitones. A voice has a component for each, to follow vibrato and intonation."""

_STEPS = 25
_BLOCK = 128  # frames, of which only the voices that sound there are computed
_RESOLVED_HZ, _POOLED_HZ = 5500, 200  # Above the first, bins are summed in bands of the second.
_SLOPE = 1.2  # Harmonic n starts at n^−slope.
_LOBE, _SPREAD = 0.9, 0.004  # A partial's deviation: in bins, and as a share of its frequency.
_NOISE = 0.003  # between the partials
_SEMITONES, _FILTER_WIDTH = 128, 3  # of the filters, from 20 Hz
_FILTER, _ENVELOPE = 0.2, 0.3  # their weights in each blend
_HEAD_START = 30  # of the free components, or the notes would take what is not theirs
_TINY = 1e-12


def fit_notes(
    voices: Sequence[Voice],
    V: Tensor,
    stft: STFT,
    tuning: float = 0.0,
    free: int = 0,
    seed: int = 0,
    head_start: float = _HEAD_START,
) -> tuple[Tensor, Tensor]:
    """Templates [F, K + free] and activations [K + free, T] of V [F, T], for K = voices × SHIFTS.

    tuning: in semitones. free: components for what the score leaves out, which start from `seed`,
    and together `head_start` times as loud as a note's component.
    """
    assert stft.sample_rate
    hz, resolution = stft.frequencies().float().to(V.device), stft.sample_rate / stft.n_fft
    band = torch.where(hz < _RESOLVED_HZ, hz, _RESOLVED_HZ + hz // _POOLED_HZ * _POOLED_HZ)
    _, band, widths = band.unique(return_inverse=True, return_counts=True)
    pieces = (piece ** (1 / stft.power) for piece in V.split(_BLOCK, 1))
    blocks = [_sums(band, piece.T, len(widths)).T for piece in pieces]
    level = torch.stack([block.double().sum() for block in blocks]).sum() / V.numel()
    level = level.where(level > 0, 1)
    data = Tiles(
        values=[(block / level).float()[None] + _TINY for block in blocks],
        masks=[None] * len(blocks),
        lanes=1,
        lengths=torch.full((1,), V.shape[1], device=V.device),
        valid=hz.new_ones(1, 1, V.shape[1]),
        scale=level[None],
        beta=1.0,
        longest=V.shape[1],
        ragged=False,
    )
    del blocks

    cells = Cells.of(voices, V.shape[1], stft.hop / stft.sample_rate, 0.5 / resolution)
    cells = Cells(*(values.to(V.device) for values in vars(cells).values()))
    names = {name: i for i, name in enumerate(dict.fromkeys(x.instrument for x in voices))}
    instrument = torch.tensor([names[voice.instrument] for voice in voices], device=V.device)
    centres = _sums(band, hz, len(widths)) / widths
    timbres = _Timbres(voices, instrument, centres, widths, resolution, tuning)
    model = _NoteModel(cells, timbres, _Envelopes(cells, instrument), len(data.values))
    factors, rule = model.start(data, free, seed, head_start), Rule(data.beta, fast=True)
    factors, _ = iterate(model, data, factors, rule, range(_STEPS), reshape=model.blend)
    W, H = model.templates_and_activations(factors)
    templates = (W / widths)[:, band].T.to(V.dtype)
    norms = templates.norm(dim=0).clamp_min(_TINY)
    activations = H.to(V.dtype) * (level * norms[:, None])
    return (templates / norms) ** stft.power, activations**stft.power


class _NoteModel:
    """The steps for one recording. Its factors have no axis of items.

    templates [voices, shifts, F] and free_templates [free, F] each sum to 1 over the bins.
    gains [cells, shifts] hold only the frames in which a note may sound; free_gains are [free, T].
    """

    extrapolated: ClassVar[tuple[str, ...]] = ()

    def __init__(
        self, cells: Cells, timbres: "_Timbres", envelopes: "_Envelopes", blocks: int
    ) -> None:
        self._cells, self._timbres, self._envelopes = cells, timbres, envelopes
        self._counts = (cells.frame // _BLOCK).bincount(minlength=blocks).tolist()
        # For each block: the voices that sound in it, and each cell's row and column there.
        self._indices = [
            (*voice.unique(return_inverse=True), frame % _BLOCK)
            for voice, frame in zip(
                cells.voice.split(self._counts), cells.frame.split(self._counts), strict=True
            )
        ]

    def start(self, data: Tiles, free: int, seed: int, head_start: float) -> Factors:
        cells, totals = self._cells, torch.cat([tile[0].sum(0) for tile in data.values])
        share = totals / (_sums(cells.frame, cells.gate, len(totals)) + 1) / len(SHIFTS)
        spectrum = sum((tile[0].sum(1) for tile in data.values), totals.new_zeros(()))
        generator = torch.Generator("cpu").manual_seed(seed % 2**64)
        noise = torch.rand(free, len(spectrum), generator=generator, device="cpu").to(totals)
        return {
            "templates": self._timbres.combs,
            "gains": (cells.gate * share.mean())[:, None].repeat(1, len(SHIFTS)),
            "free_templates": _unit((noise + 0.5) * spectrum),
            "free_gains": (head_start * share / max(free, 1)).repeat(free, 1),
            "_filters": self._timbres.flat_filters,
            "_envelopes": self._envelopes.flat_curves,
        }

    def step(self, factors: Factors, data: Tiles, rule: Rule) -> Factors:
        """H ← H·(W·N) and W ← W·(H·Nᵀ), for N = V/L. `blend` then normalizes W."""
        W, W_free = factors["templates"], factors["free_templates"]
        gains, free_gains = factors["gains"].clone(), factors["free_gains"].clone()
        numerator, free_numerator = torch.zeros_like(W), torch.zeros_like(W_free)
        for (V,), (sounding, row, column), own, others in zip(
            data.values,
            self._indices,
            gains.split(self._counts),
            free_gains.split(_BLOCK, 1),
            strict=True,
        ):
            shape = len(sounding), len(SHIFTS)
            H = V.new_zeros(len(sounding), V.shape[1], len(SHIFTS))
            H = torch.cat([H.index_put_((row, column), own, True).mT.flatten(0, 1), others])
            atoms, scored = torch.cat([W[sounding].flatten(0, 1), W_free]), len(H) - len(others)
            N = V / (atoms.T @ H + _TINY)
            for_gains, for_atoms = atoms @ N, H @ N.T
            own *= for_gains[:scored].unflatten(0, shape)[row, :, column]
            others *= for_gains[scored:]
            numerator[sounding] += for_atoms[:scored].unflatten(0, shape)
            free_numerator += for_atoms[scored:]
        return factors | {
            "templates": W * numerator,
            "gains": gains,
            "free_templates": W_free * free_numerator,
            "free_gains": free_gains,
        }

    def blend(self, factors: Factors) -> Factors:
        templates, filters = self._timbres.blend(factors["templates"], factors["_filters"])
        gains, curves = self._envelopes.blend(factors["gains"], factors["_envelopes"])
        return factors | {
            "templates": templates,
            "gains": gains.clamp_min(_TINY),
            "free_templates": _unit(factors["free_templates"] + _TINY),
            "_filters": filters,
            "_envelopes": curves,
        }

    def templates_and_activations(self, factors: Factors) -> tuple[Tensor, Tensor]:
        """[K + free, F] and [K + free, T]."""
        W, H_free = factors["templates"], factors["free_gains"]
        H = W.new_zeros(len(W), H_free.shape[1], len(SHIFTS))
        H.index_put_((self._cells.voice, self._cells.frame), factors["gains"], True)
        templates = torch.cat([W.flatten(0, 1), factors["free_templates"]])
        return templates, torch.cat([H.mT.flatten(0, 1), H_free])


class _Timbres:
    """Templates [voices, shifts, F], and the filter that an instrument's voices share."""

    def __init__(
        self,
        voices: Sequence[Voice],
        instrument: Tensor,
        hz: Tensor,
        widths: Tensor,
        resolution: float,
        tuning: float,
    ) -> None:
        fundamental = hz.new_tensor([[voice.notes[0].hz] for voice in voices]) * 2 ** (tuning / 12)
        harmonic = (hz / fundamental).round().clamp_min(1)
        partials = (harmonic * fundamental)[:, None] * 2 ** (hz.new_tensor(SHIFTS)[:, None] / 12)
        spacing = torch.diff(hz, prepend=hz[:1]).clamp_min(resolution)
        deviation = torch.hypot(_LOBE * spacing, _SPREAD * hz)
        peaks = (-0.5 * ((hz - partials) / deviation) ** 2).clamp_min(-30).exp()
        height = _LOBE * resolution / deviation.minimum(0.4 * fundamental[:, None])
        combs = (peaks * height + _NOISE) / harmonic[:, None] ** _SLOPE
        # A drum's components start dull, bright and in between.
        tilts = (1 + hz / 100) ** -torch.arange(len(SHIFTS), device=hz.device)[:, None]
        self._drum = torch.tensor([[[voice.drum]] for voice in voices], device=hz.device)
        self.combs = _unit(tilts.where(self._drum, combs) * widths)
        self._harmonic, self._harmonics = harmonic.long(), int(harmonic.max()) + 1
        semitone = (12 * (harmonic * fundamental / 20).log2()).round().clamp(0, _SEMITONES - 1)
        self._band = semitone.long() + _SEMITONES * instrument[:, None]
        self.flat_filters = hz.new_ones((int(instrument.max()) + 1) * _SEMITONES)

    def blend(self, taken: Tensor, filters: Tensor) -> tuple[Tensor, Tensor]:
        """New templates and filters. taken: how much of each bin a template accounts for."""
        found, expected = taken.sum(1), (self.combs * taken.sum(2, True)).sum(1)
        partials = _ratio(*(_sums(self._harmonic, x, self._harmonics) for x in (found, expected)))
        gain = _ratio(found.sum(1, True), (expected * filters[self._band]).sum(1, True))
        filters = _smooth_ratio(
            self._band, found, gain * expected, len(filters), _SEMITONES, _FILTER_WIDTH
        )
        own = _unit(self.combs * partials.gather(1, self._harmonic)[:, None])
        shared = _unit(self.combs * filters[self._band][:, None])
        pitched = own.lerp(shared, _FILTER)
        return _unit(taken + _TINY * self.combs).where(self._drum, pitched), filters


class _Envelopes:
    """The rise and fall that an instrument's notes share."""

    def __init__(self, cells: Cells, instrument: Tensor) -> None:
        self._cells, self._notes = cells, len(cells.note.bincount())
        self._stage = cells.stage + 2 * STAGES * instrument[cells.voice]
        self.flat_curves = cells.gate.new_ones((int(instrument.max()) + 1) * 2 * STAGES)

    def blend(self, gains: Tensor, curves: Tensor) -> tuple[Tensor, Tensor]:
        """New gains [cells, shifts], and new curves."""
        note, gate, total = self._cells.note, self._cells.gate, gains.sum(1)
        size, shape = self._notes, gate * curves[self._stage]
        gain = _ratio(_sums(note, total, size), _sums(note, shape, size))[note]
        weight = 1 / (gain + 0.3 * gain.mean())  # Loud notes count little more than soft ones.
        curves = _smooth_ratio(
            self._stage, weight * total, weight * gain * gate, len(curves), STAGES, 1
        )
        expected = gain * gate * curves[self._stage]
        return gains * _ratio(total.lerp(expected, _ENVELOPE), total)[:, None], curves


def _sums(index: Tensor, values: Tensor, size: int) -> Tensor:
    """The totals [..., size] of the values that have each index, along the last axis."""
    totals = values.new_zeros(*values.shape[:-1], size)
    return totals.scatter_add_(-1, index.expand_as(values), values)


def _smooth_ratio(
    index: Tensor, found: Tensor, expected: Tensor, size: int, length: int, width: float
) -> Tensor:
    """Σ found / Σ expected by index, with both blurred within each curve of `length` indices."""
    steps = torch.arange(length, dtype=found.dtype, device=found.device) / width
    kernel = (-0.5 * (steps[:, None] - steps) ** 2).clamp_min(-30).exp()
    totals = (_sums(index.flatten(), x.flatten(), size).view(-1, length) for x in (found, expected))
    return _ratio(*(total @ kernel + 1e-3 for total in totals)).flatten()


def _ratio(above: Tensor, below: Tensor) -> Tensor:
    return (above + _TINY) / (below + _TINY)


def _unit(spectra: Tensor) -> Tensor:
    return spectra / spectra.sum(-1, keepdim=True)
