"""A stem for each part of a score: place its notes, find their loudness, then learn their sound."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from tfnmf.audio import STFT, spectrogram
from tfnmf.engine import Fit, Model
from tfnmf.errors import InputError
from tfnmf.models import ARMANMF, NMF
from tfnmf.music.features import ANALYSIS
from tfnmf.music.placement import place
from tfnmf.separation.note_fit import SHIFTS, fit_notes
from tfnmf.separation.routes.base import (
    LONG_WINDOW,
    REST,
    Pools,
    Route,
    check_unnumbered,
    with_rest,
)
from tfnmf.separation.separator import Separator
from tfnmf.separation.split import Split
from tfnmf.separation.voices import Voice, voices_of
from tfnmf.task import Analysis, Defaults, Recording

_NOTES_FILE = "aligned.csv"
# The fit only adds detail to the templates. Run for long, it lets them take each other's partials.
_ITERATIONS = 5


class Score(Route):
    """A stem for each source of the score, or else for each pitch."""

    name = grouping = "score"
    spills = False
    takes = ("free", "align")
    batched = False

    @classmethod
    def is_asked(cls, asked: Separator) -> bool:
        return bool(asked.score)

    def _groups(self, voices: Sequence[Voice] | None = None) -> dict[str, Sequence[int]]:
        """Each stem's components, for the voices that were placed or else for all the score's."""
        assert self.asked.score
        members: dict[str, list[int]] = {note.stem: [] for note in self.asked.score}
        for index, voice in enumerate(voices_of(self.asked.score) if voices is None else voices):
            members[voice.notes[0].stem] += range(index * len(SHIFTS), (index + 1) * len(SHIFTS))
        return with_rest(members, self.asked.free)

    @classmethod
    def normalize(cls, asked: Separator, command: str | None) -> Separator:
        return replace(asked, free=asked.free or 0)

    def validate(self) -> None:
        check_unnumbered(self.asked, list(self._groups()))

    def defaults(self) -> Defaults:
        return Defaults(stft=LONG_WINDOW, options={"n_iter": _ITERATIONS})

    def check(self, model: Model, stft: STFT) -> None:
        super().check(model, stft)
        if not isinstance(model, NMF | ARMANMF):
            raise InputError(f"a score starts the model nmf or arma, not {model.name}")

    def sized(self, model: Model) -> Model:
        return replace(model, rank=sum(map(len, self._groups().values())))  # type: ignore[call-arg]

    def analyse(self, recording: Recording, stft: STFT) -> Analysis:
        """Its findings are the `Placement` of the notes."""
        assert self.asked.score
        heard = spectrogram(recording.audio(ANALYSIS.sample_rate), ANALYSIS).T
        mode = "auto" if self.asked.align is None else self.asked.align
        # Any finite level is allowed, and the search works in float32.
        scaled = (heard / heard.max().clamp_min(1e-30)).float().cpu().numpy()
        placement = place(self.asked.score, scaled, mode, self.asked.free)
        return replace(super().analyse(recording, stft), findings=placement)

    def start(self, model: Model, stft: STFT, analysis: Analysis) -> tuple[Model, dict[str, Any]]:
        placement, free = analysis.findings, self.asked.free
        voices = voices_of(placement.notes)
        templates, activations = fit_notes(voices, analysis.V, stft, placement.tuning, free)
        given = {"init": {"templates": templates, "activations": activations}}
        if isinstance(model, NMF) and not model.penalised:  # Others shape activations themselves.
            given["fixed"] = {"activations": activations[: len(activations) - free]}
        return replace(model, rank=len(activations)), given  # type: ignore[call-arg]

    def stem_settings(self, analysis: Analysis) -> dict[str, Any]:
        placement = analysis.findings
        voices = voices_of(placement.notes)
        labels = [voice.label for voice in voices for _ in SHIFTS]
        return self.stored_request() | {
            "groups": {name: list(group) for name, group in self._groups(voices).items()},
            "labels": labels + [f"{REST} {number + 1}" for number in range(self.asked.free)],
            "remarks": placement.remarks,
            "warnings": placement.warnings,
            "files": {_NOTES_FILE: placement.table()},
        }

    def split(self, fit: Fit, recording: Recording, analysis: Analysis | None = None) -> Split:
        assert fit.stem_settings
        return Split.of_groups(fit, fit.stem_settings["groups"])

    def references(self, names: Sequence[str]) -> tuple[dict[str, Any], Pools]:
        parts = {part.casefold(): part for part in self._groups() if part != REST}
        pools = {parts[name.casefold()]: [name] for name in names if name.casefold() in parts}
        others = [name for name in names if name.casefold() not in parts]
        if self.asked.free and others and len(pools) == len(parts):
            return {}, pools | {REST: others}
        if len(parts) != len(names):
            raise InputError(
                f"its stems are {', '.join(names)}, but its score has {len(parts)} parts; give "
                "each stem a part, or name the parts after stems and leave the others to free=N"
            )
        return {"free": 0}, pools | {name: [name] for name in others}
