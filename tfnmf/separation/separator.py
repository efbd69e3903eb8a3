"""Which stems to make of a recording, and the whole way from audio to them."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import astuple, dataclass, field, replace
from typing import Any

import numpy as np
import soxr
import torch
from torch import Tensor

from tfnmf.audio import STFT, spectrogram, stream_stems
from tfnmf.audio.blocks import Audio
from tfnmf.audio.resynthesis import check_resynthesis
from tfnmf.audio.stft import as_waveform
from tfnmf.engine import Fit, Model
from tfnmf.engine.settings import real_number, whole_number
from tfnmf.errors import InputError
from tfnmf.models import NMF, load
from tfnmf.separation.grouping import MAX_COMPONENTS, blind_shares
from tfnmf.separation.notes import Note, as_notes
from tfnmf.separation.phase import MAX_ITERATIONS, stream_misi
from tfnmf.separation.profile import Profile
from tfnmf.separation.routes import dictionaries as known
from tfnmf.separation.routes import score as scores
from tfnmf.separation.routes.percussion import percussive_shares
from tfnmf.separation.split import Split

HARMONIC_PERCUSSIVE = "harmonic_percussive"
MAX_SOURCES = 32
MAX_CHANNELS = 64


@dataclass(frozen=True)
class Separator:
    """Which stems to make, and how. With no arguments, there is one for each component.

    sources: a number of sources to find blindly, or "harmonic_percussive".
    dictionaries: a stem for each, by name. They are held fixed.
    score: notes; a stem for each of their sources, or else for each pitch.
    free: components learned beside the dictionaries or the score. Their stem is "rest".
    misi: iterations of phase estimation. 0 keeps the mixture's phase.
    exponent: of the masks, C^exponent / Σ C^exponent.
    resynthesis: "mask", or "magnitude" for each part's own magnitude with the mixture's phase.
    """

    sources: int | str | None = None
    dictionaries: Mapping[str, Fit] = field(default_factory=dict)
    score: Sequence[Note] | None = None
    free: int = 0
    misi: int = 0
    exponent: float = 1.0
    resynthesis: str = "mask"

    def __post_init__(self) -> None:
        if isinstance(self.sources, str) and self.sources != HARMONIC_PERCUSSIVE:
            raise InputError(f"sources is a number or {HARMONIC_PERCUSSIVE}, not {self.sources!r}")
        if self.sources not in (None, HARMONIC_PERCUSSIVE):
            object.__setattr__(
                self, "sources", whole_number("sources", self.sources, 1, MAX_SOURCES)
            )
        object.__setattr__(self, "misi", whole_number("misi", self.misi, 0, MAX_ITERATIONS))
        object.__setattr__(self, "free", whole_number("free", self.free, 0))
        object.__setattr__(self, "exponent", real_number("exponent", self.exponent, 0))
        if self.score is not None:
            object.__setattr__(self, "score", as_notes(self.score))
        if self.dictionaries:
            known.check_dictionaries(self.dictionaries, self.free)
        if self.dictionaries and self.score:
            raise InputError("give dictionaries or a score, not both")
        if self.free and not (self.dictionaries or self.score):
            raise InputError("free adds components to a dictionary or a score; else set the rank")
        if self.free and known.REST in self._members():
            raise InputError(f"{known.REST!r} names the free components' stem; choose another name")
        if self.sources is not None and (named := self._named_groups()):
            raise InputError(f"the stems are already named ({', '.join(named)}); leave sources out")
        if self.misi and self.resynthesis != "mask":
            raise InputError("misi keeps the stems' sum, so it needs resynthesis=mask")

    def settings(self) -> dict[str, Any]:
        """Plain values that, with the dictionaries, decide the stems."""
        plain = ("sources", "free", "misi", "exponent", "resynthesis")
        score = [list(astuple(note)) for note in self.score] if self.score else None
        return {name: getattr(self, name) for name in plain} | {"score": score}

    def defaults(self) -> dict[str, Any]:
        """The NMF's `rank` and the STFT's `window_ms` that suit these stems, where it matters."""
        if self.dictionaries:
            return {}
        if self.sources == HARMONIC_PERCUSSIVE:
            return {"rank": 32, "window_ms": 128.0}
        if isinstance(self.sources, int):
            return {"rank": min(16 * self.sources, 128), "window_ms": 128.0}
        return {"window_ms": 128.0} if self.score else {}

    def check(self, model: Model, stft: STFT) -> None:
        """Refuse what could not give stems, before a fit is spent on it."""
        check_resynthesis(stft, self.resynthesis, self.exponent)
        if self.dictionaries:
            known.check_use(self.dictionaries, model, stft)
        if self.score and model.name not in scores.SCORE_MODELS:
            choices = " or ".join(scores.SCORE_MODELS)
            raise InputError(f"a score starts the model {choices}, not {model.name}")
        if isinstance(self.sources, int) and not model.is_auto:
            sized = known.joined(self.dictionaries, model, 0)[0] if self.dictionaries else model
            _check_components(sized, self.sources)

    def prepare(self, model: Model, stft: STFT, frames: int) -> tuple[Model, dict[str, Any]]:
        """The model to fit, and the `fixed` or `init` to pass to its `fit`."""
        if self.dictionaries:
            model, fixed = known.joined(self.dictionaries, model, self.free)
            return model, {"fixed": fixed}
        if self.score:
            model, init = scores.score_start(self.score, model, stft, frames, self.free)
            return model, {"init": init}
        return model, {}

    def split(
        self, fit: Fit, audio: Callable[[], Audio] | None = None, sample_rate: int | None = None
    ) -> Split:
        """Share out one item's components.

        audio: gives the recording afresh, whole or in blocks, for the sources' positions.
        """
        if fit.cost.ndim or fit.stft is None or fit.stft.sample_rate is None:
            raise InputError(
                "stems are made from one item's fit, with stft=STFT(..., sample_rate=...)"
            )
        if named := self._named_groups():
            split = Split.of_groups(fit, named)
            return known.reclaimed(split) if self.dictionaries and self.free else split
        if self.sources is None:
            width = max(2, len(str(fit.n_components - 1)))
            each = {f"component_{i:0{width}}": [i] for i in range(fit.n_components)}
            return Split.of_groups(fit, each)
        if isinstance(self.sources, str):
            profile, names = Profile.of(fit), ["harmonic", "percussive"]
            shares = percussive_shares(profile)
        else:
            _check_components(fit.model, self.sources)
            profile = Profile.of(fit, audio() if audio else None, sample_rate)
            names = [f"source_{i + 1}" for i in range(self.sources)]
            shares = blind_shares(profile, self.sources)
        return Split.of_shares(fit, names, shares, profile.levels)

    def render(self, split: Split, audio: Audio, sample_rate: int) -> Iterator[Tensor]:
        """Consecutive blocks [stems, channels, n] of the stems' audio."""
        stft = split.fit.stft
        assert stft
        source = (audio, split.parts, split.fit.frames, stft)
        shared: dict[str, Any] = {"sample_rate": sample_rate, "exponent": self.exponent}
        if self.misi:
            return stream_misi(*source, **shared, n_iter=self.misi)
        return stream_stems(*source, **shared, method=self.resynthesis)

    def stems(
        self, fit: Fit, audio: Callable[[], Audio], sample_rate: int
    ) -> tuple[list[str], list[list[int]], Iterator[Tensor]]:
        """`split` and `render`: the stems' names, their components and their audio."""
        split = self.split(fit, audio, sample_rate)
        return split.names, split.groups, self.render(split, audio(), sample_rate)

    def fit(self, audio: Tensor, sample_rate: int, model: Model, stft: STFT, **options: Any) -> Fit:
        """Fit audio [channels, samples], resampled if the STFT has another rate."""
        stft = replace(stft, sample_rate=stft.sample_rate or sample_rate)
        self.check(model, stft)
        V = spectrogram(resampled(audio, sample_rate, stft.sample_rate), stft)
        model, given = self.prepare(model, stft, V.shape[-1])
        return model.fit(V, stft=stft, **given, **options)

    def _members(self) -> dict[str, list[int]]:
        return scores.members(self.score) if self.score else known.members(self.dictionaries)

    def _named_groups(self) -> dict[str, Sequence[int]]:
        """Empty for one dictionary alone, whose only stem would be the input."""
        groups: dict[str, Sequence[int]] = dict(self._members())
        if self.free:
            first = sum(map(len, groups.values()))
            groups[known.REST] = range(first, first + self.free)
        return {} if self.dictionaries and len(groups) == 1 else groups


