"""Templates that sound at several pitches under a fixed filter, on a linear frequency axis."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from tfnmf.audio.stft import STFT
from tfnmf.engine.axes import resize_frames
from tfnmf.engine.bands import Bands
from tfnmf.engine.equations import MAX_ATOMS
from tfnmf.engine.rule import TINY, Factors, Rule, blockwise
from tfnmf.engine.schedule import Schedule, Stage
from tfnmf.engine.settings import real_number, store, whole_number
from tfnmf.engine.start import Start
from tfnmf.engine.tiles import Tiles
from tfnmf.errors import InputError
from tfnmf.models.linear import LinearModel
from tfnmf.ops.stretch import stretch, stretch_transpose

MAX_SEMITONES = 36

OVERRELAXATION = 1.8
"""The power of a warm-up step's ratio. It halves the steps needed, and diverges from 2 up."""

# Of the warm-up: before the rule of one note, with it, and after it.
# Beside templates that move, free ones need longer. Beside a noise, they would copy it.
_STEPS, _STEPS_WITH_FREE = (2, 15, 3), (10, 15, 3)
_BANDS_AN_OCTAVE = 48
_SEMITONE_PRICE = 0.02
# Moved templates would take what few free ones fit badly, so they then pay this much more.
_PRICE_BESIDE_FREE, _FEW_FREE = 0.1, 8
_TRANSPOSED_START = 0.1  # beside a template at its own pitch
_NOTE_FRAMES = 5
_ONE_NOTE_STRENGTH = 1.5


class Source(NamedTuple):
    """semitones: the most by which its templates move. monophony: 1 for one note at a time."""

    templates: int
    semitones: int = 0
    monophony: float = 0.0

    @property
    def atoms(self) -> int:
        return self.templates * (2 * self.semitones + 1)


