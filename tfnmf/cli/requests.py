"""A call in the library's terms. Here only typing mistakes are refused; nothing gets a default."""

import re
from pathlib import Path
from typing import Any

from tfnmf.cli.call import Call
from tfnmf.corpus.driver import Logistics
from tfnmf.errors import InputError
from tfnmf.inputs import FACTORS_SUFFIX
from tfnmf.music import read_score
from tfnmf.runners.base import Runner
from tfnmf.runners.cluster import RayRunner
from tfnmf.runners.local import LocalRunner
from tfnmf.separation.examples import is_factor_file, load_dictionaries
from tfnmf.separation.framing import IN_MS
from tfnmf.separation.plan import Plan
from tfnmf.separation.request import Request
from tfnmf.separation.separator import OPTIONS

# Anything less was meant as seconds or as kHz, and would make a frame of every sample.
_MINIMUMS = {
    "window_ms": (1, "milliseconds"),
    "hop_ms": (0.1, "milliseconds"),
    "sample_rate": (200, "Hz"),
}


def request_of(call: Call, *, with_score: bool = True) -> Request:
    stems = {key: value for key, value in call.pick(*OPTIONS).items() if value not in (None, {})}
    files = {key: path for key, path in call.paths.items() if key.startswith("dictionary")}
    if files:
        stems["dictionaries"] = _dictionaries(files)
    elif "score" not in call.paths and stems.get("free"):
        raise InputError("free= adds components to a dictionary=FILE; without one, set model.rank")
    if "score" in call.paths:
        if "model.rank" in call.typed_keys:
            raise InputError("a score sets the rank by its pitches; free=N adds more components")
        if with_score:
            stems["score"] = read_score(call.paths["score"])
    model = call.settings["divergence"] | call.settings["model"]
    first = next(iter(files.values()), Request.dictionary_file)
    request = load_dictionaries(Request(model, _stft(call), call.settings["fit"], stems, first))
    fit = next(iter(request.stems["dictionaries"].values())) if files else None
    if fit and (fit.stft is None or fit.stft.sample_rate is None):
        raise InputError(
            f"{first} does not say which spectrogram it was learned from; "
            "fit it with stft=STFT(..., sample_rate=...), or use `tfnmf learn`"
        )
    return request


def _stft(call: Call) -> dict[str, Any]:
    settings = dict(call.settings["stft"])
    for name, (least, unit) in _MINIMUMS.items():
        if 0 < (value := settings.get(name) or 0) < least:
            raise InputError(
                f"stft.{name} is in {unit} and at least {least}; did you mean {1000 * value:g}?"
            )
    for samples, duration in IN_MS.items():
        is_typed = f"stft.{samples}" in call.typed_keys  # Then a file's duration gives way.
        if is_typed and settings.pop(duration, None) and f"stft.{duration}" in call.typed_keys:
            raise InputError(f"set stft.{samples} or stft.{duration}, not both")
    return settings


def _dictionaries(files: dict[str, str]) -> dict[str, str]:
    """Each path by its stem's name."""
    paths: dict[str, str] = {}
    for key, path in files.items():
        file = Path(path)
        own = file.name.removesuffix(FACTORS_SUFFIX) if is_factor_file(file) else file.stem
        if (name := key.partition(".")[2] or own) in paths:
            raise InputError("two dictionaries have the same name; use dictionary.NAME=FILE")
        paths[name] = path
    return paths


def check_all_apply(call: Call, plan: Plan) -> None:
    """In a sweep, a setting may be meant for the other jobs."""
    typed, stft = set() if call.sweep_folder else call.typed_keys, plan.framing.stft
    if stft.is_linear and (keys := typed & {"stft.f_min", "stft.f_max"}):
        raise InputError(
            f"{min(keys)} applies only to stft=log or mel; to leave out the top of a linear axis, "
            "lower stft.sample_rate"
        )
    if stft.window != "chebyshev" and "stft.attenuation" in typed:
        raise InputError("stft.attenuation applies only to stft.window=chebyshev")


def logistics_of(call: Call) -> Logistics:
    shard = Logistics.shard
    if "shard" in call.settings:
        if not (match := re.fullmatch(r"(\d+)/(\d+)", text := call.settings["shard"])):
            raise InputError(f"a shard is written INDEX/COUNT, as 3/16, not {text!r}")
        shard = int(match[1]), int(match[2])
    exclude = [call.sweep_folder] if call.sweep_folder else []
    return Logistics(_runner(call), shard, call.overwrite, not call.quiet, exclude)


def _runner(call: Call) -> Runner:
    settings = call.settings["runner"] | call.pick("device")
    name = settings.pop("name", "local")
    if name == "ray":
        return RayRunner(**settings)
    if name != "local" or settings.pop("address", None):
        raise InputError("choose runner=local or runner=ray; only Ray has a runner.address")
    return LocalRunner(**settings)
