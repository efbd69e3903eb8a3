import pytest

from tfnmf import InputError
from tfnmf.music import Note, as_notes
from tfnmf.music.notes import digest_notes


def test_a_velocity_changes_neither_a_comparison_nor_the_digest_that_folders_hold():
    plain, loud = Note(60, 0, 1, "piano"), Note("C4", 0, 1, "piano", velocity=120)
    assert (plain.velocity, loud.velocity) == (None, 120)
    assert plain == loud
    assert digest_notes([plain]) == digest_notes([loud]) == "d636048bd128e723"


@pytest.mark.parametrize("velocity", [0, 0.5, 128, "loud"])
def test_an_impossible_velocity_is_refused_in_a_note_and_passed_over_in_a_table(velocity):
    with pytest.raises(InputError, match="velocity is a number from 1 to 127"):
        Note(60, 0, 1, velocity=velocity)
    rows = [{"pitch": 60, "start": 0, "end": 1, "Velocity": x} for x in (velocity, 80)]
    assert [note.velocity for note in as_notes(rows)] == [None, 80]
