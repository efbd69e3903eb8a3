import pytest

from tfnmf import InputError
from tfnmf.music import Note
from tfnmf.music.parts import as_parts, merge_parts

NOTES = [Note(60, 0, 1, source) for source in ("Right", "flute", "Left", "2", "")]


def merged(parts):
    return [note.stem for note in merge_parts(NOTES, as_parts(parts))]


def test_parts_are_merged_by_name_in_any_case():
    assert merged({}) == ["Right", "flute", "Left", "2", "C4"]
    assert merged({"piano": ["left", "RIGHT", 2]}) == ["piano", "flute", "piano", "piano", "C4"]
    assert merged({"Flute": "C4"}) == ["Right", "Flute", "Left", "2", "Flute"]
    assert merged({"Left": "Right", "Right": "Left"})[:3] == ["Left", "flute", "Right"]


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"piano": ["lefty"]}, "unknown part 'lefty'.*choose from Right, flute, Left"),
        ({"a": ["left"], "b": ["Left"]}, "in both a and b"),
        ({"piano": []}, "parts.piano needs"),
        ({"piano": None}, "parts.piano needs"),
        (["left", "right"], "parts maps"),
    ],
)
def test_refusals(parts, message):
    with pytest.raises(InputError, match=message):
        merged(parts)
