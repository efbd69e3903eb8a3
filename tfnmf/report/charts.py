"""What is drawn, apart from how: the page and the matplotlib figures show these same charts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

COLOURMAP = "magma"
ON_IMAGE = "#5ef0e0"  # absent from the colour map
_PALETTE = (
    *("#3b82d6", "#e8833a", "#2fa37c", "#d9507a", "#8b6fd8"),
    *("#c9a227", "#25a9c0", "#a8714f", "#7fa832", "#7c8798"),
)
_ROUND_STEPS = (1, 2, 5, 10)
NOTES = ("C", "C#", "D", "D#", "E", "F", "F#", "G", "G#", "A", "A#", "B")
# Ever sparser sets of the semitones above a C that get a tick, each with its period.
_NOTE_TICKS = (
    *((steps, 12) for steps in (range(12), (0, 2, 4, 7, 9), (0, 4, 7), (0, 7))),
    *(((0,), period) for period in (12, 24, 48)),
)


def colour(index: int) -> str:
    return _PALETTE[index % len(_PALETTE)]


def note_name(hertz: float) -> str:
    """The nearest note, with A4 at 440 Hz."""
    octave, step = divmod(round(69 + 12 * math.log2(hertz / 440)), 12)
    return f"{NOTES[step]}{octave - 1}"


@dataclass(frozen=True)
class Axis:
    """A linear axis or, with a `knee`, one that is linear below it and logarithmic above."""

    unit: str
    low: float
    high: float
    knee: float | None = None
    whole: bool = False  # counts things, so ticks fall on whole numbers
    names: tuple[str, ...] = ()  # of the things that it counts
    marks: tuple[tuple[float, str], ...] = ()  # its ticks, where round values would not do

    @classmethod
    def pitches(cls, low: float, high: float) -> "Axis":
        """A logarithmic axis in Hz, whose ticks are notes."""
        return cls("note", low, high, low / 100)

    @classmethod
    def counting(cls, unit: str, count: int) -> "Axis":
        """From 0, as the factors and the stems' files count."""
        return cls(unit, -0.5, count - 0.5, whole=True)

    def _warp(self, values: ArrayLike) -> np.ndarray:
        linear = np.asarray(values, dtype=float)
        return np.arcsinh(linear / self.knee) if self.knee else linear

    def fraction(self, values: ArrayLike) -> np.ndarray:
        """Where values lie: 0 at the low end, 1 at the high end."""
        low, high = self._warp([self.low, self.high])
        return (self._warp(values) - low) / (high - low)

    def edges(self, cells: int) -> np.ndarray:
        """The values that cut the axis into cells of equal length, [cells + 1]."""
        low, high = self._warp([self.low, self.high])
        warped = np.linspace(low, high, cells + 1)
        return np.sinh(warped) * self.knee if self.knee else warped

    def ticks(self, most: int) -> list[tuple[float, str]]:
        """Up to about `most` round values, with their labels."""
        if self.names or self.marks:
            return [*enumerate(self.names), *self.marks]
        if self.unit == "note":
            return [(hertz, note_name(hertz)) for hertz in self._note_ticks(most)]
        values = self._warped_ticks(most) if self.knee and self.high > 4 * self.low else []
        if len(values) < 2:
            least = max((self.high - self.low) / most, 1 if self.whole else 0)
            decade = 10.0 ** math.floor(math.log10(least))
            step = next(decade * k for k in _ROUND_STEPS if decade * k >= least * (1 - 1e-9))
            first, last = math.ceil(self.low / step - 1e-9), math.floor(self.high / step + 1e-9)
            values = [step * k for k in range(first, last + 1)]
        return [(value, self._label(value)) for value in values]

    def _note_ticks(self, most: int) -> list[float]:
        low, high = (69 + 12 * math.log2(hertz / 440) for hertz in (self.low, self.high))
        for steps, period in _NOTE_TICKS:
            notes = [n for n in range(math.ceil(low), math.floor(high) + 1) if n % period in steps]
            if (np.diff(notes) >= 0.6 * (high - low) / most).all():
                break
        return [440 * 2 ** ((note - 69) / 12) for note in notes]

    def _warped_ticks(self, most: int) -> list[float]:
        assert self.knee
        least = max(self.low, self.knee / 2)
        decades = range(math.floor(math.log10(least)), math.ceil(math.log10(self.high)) + 1)
        kept: list[float] = []
        for value in (k * 10.0**decade for k in (1, 3, 2, 5) for decade in decades):
            apart = all(
                abs(self.fraction(value) - self.fraction(other)) > 0.55 / most for other in kept
            )
            if least <= value <= self.high and apart:
                kept.append(value)
        return sorted(kept)

    def _label(self, value: float) -> str:
        for size, suffix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
            if size <= value < 1e3 * size and self.unit != "s":
                return f"{value / size:.4g}{suffix}"
        return f"{value:.5g}".replace("-", "−")


@dataclass(frozen=True)
class Curve:
    """Points in the axes' units. NaN leaves a gap."""

    x: np.ndarray
    y: np.ndarray
    colour: str
    style: Literal["line", "area", "dots", "bars", "marks"] = "line"
    label: str = ""
    lane: tuple[float, float] | None = None  # an area's own span of y, in which its label stands


@dataclass(frozen=True)
class Chart:
    """Curves over an optional image, whose cells are equally long on the axes as drawn."""

    title: str
    x: Axis
    y: Axis
    curves: Sequence[Curve] = ()
    image: np.ndarray | None = None  # [rows from the bottom, columns], in dB
    shades: Axis | None = None  # the image's colour scale
    tint: str = ""  # draws the image in this colour on the page's own, which suits a sparse one
    caption: str = ""  # what the axes do not say of its scale


@dataclass(frozen=True)
class Row:
    """A source, a component, or several components that are one note."""

    name: str
    colour: str
    members: Sequence[int]  # its components
    spectra: Sequence[Chart] = ()
    timelines: Sequence[Chart] = ()  # over time
    share: float = math.nan  # of the energy
    frequency: float = math.nan  # what its label says first: its note, or its band's low edge
    onset: float = math.nan  # when it first sounds, on the time axis
    stem: str | None = None
    subtitle: str = ""
    parts: Sequence["Row"] = ()  # a source's components that are drawn
    count: str = ""  # of a source's components, such as "48 components, 3 silent"


@dataclass(frozen=True)
class PageContents:
    """Everything that is drawn for one item."""

    spectrograms: Sequence[Chart]  # the input's and the model's, on one scale
    details: Sequence[Chart]  # what is special about the model as a whole
    cost: Chart
    sources: Sequence[Row]
    components: Sequence[Row]  # those that are in no source
    findings: Sequence[str]  # sentences
    warnings: Sequence[str]  # on what is missing