def resampled(audio: Tensor, rate: int, target: int | None) -> Tensor:
    """Audio [channels, samples] at another rate, with at least one sample."""
    if target in (None, rate):
        return audio
    samples = soxr.resample(audio.T.cpu().numpy(), rate, target)
    samples = np.pad(samples, ((0, int(not len(samples))), (0, 0)))
    return torch.from_numpy(samples).T.to(audio.device)


def _check_components(model: Model, sources: int) -> None:
    if model.n_components > MAX_COMPONENTS:
        raise InputError(
            f"at most {MAX_COMPONENTS} components can be grouped, not {model.n_components}"
        )
    if model.n_components < sources:
        raise InputError(
            f"{sources} sources need as many components, and the model has "
            f"{model.n_components}; raise its rank"
        )


def separate(
    audio: Tensor | np.ndarray,
    sample_rate: int,
    sources: int | str | None = None,
    *,
    dictionaries: Mapping[str, Fit | str | os.PathLike[str]] | None = None,
    score: Iterable[Any] | str | os.PathLike[str] | None = None,
    free: int = 0,
    model: Model | None = None,
    stft: STFT | None = None,
    misi: int = 0,
    exponent: float = 1.0,
    n_iter: int = 200,
    tol: float = 1e-4,
    seed: int = 0,
    restarts: int = 1,
) -> Tensor:
    """Split a recording into stems [stems, channels, samples] that sum to it.

    Args:
        audio: tensor or array [channels, samples]. For [samples], the result is [stems, samples].
        sources: how many sources to find blindly, loudest first; or "harmonic_percussive", for
            those two. With no sources, dictionaries or score, each component is a stem.
        dictionaries: name → a fit or factor file of that source alone; a stem each, in order.
        score: a file or rows of (pitch, start, end[, source]); a stem for each source, or else
            each pitch, in order of appearance.
        free: components to learn beside the dictionaries or the score. They make a last stem.
        model, stft: by default the dictionaries', or else KL NMF of the magnitudes.
        misi: iterations of phase estimation. 0 keeps the mixture's phase.
        exponent: of the masks, C^exponent / Σ C^exponent.
        n_iter, tol, seed, restarts: as in `Model.fit`.
    """
    waveform = _checked(audio)
    rate = whole_number("sample_rate", sample_rate, 1)
    if dictionaries is not None and not isinstance(dictionaries, Mapping):
        raise InputError("dictionaries must map names to fits, as in {'flute': fit}")
    fits = {
        name: load(value) if isinstance(value, str | os.PathLike) else value
        for name, value in (dictionaries or {}).items()
    }
    notes = None if score is None else as_notes(score)
    separator = Separator(sources, fits, notes, free, misi, exponent)
    first, defaults = next(iter(fits.values()), None), separator.defaults()
    model = model or (first.model if first else NMF(defaults.get("rank", NMF.rank)))
    if not isinstance(model, Model) or not isinstance(stft, STFT | None):
        raise InputError("model must be a model such as tfnmf.NMF(16), and stft a tfnmf.STFT")
    stft = stft or (first.stft if first else _default_stft(model, rate, defaults))
    if stft is None:
        raise InputError("the dictionary does not say which STFT it was learned from; pass stft=")

    channels = torch.atleast_2d(waveform)
    options = {"n_iter": n_iter, "tol": tol, "seed": seed, "restarts": restarts}
    fit = separator.fit(channels, rate, model, stft, **options)
    split = separator.split(fit, lambda: channels, rate)
    stems = torch.cat(list(separator.render(split, channels, rate)), -1)
    return stems if waveform.ndim == 2 else stems[:, 0]


def _checked(audio: Any) -> Tensor:
    if not isinstance(audio, Tensor | np.ndarray):
        raise InputError(
            f"audio must be a tensor or an array, not {type(audio).__name__}; "
            "tfnmf.load_audio reads a file"
        )
    waveform = as_waveform(audio).detach()
    if waveform.ndim > 2 or waveform.numel() == 0:
        raise InputError(f"expected audio [channels, samples], got {list(waveform.shape)}")
    if waveform.ndim == 2 and len(waveform) > MAX_CHANNELS:
        raise InputError(
            f"expected audio [channels, samples] with at most {MAX_CHANNELS} channels, got "
            f"{list(waveform.shape)}; if the samples come first, pass audio.T"
        )
    if not waveform.isfinite().all():
        raise InputError("the audio holds NaN or infinity")
    return waveform


def _default_stft(model: Model, rate: int, defaults: Mapping[str, Any]) -> STFT:
    window_ms = model.usual_window_ms or defaults.get("window_ms", 64.0)
    return STFT.from_ms(window_ms, sample_rate=rate, **model.usual_spectrogram())
