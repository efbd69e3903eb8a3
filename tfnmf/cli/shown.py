"""--show-config: every setting of a call, with the value that it would run with."""

from contextlib import suppress
from dataclasses import asdict
from typing import Any

from tfnmf.cli.call import Call
from tfnmf.cli.commands import COMMANDS, load_command
from tfnmf.cli.requests import logistics_of
from tfnmf.errors import InputError
from tfnmf.separation.framing import IN_MS
from tfnmf.separation.plan import Plan
from tfnmf.separation.separator import OPTIONS


def resolved_settings(call: Call) -> dict[str, Any]:
    keys, settings = COMMANDS[call.command].keys, dict[str, Any]()
    job = (
        load_command(call.command).make_job(call)
        if {"model", "mix", "runner"} & set(keys)
        else None
    )
    if "mix" in keys:
        assert job
        settings["mix"] = asdict(job)
    elif job and "model" not in getattr(job, "settings", keys):
        settings = _job_settings(call, job)
    elif job:
        settings = _plan_settings(job.plan, _first_rate(call, job)) | _job_settings(call, job)
    settings.setdefault("device", call.settings.get("device", "cuda"))  # for `check`
    settings.setdefault("format", call.settings.get("format", "wav"))  # for `render`
    settings |= {"overwrite": call.overwrite, "quiet": call.quiet}
    return {key: value for key, value in settings.items() if key in keys}


def _first_rate(call: Call, job: Any) -> int | None:
    with suppress(InputError, IndexError):
        return job.measure(job.found([call.output])[1][0]).stft.sample_rate
    return None


def _plan_settings(plan: Plan, rate: int | None) -> dict[str, Any]:
    """A window given as a duration has its samples at `rate`, and without one, null."""
    model, framing = plan.task.sized(plan.model).settings(), plan.framing
    stft = asdict(framing.stft) | {name: getattr(framing, name) for name in IN_MS.values()}
    rate = framing.stft.sample_rate or rate
    for samples, duration in IN_MS.items():
        if stft[duration]:
            stft[samples] = getattr(framing.at(rate), samples) if rate else None
    return {
        "model": {"name": plan.model.name} | {k: v for k, v in model.items() if k != "beta"},
        "divergence": {"beta": model["beta"]},
        "stft": stft,
        "fit": asdict(plan.options),
        **{k: OPTIONS[k].usual if v is None else v for k, v in plan.stems.options().items()},
        "free": plan.stems.free or 0,
    }


def _job_settings(call: Call, job: Any) -> dict[str, Any]:
    how = logistics_of(call)
    runner = {"name": "local", "address": None} | call.settings["runner"] | asdict(how.runner)
    device, shard = runner.pop("device"), "{}/{}".format(*how.shard)
    return job.shown_settings() | {"device": device, "runner": runner, "shard": shard}
