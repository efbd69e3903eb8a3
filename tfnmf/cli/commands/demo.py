"""tfnmf demo"""

from dataclasses import replace

import numpy as np

from tfnmf.audio import save_audio
from tfnmf.cli.call import Call, Outcome
from tfnmf.cli.commands import separate
from tfnmf.cli.requests import request_of
from tfnmf.corpus.jobs.decompose import Decompose
from tfnmf.errors import InputError
from tfnmf.files import make_folder
from tfnmf.separation import Separator
from tfnmf.separation.routes import route_for
from tfnmf.task import Defaults

_NAME = "demo_mixture.wav"
RATE = 24_000
_BEAT = 0.5
_BEATS = 16
_LOW_BEATS = (4, 5, 8, 9, 12, 13)
_ATTACK = 0.03  # seconds; a sharper one would click like the drum


def make_job(call: Call) -> Decompose:
    return separate.make_job(_as_separate(call))


def run(call: Call) -> Outcome:
    others = [path for path in call.output.rglob("*.safetensors") if path.stem != _NAME]
    if others and not call.overwrite:
        raise InputError(f"{call.output} holds other results; give the demo an output of its own")
    make_job(call).check()  # refuses bad settings before anything is written
    make_folder(call.output)
    call = _as_separate(call)
    save_audio(call.inputs[0], make_mixture(), RATE)
    call.say(f"Made {call.inputs[0]}: a drone with a moving resonance, plucked notes and drums")
    return separate.run(call)


def _as_separate(call: Call) -> Call:
    """With ARMA, which the mixture shows off, unless something else chooses the model."""
    model, route = call.settings["model"], route_for(Separator(**request_of(call).stems))
    overrides = call.overrides
    is_chosen = "name" in model or "experiment" in call.typed_keys
    if not is_chosen and route.defaults().model == Defaults.model:
        model, overrides = model | {"name": "arma"}, ["model=arma", *overrides]
    settings = call.settings | {"model": model, "overwrite": True}
    # Apart from the results, whose folder of stems has the mixture's name.
    mixture = str(call.output / "input" / _NAME)
    return replace(
        call, command="separate", inputs=[mixture], settings=settings, overrides=overrides
    )


def make_parts() -> dict[str, np.ndarray]:
    """Eight seconds of mono audio for each instrument. They enter one after another."""
    time = np.arange(round(_BEATS * _BEAT * RATE)) / RATE
    noise = np.random.default_rng(0).standard_normal(len(time))
    parts = {"drone": 0.07 * _drone(time) * np.clip(np.minimum(time, time[-1] - time) * 10, 0, 1)}
    for name, pitch, beats in (("high note", 523.25, (3, 7, 11)), ("low note", 392.0, _LOW_BEATS)):
        parts[name] = 0.2 * np.sum([_pluck(time - beat * _BEAT, pitch) for beat in beats], 0)
    since = time - (np.arange(6, _BEATS - 1)[:, None] + 0.5) * _BEAT
    strokes = np.sum(np.exp(-30 * np.abs(since)) * (since >= 0), 0)
    parts["drum"] = 0.25 * (noise - 0.7 * np.roll(noise, 1)) * strokes
    gain = 0.9 / np.abs(sum(parts.values())).max()
    return {name: gain * part for name, part in parts.items()}


def make_mixture() -> np.ndarray:
    """The parts over a faint hiss, as in any recording."""
    mixture = np.sum(list(make_parts().values()), 0)
    return mixture + 1e-3 * np.random.default_rng(1).standard_normal(len(mixture))


def _drone(time: np.ndarray) -> np.ndarray:
    """Harmonics of 82 Hz through a two-pole resonance that sweeps from 500 to 2500 Hz."""
    pole = 0.96 * np.exp(2j * np.pi * (1500 - 1000 * np.cos(2 * np.pi * time / 2.7)) / RATE)
    sound = np.zeros_like(time)
    for frequency in np.arange(82.4, 6000, 82.4):
        delay = np.exp(-2j * np.pi * frequency / RATE)
        gain = 1 / np.abs((1 - pole * delay) * (1 - pole.conj() * delay))
        sound += gain * np.abs(pole.imag) * np.sin(2 * np.pi * frequency * time + frequency**2)
    return sound / sound.std()


def _pluck(since: np.ndarray, pitch: float) -> np.ndarray:
    """A string, whose higher partials die away first."""
    since, partials = np.maximum(since, 0), np.arange(1, 11)[:, None]
    decay = np.minimum(since / _ATTACK, 1) * np.exp(-since * (3 + 1.5 * partials)) / partials
    return np.sum(decay * np.sin(2 * np.pi * pitch * partials * since), axis=0) * 2
