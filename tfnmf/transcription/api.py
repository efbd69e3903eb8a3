"""The whole way from audio to its notes."""

import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Self

import numpy as np
import torch
from torch import Tensor

from tfnmf.audio.waveforms import check_waveform
from tfnmf.engine.precision import full_precision
from tfnmf.engine.settings import whole_number
from tfnmf.errors import InputError
from tfnmf.music import Note
from tfnmf.task import Recording
from tfnmf.transcription.bands import DRUM_BANDS, NOTE_BANDS, Bands
from tfnmf.transcription.drums import lacks_treble, transcribe_hits
from tfnmf.transcription.hits import DRUMS
from tfnmf.transcription.instruments import ANY, DRUM_KIT, Instrument, instrument_named
from tfnmf.transcription.keys import Keys, learn_keys
from tfnmf.transcription.pitched import transcribe_notes
from tfnmf.transcription.sections import EVENT, Section, cut_sections, join_sections
from tfnmf.transcription.weights import Weights, shipped_weights

_FRAMES_AT_ONCE = {False: 2**12, True: 2**15}  # by whether the device is a GPU
_LOUD_VELOCITY = 100
_INAUDIBLE = 1e-3  # of a loud note's amplitude
_SHORTEST = 0.01  # seconds


def transcribe(
    audio: Tensor | np.ndarray,
    rate: int,
    *,
    instrument: str | None = None,
    threshold: float | None = None,
    dictionary: str | os.PathLike[str] | None = None,
) -> list[Note]:
    """The notes of a recording, by start. A warning says why if there are none.

    Args:
        audio: tensor or array [channels, samples] or [samples]. The fit runs on its device.
        instrument: "piano", "guitar", "solo" (one note at a time) or "drums" (kick, snare and
            hi-hat). Without one, any pitched music.
        threshold: the probability from which a candidate is taken for a note: by default 0.4, and
            0.35 for drums. A lower one misses fewer notes, and gives more false ones.
        dictionary: a folder with recordings of the instrument's own keys, named by pitch.
    """
    transcriber = Transcriber.of(instrument, threshold, dictionary)
    waveform = torch.atleast_2d(check_waveform(audio)).float()
    recording = Recording.of(waveform, whole_number("rate", rate, 1))
    (found,) = transcriber.transcribe([recording])
    for warning in found.warnings:
        warnings.warn(warning, stacklevel=2)
    return found.notes


@dataclass(frozen=True)
class Transcription:
    """tuning: in semitones from A = 440 Hz."""

    notes: list[Note]
    tuning: float
    warnings: list[str]


@dataclass
class _Findings:
    """What the sections of one recording have given so far."""

    parts: list[tuple[tuple[float, float], np.ndarray]] = field(default_factory=list)
    tunings: list[float] = field(default_factory=list)
    spectra: list[np.ndarray] = field(default_factory=list)


