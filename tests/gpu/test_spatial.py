"""FastMNMF and its stems on the fit's device."""

import tfnmf
from tests.models.cases import assert_near
from tests.rooms import RATE, in_room


def test_the_start_and_the_steps_never_wait_for_the_device(card):
    audio = in_room(seconds=1).sum(0)
    options = {"spatial": True, "n_iter": 3, "tol": 0, "stft": tfnmf.STFT(256, 128)}
    stems = tfnmf.separate(audio.cuda(), RATE, 2, **options)
    assert stems.is_cuda
    own = [place for place in card.waits if "fastmnmf" in place or "ops/" in place]
    assert card.waits
    assert not own
    assert_near(stems.cpu(), tfnmf.separate(audio, RATE, 2, **options), 1e-2)
