"""How loud each note of a score is in each frame, and roughly how it sounds.

    L[f,t] = Σ_voice Σ_shift templates[voice,shift,f]·activations[voice,shift,t]

A template is a harmonic comb with a level for each partial, or for a drum any spectrum. Left to
itself, such a fit lets one instrument take the partials that it shares with another. So each
Kullback-Leibler step is followed by a pull towards what the instrument's other notes do:

    template   → comb[shift,f] · filter[instrument,f] · gain[voice]
    activation → envelope[instrument, time since the note's start or end] · gain[note]
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from tfnmf.audio import STFT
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
_FILTER, _ENVELOPE = 0.2, 0.3  # How far each step pulls towards them.
_HEAD_START = 30  # of the free components, or the notes would take what is not theirs
_TINY = 1e-12


def fit_notes(
    voices: Sequence[Voice], V: Tensor, stft: STFT, tuning: float = 0.0, free: int = 0
) -> tuple[Tensor, Tensor]:
    """Templates [F, K + free] and activations [K + free, T] of V [F, T], for K = voices × SHIFTS.

    tuning: in semitones. free: components for what the score leaves out.
    """
    assert stft.sample_rate
    hz, resolution = stft.frequencies().float().to(V.device), stft.sample_rate / stft.n_fft
    band = torch.where(hz < _RESOLVED_HZ, hz, _RESOLVED_HZ + hz // _POOLED_HZ * _POOLED_HZ)
    _, band, widths = band.unique(return_inverse=True, return_counts=True)
    pieces = (piece ** (1 / stft.power) for piece in V.split(_BLOCK, 1))
    blocks = [_sums(band, piece.T, len(widths)).T for piece in pieces]
    level = torch.stack([block.double().sum() for block in blocks]).sum() / V.numel()
    level = level.where(level > 0, 1)
    blocks = [(block / level).float() + _TINY for block in blocks]

    cells = Cells.of(voices, V.shape[1], stft.hop / stft.sample_rate, 0.5 / resolution)
    cells = Cells(*(values.to(V.device) for values in vars(cells).values()))
    names = {name: i for i, name in enumerate(dict.fromkeys(x.instrument for x in voices))}
    instrument = torch.tensor([names[voice.instrument] for voice in voices], device=V.device)
    centres = _sums(band, hz, len(widths)) / widths
    timbres = _Timbres(voices, instrument, centres, widths, resolution, tuning)
    W, H = _descend(blocks, cells, timbres, _Envelopes(cells, instrument), free)
    templates = (W / widths)[:, band].T.to(V.dtype)
    norms = templates.norm(dim=0).clamp_min(_TINY)
    activations = H.to(V.dtype) * (level * norms[:, None])
    return (templates / norms) ** stft.power, activations**stft.power


def _descend(
    blocks: list[Tensor], cells: Cells, timbres: "_Timbres", envelopes: "_Envelopes", free: int
) -> tuple[Tensor, Tensor]:
    """Templates [K + free, F] that each sum to 1, and activations [K + free, T]."""
    W, totals = timbres.start(), torch.cat([block.sum(0) for block in blocks])
    share = totals / (_sums(cells.frame, cells.gate, len(totals)) + 1) / len(SHIFTS)
    gains = (cells.gate * share.mean())[:, None].repeat(1, len(SHIFTS))
    noise = torch.rand(free, W.shape[-1], generator=torch.Generator().manual_seed(0)).to(W)
    W_free = _unit((noise + 0.5) * sum(block.sum(1) for block in blocks))
    H_free = (_HEAD_START * share / max(free, 1)).repeat(free, 1)
    counts = (cells.frame // _BLOCK).bincount(minlength=len(blocks)).tolist()
    places = [
        (*voice.unique(return_inverse=True), frame % _BLOCK)
        for voice, frame in zip(cells.voice.split(counts), cells.frame.split(counts), strict=True)
    ]
    for _ in range(_STEPS):
        pull, pull_free = torch.zeros_like(W), torch.zeros_like(W_free)
        for V, (heard, row, column), own, others in zip(
            blocks, places, gains.split(counts), H_free.split(_BLOCK, 1), strict=True
        ):
            H = V.new_zeros(len(heard), V.shape[1], len(SHIFTS))
            H = torch.cat([H.index_put_((row, column), own, True).mT.flatten(0, 1), others])
            atoms, scored = torch.cat([W[heard].flatten(0, 1), W_free]), len(H) - free
            N = V / (atoms.T @ H + _TINY)
            for_gains, for_atoms = atoms @ N, H @ N.T
            own *= for_gains[:scored].unflatten(0, (len(heard), len(SHIFTS)))[row, :, column]
            others *= for_gains[scored:]
            pull[heard] += for_atoms[:scored].unflatten(0, (len(heard), len(SHIFTS)))
            pull_free += for_atoms[scored:]
        W, W_free = timbres.pulled(W * pull), _unit(W_free * pull_free + _TINY)
        gains = envelopes.pulled(gains).clamp_min(_TINY)
    H = W.new_zeros(len(W), len(totals), len(SHIFTS))
    H.index_put_((cells.voice, cells.frame), gains, True)
    return torch.cat([W.flatten(0, 1), W_free]), torch.cat([H.mT.flatten(0, 1), H_free])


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
        self._struck = torch.tensor([voice.struck for voice in voices]).to(hz.device)[:, None, None]
        self._combs = _unit(tilts.where(self._struck, combs) * widths)
        self._harmonic, self._harmonics = harmonic.long(), int(harmonic.max()) + 1
        semitone = (12 * (harmonic * fundamental / 20).log2()).round().clamp(0, _SEMITONES - 1)
        self._band = semitone.long() + _SEMITONES * instrument[:, None]
        self._filters = hz.new_ones((int(instrument.max()) + 1) * _SEMITONES)

    def start(self) -> Tensor:
        return self._combs

    def pulled(self, taken: Tensor) -> Tensor:
        """taken: how much of the spectrogram each template has just accounted for in each bin."""
        found, expected = taken.sum(1), (self._combs * taken.sum(2, True)).sum(1)
        partials = _ratio(*(_sums(self._harmonic, x, self._harmonics) for x in (found, expected)))
        gain = _ratio(found.sum(1, True), (expected * self._filters[self._band]).sum(1, True))
        self._filters = _smooth_ratio(
            self._band, found, gain * expected, len(self._filters), _SEMITONES, _FILTER_WIDTH
        )
        own = _unit(self._combs * partials.gather(1, self._harmonic)[:, None])
        shared = _unit(self._combs * self._filters[self._band][:, None])
        return _unit(taken + _TINY * self._combs).where(self._struck, own.lerp(shared, _FILTER))


class _Envelopes:
    """The rise and fall that an instrument's notes share."""

    def __init__(self, cells: Cells, instrument: Tensor) -> None:
        self._cells, self._notes = cells, len(cells.note.bincount())
        self._stage = cells.stage + 2 * STAGES * instrument[cells.voice]
        self._curves = cells.gate.new_ones((int(instrument.max()) + 1) * 2 * STAGES)

    def pulled(self, gains: Tensor) -> Tensor:
        """gains: [cells, shifts]."""
        note, gate, total = self._cells.note, self._cells.gate, gains.sum(1)
        size, shape = self._notes, gate * self._curves[self._stage]
        gain = _ratio(_sums(note, total, size), _sums(note, shape, size))[note]
        weight = 1 / (gain + 0.3 * gain.mean())  # Loud notes count little more than soft ones.
        self._curves = _smooth_ratio(
            self._stage, weight * total, weight * gain * gate, len(self._curves), STAGES, 1
        )
        expected = gain * gate * self._curves[self._stage]
        return gains * _ratio(total.lerp(expected, _ENVELOPE), total)[:, None]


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