def quarter_tone_bands(bins: int, beta: float) -> Bands:
    """Single bins at the bottom, and above them bands no wider than a 48th of their frequency."""
    runs, left, count, width = [], bins, 2 * _BANDS_AN_OCTAVE, 1
    while left:
        width = min(width, left)
        runs.append((min(count, left // width), width))
        left, count, width = left - runs[-1][0] * width, _BANDS_AN_OCTAVE, 2 * width
    return Bands(tuple(runs), beta)


def likeness(atoms: Tensor) -> Tensor:
    """The squared cosine between each two of the spectra [..., K, F]: [..., K, K]."""
    unit = normalize(atoms, dim=-1, eps=TINY)
    return (unit @ unit.mT).square()


@dataclass(frozen=True)
class TransposedNMF(LinearModel):
    """L[f,t] = Σ_s filters[f,s] · Σ_rk excitations[f·2^(−k/12), r] · activations[(r,k), t] + free

    r runs over the templates of source s, and k over its semitones, from the lowest. Each source
    is one component, and so is each free template, which has no filter and does not move. The
    filters are never learned: they are flat unless given.

    Args:
        sources: (templates, semitones, monophony) for each, as in `Source`.
        free: the number of free templates, which are the last excitations and activations.
    """

    sources: Any = (Source(8, 7),)  # a tuple of Source, which OmegaConf cannot read as a type
    free: int = field(default=0, kw_only=True)

    name: ClassVar = "transposed"
    axes: ClassVar = {
        "excitations": ("bins", "rank"),
        "filters": ("bins", "sources"),
        "activations": ("atoms", "time"),
    }
    extrapolated: ClassVar = ("excitations", "activations")

    def __post_init__(self) -> None:
        super().__post_init__()
        try:
            given = [Source(*source) for source in self.sources]
        except TypeError:
            given = []
        if not given:
            raise InputError(
                f"sources lists (templates, semitones, monophony), not {self.sources!r}"
            )
        checked = (
            Source(
                whole_number("templates", source.templates, 1),
                whole_number("semitones", source.semitones, 0, MAX_SEMITONES),
                real_number("monophony", source.monophony, 0, 1),
            )
            for source in given
        )
        store(self, "sources", tuple(checked))
        store(self, "free", whole_number("free", self.free, 0))
        if (atoms := self.sizes()["atoms"]) > MAX_ATOMS:
            raise InputError(
                f"the templates at all their pitches make {atoms} spectra, and the limit is "
                f"{MAX_ATOMS}; lower transpose, or the dictionaries' rank"
            )

    def adapt(self, shape: Sequence[int], stft: STFT | None = None) -> Self:
        model = super().adapt(shape, stft)
        if stft is not None and not stft.is_linear:
            raise InputError("transposed templates need a linear axis, not stft=log or mel")
        return model

    # Shapes.

    def sizes(self) -> dict[str, int]:
        return {
            "rank": sum(group.templates for group in self._groups),
            "sources": len(self.sources),
            "atoms": sum(group.atoms for group in self._groups),
        }

    @property
    def n_components(self) -> int:
        return len(self.sources) + self.free

    @property
    def _groups(self) -> tuple[Source, ...]:
        """The sources, and the free templates as one more."""
        return self.sources + (Source(self.free),) * bool(self.free)

    def _spans(self) -> Iterator[tuple[Source, slice, slice]]:
        """Each group, with its place among the templates and among the atoms."""
        templates = accumulate(group.templates for group in self._groups)
        atoms = accumulate(group.atoms for group in self._groups)
        for group, r, k in zip(self._groups, templates, atoms, strict=True):
            yield group, slice(r - group.templates, r), slice(k - group.atoms, k)

    def owned(self, rows: Tensor, index: int) -> Tensor:
        counts = [source.atoms for source in self.sources] + [1] * self.free
        return rows.split(counts, 1)[index]

    # The equation.

    def atoms(self, factors: Factors) -> Tensor:
        return torch.cat([self._group_atoms(factors, n) for n in range(len(self._groups))], 1)

    def _group_atoms(self, factors: Factors, index: int) -> Tensor:
        group, own, _ = list(self._spans())[index]
        spectra = factors["excitations"].mT[:, own]
        if group.semitones:
            spectra = stretch(spectra, _ratios(group, spectra)).flatten(1, 2)
        return self._filter(spectra, factors, index)

    def _filter(self, rows: Tensor, factors: Factors, index: int) -> Tensor:
        is_free = index == len(self.sources)
        return rows if is_free else rows * factors["filters"][:, None, :, index]

    def component(self, factors: Factors, index: int) -> Tensor:
        if (free := index - len(self.sources)) < 0:
            atoms = self._group_atoms(factors, index)
        else:
            atoms = factors["excitations"].mT[:, free - self.free, None]
        return atoms.mT @ self.owned(factors["activations"], index)

    def prior(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Each atom's share of a frame at the start, and what a warm-up step multiplies it by.

        Groups get equal shares. Both favour a template's own pitch, and both are [K].
        """
        moves = [_semitones(group, like).abs().repeat(group.templates) for group in self._groups]
        shares = [torch.ones_like(k).masked_fill(k > 0, _TRANSPOSED_START) for k in moves]
        start = torch.cat([share / share.sum() for share in shares]) / len(shares)
        moved = torch.cat(moves)
        extra = _PRICE_BESIDE_FREE * min(1, _FEW_FREE / self.free) if self.free else 0
        return start, 1 / (1 + _SEMITONE_PRICE * moved + extra * moved.sign())

    # The fit.

    def schedule(self, start: Start) -> Schedule:
        """With a dictionary, a warm-up on bands. Later steps slowly undo its rule of one note."""
        if not self._warms_up(start):
            return super().schedule(start)
        competes = self.free and any(source.semitones for source in self.sources)
        rules = (None, self._favour_one_note, None)
        stages = (
            Stage(steps, checked=False, momentum=0, reshape=rule)
            for steps, rule in zip(_STEPS_WITH_FREE if competes else _STEPS, rules, strict=True)
        )
        return Schedule(tuple(stages), super().schedule(start).stop)

    def _warms_up(self, start: Start) -> bool:
        return "excitations" in start.given and "activations" not in start.given

    def start(self, start: Start) -> Factors:
        data, sizes = start.data, self.sizes()
        bands = quarter_tone_bands(data.bins, self.beta)
        count = sum(count for count, _ in bands.runs)
        noise = bands.widen(start.noise("spectra", sizes["rank"], count), 2, False)
        mean = data.accumulate(data.valid) / data.lengths[:, None, None]
        flat = data.valid.new_ones(len(mean), data.bins, sizes["sources"])
        factors = {
            "excitations": start.impose("excitations", (mean * (noise + 0.2)).mT),
            "filters": start.impose("filters", flat),
        }
        atoms = self.atoms(factors)
        masses = atoms.sum(-1, keepdim=True)
        levels = data.project(torch.ones_like(mean)) * data.valid
        gains = levels * (self.prior(levels)[0][:, None] / masses.where(masses > TINY, 1))
        factors["activations"] = start.impose("activations", gains)
        if not self._warms_up(start):
            return factors
        state = {"_masses": masses, "_atoms": atoms if data.masked else bands.pool(atoms, 2)}
        for index, (source, _, own) in enumerate(self._spans()):
            if source.monophony:
                sums = quarter_tone_bands(data.bins, 1).pool(atoms[:, own], 2)
                state[f"_likeness{index}"] = likeness(sums)
        return factors | state

    def step(self, factors: Factors, data: Tiles, rule: Rule) -> Factors:
        """The one rule for the activations, and then for the excitations."""
        if rule.stage:
            return self._warm_up_step(factors, data, rule)
        factors = {name: factors[name] for name in self.axes}
        factors = self.updated_activations(factors, data, rule)
        if not rule.learns("excitations"):
            return factors
        return self._update_excitations(factors, data.atom_sums(*self.terms(factors, data)), rule)

    def _update_excitations(self, factors: Factors, sums: Sequence[Tensor], rule: Rule) -> Factors:
        """sums: the gradient's two parts for the last so many atoms, [B, K, F or 1]."""
        old = factors["excitations"]
        skipped, parts = self.sizes()["atoms"] - sums[0].shape[1], []
        for total in sums:
            folded = []
            for index, (group, own, span) in enumerate(self._spans()):
                if span.start < skipped:
                    folded.append(torch.ones_like(old.mT[:, own]))
                    continue
                rows = total[:, span.start - skipped : span.stop - skipped]
                rows = self._filter(rows.expand(-1, -1, old.shape[1]), factors, index)
                by_pitch = rows.unflatten(1, (group.templates, -1))
                folded.append(stretch_transpose(by_pitch, _ratios(group, rows)))
            parts.append(torch.cat(folded, 1).mT)
        return factors | {"excitations": rule.update("excitations", old, *parts)}

    def _warm_up_step(self, factors: Factors, data: Tiles, rule: Rule) -> Factors:
        """A longer step on bands, with a price on transposing.

        Templates are stretched on bins, so the engine cannot pool them for this stage.
        """
        bands = None if data.masked else quarter_tone_bands(data.bins, self.beta)
        pooled = data.pool_bins(bands, 1) if bands else data
        atoms = factors["_atoms"]
        old = resize_frames(self, "activations", factors["activations"], pooled.frames)
        price = self.prior(old)[1][:, None]

        def grow(negative: Tensor, positive: Tensor, old: Tensor) -> Tensor:
            growth = (negative * price / (positive + TINY)).clamp_min(1e-10) ** OVERRELAXATION
            return (old * growth).clamp(min=rule.floor("activations", old))

        gains = blockwise(grow, *pooled.gain_sums(atoms, old), old, reuse=True)
        factors = factors | {"activations": resize_frames(self, "activations", gains, data.frames)}
        if not (self.free and rule.learns("excitations")):
            return factors
        sums = [
            x[:, -self.free :].expand(-1, -1, pooled.bins) for x in pooled.atom_sums(atoms, gains)
        ]
        sums = [x**OVERRELAXATION for x in sums]
        sums = [bands.widen(x, 2, False) for x in sums] if bands else sums
        factors = self._update_excitations(factors, sums, rule)
        free = factors["excitations"].mT[:, -self.free :]
        free = bands.pool(free, 2) if bands else free
        return factors | {"_atoms": torch.cat([atoms[:, : -self.free], free], 1)}

    def _favour_one_note(self, factors: Factors) -> Factors:
        """Within a source and a frame, an atom gains when atoms like it are sounding.

            p ← p · (likeness·p, averaged over a few frames)^κ        κ ∝ monophony²

        p are the atoms' shares of the source, whose level stays. This can raise the cost.
        """
        parts = []
        for index, (source, _, own) in enumerate(self._spans()):
            gains = factors["activations"][:, own]
            if source.monophony:
                masses = factors["_masses"][:, own]
                shares = normalize(gains * masses, p=1, dim=1, eps=TINY)
                near = pad(shares, (_NOTE_FRAMES // 2,) * 2).unfold(-1, gains.shape[-1], 1).mean(-2)
                support = factors[f"_likeness{index}"] @ near
                favour = support.clamp_min(1e-6) ** (_ONE_NOTE_STRENGTH * source.monophony**2)
                favour = favour / ((shares * favour).sum(1, keepdim=True) + TINY)
                gains = gains * favour.where(shares > 1e-12, 1)  # or they would turn denormal
            parts.append(gains)
        return factors | {"activations": torch.cat(parts, 1)}

    def finish(self, factors: Factors, rule: Rule) -> Factors:
        """Each learned excitation gets a Euclidean norm of 1."""
        if "activations" in rule.fixed or not rule.learns("excitations"):
            return factors
        spectra = factors["excitations"]
        norms = torch.linalg.vector_norm(spectra.double(), dim=1).to(spectra.dtype)
        is_learned = torch.arange(norms.shape[1], device=norms.device) >= rule.held(
            "excitations", 2
        )
        norms = norms.where(is_learned & (norms > TINY), 1)
        by_atom = [
            norms[:, own].repeat_interleave(2 * g.semitones + 1, 1) for g, own, _ in self._spans()
        ]
        activations = factors["activations"] * torch.cat(by_atom, 1)[..., None]
        return factors | {"excitations": spectra / norms[:, None], "activations": activations}


def _semitones(source: Source, like: Tensor) -> Tensor:
    most = source.semitones
    return torch.arange(-most, most + 1, dtype=like.dtype, device=like.device)


def _ratios(source: Source, like: Tensor) -> Tensor:
    return (_semitones(source, like) / 12).exp2()
