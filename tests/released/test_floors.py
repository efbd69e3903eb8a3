"""On real recordings, each route stays within 0.5 dB of what caf662e gained.

A gain is the mean SI-SDR improvement of the stems, with default settings.
"""

import pytest
import torch

import tfnmf
from tfnmf.evaluation.measures import best_order
from tfnmf.separation import si_sdr

SLACK = 0.5
SECONDS = 12
DRUMS = ["bass other vocals", "drums"]
VOICE = ["vocals", "bass drums other"]


@pytest.fixture
def stems(shared):
    def load(track, pools):
        """[pools, channels, samples] and the rate. A pool names the stems that it sums."""
        folder = shared / "multitrack" / track
        if not folder.is_dir():
            pytest.skip(f"needs ../shared/multitrack/{track}, which the project does not ship")
        loaded = [
            [tfnmf.load_audio(folder / f"{name}.flac", duration=SECONDS) for name in pool.split()]
            for pool in pools
        ]
        return torch.stack([sum(audio for audio, _ in pool) for pool in loaded]), loaded[0][0][1]

    return load


def gain(true, found):
    true, found = true.flatten(1), found.flatten(1)
    return float((si_sdr(true, found) - si_sdr(true, true.sum(0))).mean())


@pytest.mark.parametrize(
    ("sources", "track", "pools", "released"),
    [
        ("lead", "mdb_rock", VOICE, 6.8),
        ("lead", "mdb_country1", VOICE, 7.4),
        ("lead", "musdb_falcon69", VOICE, 7.1),
        ("lead", "mdbjazz_cool", ["melody", "accompaniment"], 14.5),
        ("harmonic_percussive", "mdb_rock", DRUMS, 3.7),
        ("harmonic_percussive", "mdb_britpop", DRUMS, 6.4),
        ("harmonic_percussive", "musdb_falcon69", DRUMS, 6.4),
    ],
)
def test_songs_mixed_equally_loud(stems, sources, track, pools, released):
    true, rate = stems(f"songs/{track}", pools)
    true = 0.05 * true / true.std((1, 2), keepdim=True)
    assert gain(true, tfnmf.separate(true.sum(0), rate, sources)) > released - SLACK


@pytest.mark.parametrize(
    ("track", "players", "released"),
    [
        ("trios_brahms", "horn piano violin", 14.4),
        ("trios_lussier", "bassoon piano trumpet", 11.3),
        ("trios_mozart", "clarinet piano viola", 16.4),
    ],
)
def test_chamber_music_by_its_score(stems, shared, track, players, released):
    true, rate = stems(f"chamber/{track}", players.split())
    notes = tfnmf.separation.read_score(shared / "multitrack/chamber" / track / "score.mid")
    found = tfnmf.separate(true.sum(0), rate, score=[n for n in notes if n.start < SECONDS])
    assert gain(true, found[best_order(true.flatten(1), found.flatten(1))]) > released - SLACK


@pytest.mark.parametrize(
    ("track", "sources", "released"),
    [
        ("libss_static", "source1 source2 source3", 14.4),
        ("rsmnmf_speech_2x2", "female1 male1", 6.4),
        ("sisec08_peass", "source1 source2 source3", 6.8),
    ],
)
def test_talkers_at_the_first_microphone(stems, track, sources, released):
    true, rate = stems(f"spatial/{track}", sources.split())
    found = tfnmf.separate(true.sum(0), rate, len(true), spatial=True)[:, 0]
    assert gain(true[:, 0], found[best_order(true[:, 0], found)]) > released - SLACK
