"""tfnmf mix FOLDER output=DIR"""

from dataclasses import asdict

from tfnmf.cli.call import Call, Outcome
from tfnmf.errors import InputError
from tfnmf.evaluation.mixtures import MixtureMaker


def run(call: Call) -> Outcome:
    if len(call.inputs) > 1:
        raise InputError("mix takes one folder, which holds notes/<instrument>/ and drums/")
    maker = MixtureMaker(**asdict(call.config.mix))
    tracks = maker.write(call.inputs[0], call.output)
    call.say(f"{len(tracks)} track{'s' * (len(tracks) != 1)} in {call.output}")
    return Outcome()
