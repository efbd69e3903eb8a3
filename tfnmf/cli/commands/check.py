"""tfnmf check"""

import time
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import numpy as np
import torch

from tfnmf.cli.call import Call, Outcome
from tfnmf.cli.commands.demo import RATE, make_parts
from tfnmf.cli.messages import complain
from tfnmf.errors import CannotCompile, InputError
from tfnmf.models import MODELS
from tfnmf.runners.devices import CPU, first_sentence, working_devices
from tfnmf.runners.processes import probe_apart
from tfnmf.separation.plan import Plan, resolve
from tfnmf.separation.request import Request
from tfnmf.separation.routes import ROUTES
from tfnmf.separation.stems import stems_of
from tfnmf.task import Recording

_ITERATIONS = 20
_COPIES = {"cpu": 2, "cuda": 32}
_WORTH_COMPILING = 1.2  # times as fast
_MOST_COST_APART = 0.02
_MOST_STEMS_APART = 0.1
_HEAD = f"{'model':<24}{'cost':>8}{'stems':>8}{'CPU':>9}{'here':>9}{'ratio':>8}"
_LEGEND = (
    "cost, stems: how far they are from the CPU's.\n"
    "CPU, here: seconds of audio fitted in a second, at {} iterations of a batch, not compiled."
)


def run(call: Call) -> Outcome:
    devices = working_devices(call.settings.get("device", "cuda"), probe_apart)
    parts = np.stack(list(make_parts().values()))
    angles = np.linspace(0.2, 1.4, len(parts))
    hiss = 1e-3 * np.random.default_rng(0).standard_normal((2, parts.shape[1]))
    audio = torch.from_numpy(np.stack([np.cos(angles), np.sin(angles)]) @ parts + hiss).float()
    on_cpu, failed = {}, 0
    if devices.note:
        complain(devices.note)
        failed += devices.best != CPU
    for device in devices.usable_bytes:
        name = "" if device == CPU else f" ({torch.cuda.get_device_name(device)})"
        call.say(f"{device}{name}, PyTorch {torch.__version__}\n{_HEAD}")
        for model in MODELS:
            try:
                plan = _plan(model)
                if model not in on_cpu:
                    on_cpu[model] = _measured(plan, audio, CPU)
                ours = _measured(plan, audio, device)
            except Exception as error:
                complain(f"{model} failed on {device}: {first_sentence(error)}")
                failed += 1
                continue
            (cost, stems, speed), (true_cost, true_stems, cpu) = ours, on_cpu[model]
            apart = abs(cost / true_cost - 1), float(stems.dist(true_stems) / true_stems.norm())
            speeds = f"{cpu:9,.0f}{speed:9,.0f}{speed / cpu:7.1f}x"
            call.say(f"{model:<24}{apart[0]:8.2%}{apart[1]:8.2%}{speeds}")
            if not (apart[0] < _MOST_COST_APART and apart[1] < _MOST_STEMS_APART):
                complain(f"{model} on {device} does not agree with the CPU")
                failed += 1
        for model in MODELS:
            if not failed and MODELS[model].preset.compiled_on:
                call.say(_advice_on_compiling(_plan(model), audio, device))
    call.say(_LEGEND.format(_ITERATIONS) + "\nEvery model agrees with the CPU." * (not failed))
    return Outcome(failed)


def _advice_on_compiling(plan: Plan, audio: torch.Tensor, device: torch.device) -> str:
    """Time a batch of short clips both ways, each for a second time."""
    model, stft = plan.model, plan.stft_at(RATE)
    V = stft(audio.mean(0).to(device))[:, :64].expand(_COPIES[device.type], -1, -1)

    def seconds(compile: bool) -> float:
        began = time.perf_counter()
        model.fit(V, n_iter=_ITERATIONS, tol=0, start="random", compile=compile).cost.cpu()
        return time.perf_counter() - began

    try:
        _, eager, first, compiled = map(seconds, (False, False, True, True))
    except CannotCompile as error:
        return f"{model.name} cannot be compiled here, so leave fit.compile as it is: {error}"
    ratio, stall = eager / compiled, first - compiled
    found = f"{model.name} compiled is {ratio:.1f}x as fast, after {stall:.0f} s for each shape"
    if ratio < _WORTH_COMPILING:
        return f"{found}: leave fit.compile as it is."
    return f"{found}: set fit.compile=true for a job of hours."


def _plan(model: str) -> Plan:
    """On the route that was made for the model, if there is one."""
    fit = {"n_iter": _ITERATIONS, "tol": 0, "compile": False}
    asking: list[dict[str, Any]] = [{"sources": word} for route in ROUTES for word in route.words]
    for stems in ({}, *asking, {"sources": 2, "spatial": True}):
        with suppress(InputError):
            if (plan := resolve(Request(fit=fit, stems=stems))).model.name == model:
                return plan
    return resolve(Request({"name": model}, fit=fit))


def _measured(
    plan: Plan, audio: torch.Tensor, device: torch.device
) -> tuple[float, torch.Tensor, float]:
    """The cost, the stems, and the speed of a second fit, when the device has warmed up."""
    recording = Recording.of(audio, RATE, device)
    fit, analysis = plan.fit_alone(recording)
    V, stems = analysis.V, stems_of(fit, recording, analysis).audio().cpu()
    copies, began = _COPIES[device.type], time.perf_counter()
    # Without the route's own start, which may take only one recording.
    fit.model.fit(V.expand(copies, *V.shape), stft=fit.stft, **asdict(plan.options)).cost.cpu()
    speed = copies * audio.shape[-1] / RATE / (time.perf_counter() - began)
    return float(fit.cost), stems, speed
