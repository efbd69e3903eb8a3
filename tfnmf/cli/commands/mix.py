"""tfnmf mix FOLDER output=DIR"""

from tfnmf.cli.call import Call, Outcome
from tfnmf.errors import InputError
from tfnmf.evaluation.mixtures import MixtureMaker


def make_job(call: Call) -> MixtureMaker:
    return MixtureMaker(**call.settings["mix"])


def run(call: Call) -> Outcome:
    if len(call.inputs) > 1:
        raise InputError("mix takes one folder, which holds notes/<instrument>/ and drums/")
    tracks = make_job(call).write(call.inputs[0], call.output)
    call.say(f"{len(tracks)} track{'s' * (len(tracks) != 1)} in {call.output}")
    return Outcome()
