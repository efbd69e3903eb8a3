"""From the configuration to a model and its spectrogram."""

from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

from tfnmf.audio import STFT
from tfnmf.cli.call import Call
from tfnmf.cli.hints import one_of
from tfnmf.cli.schema import STFTConfig
from tfnmf.corpus.recipe import Recipe
from tfnmf.engine import Fit, Model
from tfnmf.errors import InputError
from tfnmf.models import ARMANMF, MODELS, NMF, ConvolutiveNMF, MarkovNMF, load

_IN_MS = {"n_fft": "window_ms", "hop": "hop_ms"}
# Anything less was meant as seconds or as kHz, and would make a frame of every sample.
_LEAST = {
    "window_ms": (1, "milliseconds"),
    "hop_ms": (0.1, "milliseconds"),
    "sample_rate": (200, "Hz"),
}


def build_recipe(call: Call, suited: Mapping[str, Any]) -> Recipe:
    """`suited` may hold a `rank` and a `window_ms`, for where the usual defaults still stand."""
    config = call.config
    model = _model(call)
    if "rank" in suited and "model.rank" not in call.typed_keys:
        model = _with_suited_rank(model, suited["rank"], "experiment" in call.typed_keys)
    stft, window_ms, hop_ms = _spectrogram(call, suited.get("window_ms"))
    recipe = Recipe(model, stft, window_ms, hop_ms, asdict(config.fit), free=config.free)
    files = {key: path for key, path in call.paths.items() if key.startswith("dictionary")}
    if files:
        return _with_dictionaries(call, recipe, files)
    if not call.sweep_folder:  # In a sweep, these may be meant for the other jobs.
        _check_all_apply(call.typed_keys, stft)
    if "score" in call.paths and "model.rank" in call.typed_keys:
        raise InputError("a score sets the rank by its pitches; free=N adds more components")
    if config.free and "score" not in call.paths:
        raise InputError("free= adds components to a dictionary=FILE; without one, set model.rank")
    return recipe


def _with_suited_rank(model: Model, rank: int, in_experiment: bool) -> Model:
    """A component that changes over time holds more of a note, so half as many are needed."""
    if isinstance(model, NMF):
        return replace(model, rank=rank) if model.rank == NMF.rank else model
    # An experiment that chooses such a model may well mean its usual rank.
    if isinstance(model, ARMANMF | ConvolutiveNMF | MarkovNMF) and not in_experiment:
        return replace(model, rank=rank // 2) if model.rank == type(model).rank else model
    return model


def _model(call: Call) -> Model:
    settings = dict(call.config.model)
    kind = MODELS[one_of("model", str(settings.pop("name", "")), MODELS)]
    for name in settings:
        one_of(f"setting of model={kind.name}", name, [field.name for field in fields(kind)])
    return kind(**{"beta": call.config.divergence.beta, **settings})


def _spectrogram(call: Call, suited_ms: float | None) -> tuple[STFT, float | None, float | None]:
    settings = asdict(call.config.stft)
    for name, (least, unit) in _LEAST.items():
        if 0 < (value := settings[name] or 0) < least:
            raise InputError(
                f"stft.{name} is in {unit} and at least {least}; did you mean {1000 * value:g}?"
            )
    if settings["window_ms"] is None and settings["n_fft"] == STFTConfig.n_fft:
        settings["window_ms"] = None if "stft.window_ms" in call.typed_keys else suited_ms
    for samples, duration in _IN_MS.items():
        if f"stft.{samples}" in call.typed_keys:
            if f"stft.{duration}" in call.typed_keys and settings[duration] is not None:
                raise InputError(f"set stft.{samples} or stft.{duration}, not both")
            settings[duration] = None
    window_ms, hop_ms = settings.pop("window_ms"), settings.pop("hop_ms")
    if settings["hop"] is None:
        settings["hop"] = max(1, settings["n_fft"] // 4)
        if window_ms is not None and hop_ms is None:
            hop_ms = window_ms / 4
    return STFT(**settings), window_ms, hop_ms


def _check_all_apply(typed: set[str], stft: STFT) -> None:
    if not stft.bins_per_octave and (keys := typed & {"stft.f_min", "stft.f_max"}):
        raise InputError(
            f"{min(keys)} applies only to stft=log; to leave out the top of a linear axis, "
            "lower stft.sample_rate"
        )
    if stft.window != "chebyshev" and "stft.attenuation" in typed:
        raise InputError("stft.attenuation applies only to stft.window=chebyshev")


def _with_dictionaries(call: Call, asked: Recipe, files: dict[str, str]) -> Recipe:
    """A dictionary brings its model and spectrogram; what was typed may not contradict them."""
    dictionaries = {key.partition(".")[2] or _stem(path): load(path) for key, path in files.items()}
    if len(dictionaries) < len(files):
        raise InputError("two dictionaries have the same name; use dictionary.NAME=FILE")
    path, first = next(iter(files.values())), next(iter(dictionaries.values()))
    if first.stft is None or first.stft.sample_rate is None:
        raise InputError(
            f"{path} does not say which spectrogram it was learned from; "
            "fit it with stft=STFT(..., sample_rate=...), or use `tfnmf learn`"
        )
    _check_spectrogram(call.typed_keys, asked, first.stft, path)
    model, free = _adapted_model(call, asked.model, list(dictionaries.values()), path)
    return Recipe(model, first.stft, None, None, asked.fit_options, dictionaries, free)


def _stem(path: str) -> str:
    return Path(path).name.removesuffix(".safetensors")


def _conflict(key: str, asked: Any, own: Any, path: str) -> InputError:
    return InputError(
        f"{key}={asked} conflicts with {path}, which was learned with {key}={own}; "
        "leave it out, or learn the dictionary again"
    )


def _check_spectrogram(typed: set[str], asked: Recipe, own: STFT, path: str) -> None:
    assert own.sample_rate
    names = {key.removeprefix("stft.") for key in typed if key.startswith("stft.")}
    names |= {"power", "bins_per_octave"} if "stft" in typed else set()
    wanted = asked.stft_at(own.sample_rate)
    for name in sorted(names):
        setting = next((samples for samples, ms in _IN_MS.items() if ms == name), name)
        if getattr(wanted, setting) != getattr(own, setting):
            if setting == name:
                raise _conflict(f"stft.{name}", getattr(wanted, name), getattr(own, name), path)
            duration = f"{1000 * getattr(own, setting) / own.sample_rate:g}"
            raise _conflict(f"stft.{name}", getattr(asked, name), duration, path)


def _adapted_model(call: Call, asked: Model, fits: list[Fit], path: str) -> tuple[Model, int]:
    """The first dictionary's model with the settings that were typed, and the free components."""
    own, typed, free = fits[0].model, call.typed_keys, call.config.free
    if asked.name != own.name:
        raise _conflict("model", asked.name, own.name, path)
    names = {key.removeprefix("model.") for key in typed if key.startswith("model.")} - {"name"}
    names |= {"beta"} if typed & {"divergence", "divergence.beta"} else set()
    if "rank" in names:
        known = sum(fit.model.sizes().get("rank", 0) for fit in fits)
        rank = asked.settings()["rank"]
        if rank == "auto" or rank < known or ("free" in typed and rank != known + free):
            raise _conflict("model.rank", rank, known, path)
        names, free = names - {"rank"}, rank - known
    shaping = {axis for name in fits[0].dictionary for axis in own.axes[name]}
    for name in names & shaping:
        if getattr(asked, name) != getattr(own, name):
            raise _conflict(f"model.{name}", getattr(asked, name), getattr(own, name), path)
    return replace(own, **{name: getattr(asked, name) for name in names}), free
