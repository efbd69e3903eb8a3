"""A stem for each part of a score: place its notes, find their loudness, then learn their sound."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from torch import Tensor

from tfnmf.audio import STFT, spectrogram
from tfnmf.engine import Fit, Model
from tfnmf.errors import InputError
from tfnmf.models import NMF
from tfnmf.music.features import ANALYSIS
from tfnmf.music.placement import Placement, place
from tfnmf.separation.note_fit import SHIFTS, fit_notes
from tfnmf.separation.routes.base import (
    LONG_WINDOW,
    REST,
    Defaults,
    Pools,
    Recording,
    Route,
    check_unnumbered,
    with_rest,
)
from tfnmf.separation.split import Split
from tfnmf.separation.voices import voices_of

if TYPE_CHECKING:
    from tfnmf.separation.separator import Separator

_MODELS = ("nmf", "arma")
_NOTES_FILE = "aligned.csv"
# The fit only adds detail to the templates. Run for long, it lets them take each other's partials.
_ITERATIONS = 5


class Score(Route):
    """A stem for each source of the score, or else for each pitch."""

    name = grouping = "score"
    takes = ("sources", "score", "free", "align")
    batched = False

    def __init__(self, asked: "Separator", placement: Placement | None = None) -> None:
        super().__init__(asked)
        assert asked.score
        self._placement = placement or Placement(asked.score, 0, [], [])
        self._voices = voices_of(self._placement.notes)
        members: dict[str, list[int]] = {note.stem: [] for note in asked.score}
        for index, voice in enumerate(self._voices):
            members[voice.notes[0].stem] += range(index * len(SHIFTS), (index + 1) * len(SHIFTS))
        self._groups = with_rest(members, asked.free)
        check_unnumbered(asked, list(self._groups))

    @classmethod
    def is_asked(cls, asked: "Separator") -> bool:
        return bool(asked.score)

    def defaults(self) -> Defaults:
        return Defaults(stft=LONG_WINDOW, options={"n_iter": _ITERATIONS})

    def check(self, model: Model, stft: STFT) -> None:
        super().check(model, stft)
        if model.name not in _MODELS:
            raise InputError(f"a score starts the model {' or '.join(_MODELS)}, not {model.name}")

    def sized(self, model: Model) -> Model:
        return replace(model, rank=sum(map(len, self._groups.values())))  # type: ignore[call-arg]

    def analyse(self, recording: Recording, stft: STFT) -> tuple[Tensor, Route]:
        assert self.asked.score
        heard = spectrogram(recording.audio(ANALYSIS.sample_rate), ANALYSIS).T
        mode = "auto" if self.asked.align is None else self.asked.align
        # Any finite level is allowed, and the search works in float32.
        scaled = (heard / heard.max().clamp_min(1e-30)).float().cpu().numpy()
        found = Score(self.asked, place(self.asked.score, scaled, mode, self.asked.free))
        return super().analyse(recording, stft)[0], found

    def start(self, model: Model, stft: STFT, V: Tensor) -> tuple[Model, dict[str, Any]]:
        tuning, free = self._placement.tuning, self.asked.free
        templates, activations = fit_notes(self._voices, V, stft, tuning, free)
        given = {"init": {"templates": templates, "activations": activations}}
        if isinstance(model, NMF) and not model.penalised:  # Others shape activations themselves.
            given["fixed"] = {"activations": activations[: len(activations) - free]}
        return self.sized(model), given

    def split(self, fit: Fit, recording: Recording) -> Split:
        labels = [voice.label for voice in self._voices for _ in SHIFTS]
        return replace(
            Split.of_groups(fit, self._groups),
            labels=labels + [f"{REST} {number + 1}" for number in range(self.asked.free)],
            remarks=self._placement.remarks,
            warnings=self._placement.warnings,
            files={_NOTES_FILE: self._placement.table()},
        )

    def references(self, names: Sequence[str]) -> tuple[dict[str, Any], Pools]:
        parts = {part.casefold(): part for part in self._groups if part != REST}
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
