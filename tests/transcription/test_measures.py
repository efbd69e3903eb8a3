import mir_eval
import numpy as np
import pytest

from tfnmf import InputError
from tfnmf.evaluation.transcriptions import (
    as_array,
    read_true_notes,
    score_hits,
    score_notes,
    summarize,
)
from tfnmf.music import Note

NAMES = ("precision", "recall", "f1")


def crowded(seed, count):
    """On a grid of 10 ms, so that many differences lie exactly on a tolerance."""
    random = np.random.default_rng(seed)
    rows = random.integers((60, 0, 3), (64, 300, 60), (count, 3))
    return [Note(pitch, start / 100, (start + length) / 100) for pitch, start, length in rows]


@pytest.mark.parametrize("seed", range(4))
def test_notes_score_as_in_mir_eval(seed):
    true, found = crowded(seed, 80), crowded(seed + 10, 60)
    ours = score_notes(true, found)
    pairs = [
        x
        for notes in (true, found)
        for x in (as_array(notes)[:, 1:], np.array([n.hz for n in notes]))
    ]
    for kind, ratio in (("onset", None), ("note", 0.2)):
        theirs = mir_eval.transcription.precision_recall_f1_overlap(*pairs, offset_ratio=ratio)
        assert [ours[f"{kind}_{name}"] for name in NAMES] == pytest.approx(theirs[:3])
    times = np.arange(400) / 100
    a, b = (
        [np.array(list({n.hz for n in x if n.start <= t < n.end})) for t in times]
        for x in (true, found)
    )
    theirs = mir_eval.multipitch.metrics(times, a, times, b)
    assert [ours["frame_precision"], ours["frame_recall"]] == pytest.approx(theirs[:2])


def test_hits_score_as_in_mir_eval_under_any_of_a_drums_keys():
    a, b = (np.sort(np.random.default_rng(seed).uniform(0, 5, 40)) for seed in (0, 1))
    true, found = ([Note(key, t, t, drum=True) for t in x] for key, x in ((46, a), (42, b)))
    (ours,) = score_hits([*true, Note(49, 1, 1, drum=True)], found)
    assert ours["source"] == "hihat"
    theirs = mir_eval.onset.f_measure(a, b)
    assert (ours["onset_f1"], ours["onset_precision"], ours["onset_recall"]) == pytest.approx(
        theirs
    )


def test_nothing_found_scores_zero():
    assert score_notes(crowded(0, 5), [])["onset_f1"] == score_notes([], [])["frame_f1"] == 0


def test_hits_are_pooled_over_songs_and_then_averaged_over_drums():
    kicks, snare = [Note(36, t, t, drum=True) for t in range(9)], [Note(38, 0, 0, drum=True)]
    scores = score_hits(kicks + snare, kicks) + score_hits(kicks[:2], [])
    means = {row["source"]: row["onset_f1"] for row in summarize(scores)}
    assert means == pytest.approx({"kick": 0.9, "snare": 0, "all": 0.45})


@pytest.mark.parametrize("text", ["start,source\n0.5,kick\n1,Hi-Hat\n", "0.5 \t KD \n1 \t HH \n"])
def test_a_table_of_hits_is_read(tmp_path, text):
    (path := tmp_path / "hits.txt").write_text(text)
    assert [(hit.start, hit.pitch) for hit in read_true_notes(path)] == [(0.5, 36), (1, 42)]
    path.write_text("start,word\n0.5,hello\n")
    with pytest.raises(InputError, match="cannot use"):
        read_true_notes(path)