@dataclass(frozen=True)
class Transcriber:
    """Checked settings. It is pickled for the workers."""

    instrument: Instrument = ANY
    threshold: float = ANY.threshold
    keys: Keys | None = None
    weights: Weights = field(default_factory=shipped_weights)

    @classmethod
    def of(
        cls,
        instrument: str | None = None,
        threshold: float | None = None,
        dictionary: str | os.PathLike[str] | Keys | None = None,
    ) -> Self:
        usual = instrument_named(instrument).threshold
        threshold = usual if threshold is None else threshold
        if not isinstance(threshold, Real) or not 0 < float(threshold) < 1:
            raise InputError(f"threshold is a probability between 0 and 1, not {threshold!r}")
        keys = dictionary if isinstance(dictionary, Keys | None) else learn_keys(dictionary)
        return cls(
            instrument_named(instrument, len(keys.templates) if keys else 0), float(threshold), keys
        )

    @property
    def bands(self) -> Bands:
        return DRUM_BANDS if self.instrument == DRUM_KIT else NOTE_BANDS

    def transcribe(
        self, recordings: Sequence[Recording], progress: Callable[[float], None] | None = None
    ) -> list[Transcription]:
        """Their sections are fitted in batches. `progress` gets the seconds done so far."""
        findings, done = [_Findings() for _ in recordings], 0.0
        device, bands = recordings[0].device, self.bands
        sections = (
            (found, section)
            for found, recording in zip(findings, recordings, strict=True)
            for section in cut_sections(recording.audio(bands.rate), bands, device)
        )
        with torch.no_grad(), full_precision(device):
            for batch in _batches(sections, _FRAMES_AT_ONCE[device.type != "cpu"]):
                events = iter(self._find_events([x for _, x in batch if x.V.any()]))
                for found, section in batch:
                    own = next(events) if section.V.any() else np.zeros(0, EVENT)
                    found.parts.append((section.span, own))
                    found.tunings += [section.tuning] * len(own)
                    found.spectra.append(section.V.sum(1).cpu().numpy())
                    end = section.start + section.V.shape[1] * bands.hop_seconds
                    done += min(end, section.span[1]) - section.span[0]
                if progress:
                    progress(done)
        lengths = (recording.samples / recording.sample_rate for recording in recordings)
        return list(map(self._conclude, findings, lengths))

    def _find_events(self, sections: list[Section]) -> list[np.ndarray]:
        if not sections:
            return []
        if self.instrument == DRUM_KIT:
            return transcribe_hits(sections, self.threshold, self.weights)
        return transcribe_notes(sections, self.instrument, self.threshold, self.keys, self.weights)

    def _conclude(self, found: _Findings, seconds: float) -> Transcription:
        notes = self._notes(join_sections(found.parts), seconds)
        drums, spectrum, remarks = self.instrument == DRUM_KIT, np.sum(found.spectra, 0), []
        if not spectrum.any():
            remarks.append("no notes were found: the audio is silent")
        elif not notes and drums:
            remarks.append("no notes were found: nothing sounds like a kick, a snare or a hi-hat")
        elif not notes:
            remarks.append(
                "no notes were found: the audio seems to be noise, with no clear pitch. For drums, "
                "set the instrument to drums; for faint notes, lower the threshold"
            )
        if drums and lacks_treble(spectrum):
            remarks.append("the audio has nothing above 8 kHz, so the hi-hat cannot be found well")
        return Transcription(notes, float(np.median(found.tunings or [0])), remarks)

    def _notes(self, events: np.ndarray, seconds: float) -> list[Note]:
        """Velocities follow General MIDI's curve, on which amplitude goes with their square."""
        drums, notes = self.instrument == DRUM_KIT, []
        sources = {name: events["pitch"] == number for name, number in DRUMS.items()}
        for source, own in (sources if drums else {"": slice(None)}).items():
            if not len(part := events[own]):
                continue
            levels = part["amplitude"] / np.quantile(part["amplitude"], 0.95)
            heard = (levels > _INAUDIBLE) & (part["start"] < seconds - _SHORTEST)
            part, velocities = part[heard], (_LOUD_VELOCITY * np.sqrt(levels[heard])).clip(1, 127)
            next_start: dict[int, float] = {}
            for (pitch, start, end, _), velocity in zip(
                part[::-1].tolist(), velocities[::-1].tolist(), strict=True
            ):
                voice = 0 if self.instrument.monophonic else pitch
                start, end = round(start, 3), round(min(end, next_start.get(voice, seconds)), 3)
                if end > start:
                    notes.append(Note(pitch, start, end, source, round(velocity), drums))
                    next_start[voice] = start
        return sorted(notes, key=lambda note: (note.start, note.pitch))


def _batches(
    sections: Iterable[tuple[_Findings, Section]], frames: int
) -> Iterator[list[tuple[_Findings, Section]]]:
    """Consecutive sections that have at most so many frames when padded, or one alone."""
    batch: list[tuple[_Findings, Section]] = []
    for pair in sections:
        widths = [section.V.shape[1] for _, section in (*batch, pair)]
        if batch and len(widths) * max(widths) > frames:
            yield batch
            batch = []
        batch.append(pair)
    yield batch
