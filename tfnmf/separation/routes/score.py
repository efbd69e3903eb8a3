"""A stem for each part of a score: place its notes, find their loudness, then learn their sound."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from tfnmf.audio import STFT, spectrogram
from tfnmf.engine import Fit, Model
from tfnmf.engine.settings import whole_number
from tfnmf.errors import InputError
from tfnmf.models import ARMANMF, NMF
from tfnmf.music.features import ANALYSIS
from tfnmf.music.notes import Note
from tfnmf.music.parts import as_parts, merge_parts
from tfnmf.music.placement import Placement, describe_shifts, place
from tfnmf.music.transposition import MAX_SEMITONES, transpose
from tfnmf.separation.note_fit import SHIFTS, fit_notes
from tfnmf.separation.routes.base import (
    LONG_WINDOW,
    REST,
    Pools,
    Route,
    check_unnumbered,
    with_rest,
)
from tfnmf.separation.separator import FREE_WORDS, Separator
from tfnmf.separation.split import Split
from tfnmf.separation.unexplained import lacks_a_player
from tfnmf.separation.voices import voices_of
from tfnmf.task import Analysis, Defaults, Recording

_NOTES_FILE = "aligned.csv"
# The fit only adds detail to the templates. Run for long, it lets them take each other's partials.
_ITERATIONS = 5
_TRANSPOSE, _FREE = 12, 16  # the usual semitones, and components for what the score leaves out
_ALWAYS, _IF_NEEDED = FREE_WORDS


@dataclass(frozen=True)
class _Findings:
    placement: Placement  # with its parts merged
    stems: list[str]  # of the score, in order
    free: int


class Score(Route):
    """A stem for each source of the score, or else for each pitch."""

    name = grouping = "score"
    spills = False
    takes = ("free", "align", "transpose", "parts")
    batched = False

    @classmethod
    def is_asked(cls, asked: Separator) -> bool:
        return bool(asked.score)

    @classmethod
    def normalize(cls, asked: Separator, command: str | None) -> Separator:
        limit = _TRANSPOSE if asked.transpose is None else asked.transpose
        return replace(
            asked,
            free=_IF_NEEDED if asked.free is None and command == "separate" else asked.free,
            transpose=whole_number("transpose", limit, 0, MAX_SEMITONES),
            parts=None if asked.parts is None else as_parts(asked.parts) or None,
        )

    def validate(self) -> None:
        check_unnumbered(self.asked, list(self._groups(self._stems(), [], 0)))
        if self.asked.free == _IF_NEEDED and self.command not in ("separate", "decompose"):
            raise InputError(f"here the stems cannot depend on the audio: use free={_ALWAYS}")

    def _stems(self) -> list[str]:
        assert self.asked.score
        return _stem_order(merge_parts(self.asked.score, self.asked.parts or {}))

    def _groups(self, stems: list[str], owners: list[str], free: int) -> dict[str, Sequence[int]]:
        """Each stem's components. owners: the stem of each voice."""
        members: dict[str, list[int]] = {stem: [] for stem in stems}
        for index, stem in enumerate(owners):
            members[stem] += range(index * len(SHIFTS), (index + 1) * len(SHIFTS))
        if self.asked.free in (None, 0, _IF_NEEDED):
            return with_rest(members, free)
        # Asked for, the last stem is there even if it has no components.
        return with_rest(members, 1) | {REST: with_rest(members, free).get(REST, [])}

    def defaults(self) -> Defaults:
        return Defaults(stft=LONG_WINDOW, options={"n_iter": _ITERATIONS})

    def check(self, model: Model, stft: STFT) -> None:
        super().check(model, stft)
        if not isinstance(model, NMF | ARMANMF):
            raise InputError(f"a score starts the model nmf or arma, not {model.name}")

    def sized(self, model: Model) -> Model:
        assert self.asked.score
        free = _FREE if self.asked.free in FREE_WORDS else self.asked.free or 0
        rank = len(SHIFTS) * len(voices_of(self.asked.score)) + free
        return replace(model, rank=rank)  # type: ignore[call-arg]

    def analyse(self, recording: Recording, stft: STFT) -> Analysis:
        findings = self._compare(recording)
        return replace(super().analyse(recording, stft), findings=findings)

    def _compare(self, recording: Recording) -> _Findings:
        """Place the notes in the recording, and see whether they explain it."""
        asked, stems = self.asked, self._stems()
        assert asked.score
        heard = spectrogram(recording.audio(ANALYSIS.sample_rate), ANALYSIS).T
        # Any finite level is allowed, and the search works in float32.
        magnitudes = heard.div_(heard.max().clamp_min(1e-30)).float().cpu().numpy()
        # A stem for each pitch is merged first, since transposing would rename it.
        unnamed = not all(note.source for note in asked.score)
        score = merge_parts(asked.score, asked.parts or {}) if unnamed else asked.score
        mode = "auto" if asked.align is None else asked.align
        found = place(score, magnitudes, mode, asked.transpose or 0)
        if unnamed:
            notes, stems = found.notes, _stem_order(transpose(score, found.shifts))
        else:
            notes = merge_parts(found.notes, asked.parts or {}, among=score)
        remarks, warnings = list(found.remarks), list(found.warnings)
        if moved := describe_shifts(found.shifts):
            # `tfnmf.separate` has no other way to tell its caller.
            (remarks if self.command else warnings).append(moved)

        free = asked.free if isinstance(asked.free, int) else 0
        if asked.free == 0 and found.uncovered:
            warnings.append(
                f"the score has no notes for {found.uncovered:.0f} s of sound, which all stems "
                f"share equally; free={_FREE} gives that a stem of its own"
            )
        elif not isinstance(asked.free, int) and (
            found.uncovered or lacks_a_player(voices_of(notes), magnitudes, found.tuning, _FREE)
        ):
            if asked.free and REST not in stems:
                free = _FREE
                remarks.append(f"What the score does not explain has a stem of its own, {REST}.")
            else:
                warnings.append(
                    "the recording holds sound that the score does not explain, such as another "
                    'player; free="auto" gives that a last stem of its own'
                )
        placement = replace(found, notes=notes, remarks=remarks, warnings=warnings)
        return _Findings(placement, stems, free)

    def fit(self, model: Model, stft: STFT, analysis: Analysis, **options: Any) -> Fit:
        placement, free = analysis.findings.placement, analysis.findings.free
        templates, activations = fit_notes(
            voices_of(placement.notes), analysis.V, stft, placement.tuning, free, options["seed"]
        )
        options["init"] = {"templates": templates, "activations": activations}
        if isinstance(model, NMF) and not model.penalised:  # Others shape activations themselves.
            options["fixed"] = {"activations": activations[: len(activations) - free]}
        model = replace(model, rank=len(activations))  # type: ignore[call-arg]
        return super().fit(model, stft, analysis, **options)

    def stem_settings(self, analysis: Analysis) -> dict[str, Any]:
        found, placement = analysis.findings, analysis.findings.placement
        voices = voices_of(placement.notes)
        groups = self._groups(found.stems, [voice.notes[0].stem for voice in voices], found.free)
        labels = [voice.label for voice in voices for _ in SHIFTS]
        return self.stored_request() | {
            "groups": {name: list(group) for name, group in groups.items()},
            "labels": labels + [f"{REST} {number + 1}" for number in range(found.free)],
            "remarks": placement.remarks,
            "warnings": placement.warnings,
            "files": {_NOTES_FILE: placement.table()},
        }

    def split(self, fit: Fit, recording: Recording, analysis: Analysis | None = None) -> Split:
        assert fit.stem_settings
        return Split.of_groups(fit, fit.stem_settings["groups"])

    def references(self, names: Sequence[str]) -> tuple[dict[str, Any], Pools]:
        parts = {part.casefold(): part for part in self._stems()}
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


def _stem_order(notes: Iterable[Note]) -> list[str]:
    return list(dict.fromkeys(note.stem for note in notes))
