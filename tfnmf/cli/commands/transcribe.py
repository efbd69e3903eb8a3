"""tfnmf transcribe INPUT... output=DIR"""

import os
from typing import TypeVar

from tfnmf.cli.call import Call, Outcome
from tfnmf.cli.requests import logistics_of
from tfnmf.corpus.driver import run_job
from tfnmf.corpus.jobs.transcribe import MIDI, NoteRequest, Transcribe
from tfnmf.errors import InputError
from tfnmf.inputs import absolute

_MOST_NAMED = 20  # inputs in the command that each page shows
_Job = TypeVar("_Job", bound=Transcribe)


def make_job(call: Call) -> Transcribe:
    return job_of_kind(call, Transcribe)


def job_of_kind(call: Call, kind: type[_Job]) -> _Job:
    if any(key.startswith("dictionary.") for key in call.paths):
        raise InputError("transcription takes one dictionary=FOLDER, with a recording of each key")
    asked = (call.settings.get("instrument"), call.settings.get("threshold"))
    request = NoteRequest.of_notes(*asked, call.paths.get("dictionary"))
    own = call.pick("root", "start", "duration", "channels", "join", "report")
    if len(call.inputs) <= _MOST_NAMED:
        own["typed_inputs"] = tuple(str(absolute(os.path.expanduser(x))) for x in call.inputs)
    job = kind(request, call.inputs, absolute(call.output), words=call.settings_words, **own)
    return job.with_folder_settings(call.overwrite)


def run(call: Call) -> Outcome:
    job = make_job(call)
    summary = run_job(job, logistics_of(call))
    counts = [row.columns["notes"] for row in summary.iter_rows() if row.status == "ok"]
    if len(counts) == 1:
        (midi,) = (row.factors for row in summary.iter_rows() if row.factors.endswith(MIDI))
        call.say(f"{counts[0]:,} note{'s' * (counts[0] != 1)} in {call.output / midi}")
    call.say(f"{summary}. See {call.output / (job.front_files[-1] if counts else 'index.csv')}")
    call.print_failures(summary.failed)
    return Outcome(len(summary.failed))
