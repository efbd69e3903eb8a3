"""Merging several parts of a score into one."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from tfnmf.errors import InputError, chosen
from tfnmf.music.notes import Note, as_text

Parts = Mapping[str, Sequence[str]]
"""A stem's name → the parts of the score that it holds."""


def as_parts(parts: Any) -> dict[str, tuple[str, ...]]:
    """Checked, and as text. A single part needs no list."""
    if not isinstance(parts, Mapping):
        raise InputError("parts maps a stem's name to parts, as in parts.piano=[left,right]")
    checked = {}
    for name, members in parts.items():
        listed = isinstance(members, Iterable) and not isinstance(members, str)
        texts = tuple(map(as_text, members if listed else [members]))
        if not (as_text(name) and texts and all(texts)):
            raise InputError(
                f"parts.{name} needs a name and parts, as in parts.piano=[left,right], "
                f"not {members!r}"
            )
        checked[as_text(name)] = texts
    return checked


def _stem_names(notes: Sequence[Note], parts: Parts) -> dict[str, str]:
    """Each part of the score → the stem that it goes to. Names match in any case."""
    written = {note.stem.casefold(): note.stem for note in notes}
    merged: dict[str, str] = {}
    for name, members in parts.items():
        for member in members:
            part = written.get(member.casefold()) or chosen("part", member, written.values())
            if merged.setdefault(part, name) != name:
                raise InputError(f"the part {part!r} is in both {merged[part]} and {name}")
    # A part that already has a merged stem's name joins it.
    spelling = {name.casefold(): name for name in parts}
    return {
        part: spelling.get(merged.get(part, part).casefold(), part) for part in written.values()
    }


def merge_parts(notes: Sequence[Note], parts: Parts, among: Sequence[Note] = ()) -> Sequence[Note]:
    """among: the whole score, if `notes` are only some of it."""
    if not parts:
        return notes
    stems = _stem_names(among or notes, parts)
    return [x if stems[x.stem] == x.stem else replace(x, source=stems[x.stem]) for x in notes]
