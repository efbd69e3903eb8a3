"""Recordings with each source's true image [sources, channels, samples], at 16 kHz.

The sets whose names end in "tuning" chose the settings. The others share no room, voice or
piece with them.
"""

import subprocess
import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pyroomacoustics as pra
import soxr

from tfnmf import load_audio

RATE = 16000
SECONDS = 8

Scenes = Iterator[tuple[str, np.ndarray]]

_SPHINX = Path("/usr/share/pocketsphinx/test/data")  # Debian's pocketsphinx-testdata
_SENTENCES = (
    "The ferry left an hour late, so we ate our sandwiches on the quay and watched the gulls. "
    "Nobody had thought to bring a map, or a coat.",
    "Put six eggs in a bowl, whisk them gently, and add the cheese just before serving. "
    "If it sticks to the pan, your fire was much too hot.",
    "Her brother fixes old clocks in a shop behind the station. On Thursdays he closes early, "
    "walks to the bridge, and feeds the ducks.",
)
# Sources, microphones, their spacing in metres, and T60 in seconds.
_SPEECH_ROOMS = (
    (2, 2, 0.08, 0.15),
    (2, 2, 0.20, 0.30),
    (2, 2, 0.05, 0.50),
    (3, 2, 0.10, 0.20),
    (2, 4, 0.05, 0.40),
    (3, 3, 0.06, 0.25),
    (3, 4, 0.10, 0.35),
    (4, 8, 0.04, 0.30),
)
_MUSIC_ROOMS = ((2, 2, 0.17, 0.20), (3, 2, 0.30, 0.30), (3, 3, 0.10, 0.15), (2, 4, 0.08, 0.50))


def _read(path: Path) -> np.ndarray:
    if path.suffix == ".raw":
        return np.fromfile(path, "<i2")[None] / 2**15
    return load_audio(path, RATE)[0].double().numpy()


def _dry(*paths: Path, skip: int = 0) -> np.ndarray:
    """The files in a row as one channel of unit power, repeated if they are too short."""
    joined = np.concatenate([_read(path).mean(0) for path in paths])
    excerpt = np.resize(joined[skip * RATE :], SECONDS * RATE)
    return excerpt / excerpt.std()


def synthetic_voice(voice: str, sentence: int) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "voice.wav")
        subprocess.run(["espeak-ng", "-v", voice, "-w", path, _SENTENCES[sentence]], check=True)
        return _dry(path)


def _voices(shared: Path, tuning: bool) -> list[np.ndarray]:
    phrases = shared / "audio/phrases"
    if tuning:
        real = [[phrases / "speech_female.flac"], [phrases / "speech_male.flac"]]
        real.append(sorted(_SPHINX.glob("cards/*.wav")))
        return [*(_dry(*paths) for paths in real), synthetic_voice("en-us+f3", 0)]
    real = [[phrases / "speech_librispeech_female.ogg"], sorted(_SPHINX.glob("librivox/*.wav"))]
    real.append(sorted(_SPHINX.glob("*.raw")))
    synthetic = [synthetic_voice("en-gb+f4", 1), synthetic_voice("en-gb-scotland+m3", 2)]
    return [*(_dry(*paths) for paths in real), *synthetic]


def _bands(shared: Path, tuning: bool) -> list[list[np.ndarray]]:
    pieces = {
        "chamber/trios_brahms": ("violin", "piano", "horn"),
        "songs/mdb_rockabilly": ("vocals", "other", "drums"),
    }
    if not tuning:
        pieces = {
            "chamber/trios_mozart": ("clarinet", "piano", "viola"),
            "songs/mdb_country1": ("vocals", "other", "drums"),
        }
    return [
        [_dry(shared / "multitrack" / piece / f"{part}.flac", skip=10) for part in parts]
        for piece, parts in pieces.items()
    ]


def in_room(
    sources: Sequence[np.ndarray], channels: int, spacing: float, t60: float, seed: Sequence[int]
) -> np.ndarray:
    """A random shoebox, with sources 1 to 1.8 m from a line of microphones, 25° or more apart."""
    rng = np.random.default_rng(seed)
    size = rng.uniform([5, 4.5, 2.6], [7, 6, 3.2])
    absorption, order = pra.inverse_sabine(t60, size)
    room = pra.ShoeBox(size, fs=RATE, materials=pra.Material(absorption), max_order=order)
    centre, turn = np.append(size[:2] / 2 + rng.uniform(-0.3, 0.3, 2), 1.3), rng.uniform(0, np.pi)

    def towards(angle: float) -> np.ndarray:
        return np.array([np.cos(turn + angle), np.sin(turn + angle), 0])

    offsets = spacing * (np.arange(channels) - (channels - 1) / 2)
    room.add_microphone_array((centre + offsets[:, None] * towards(0)).T)
    count = len(sources)
    angles = np.sort(rng.uniform(15, 165 - 25 * (count - 1), count)) + 25 * np.arange(count)
    for source, angle in zip(sources, np.radians(rng.permutation(angles)), strict=True):
        place = centre + rng.uniform(1, 1.8) * towards(angle) + [0, 0, rng.uniform(-0.1, 0.4)]
        room.add_source(place, signal=source)
    images = room.simulate(return_premix=True)[..., : len(sources[0])]
    return 0.5 * images / np.abs(images.sum(0)).max()


def _room_name(sources: int, channels: int, spacing: float, t60: float) -> str:
    return f"{sources} sources, {channels} microphones {100 * spacing:.0f} cm apart, T60 {t60} s"


def speech(shared: Path, tuning: bool) -> Scenes:
    voices = _voices(shared, tuning)
    for index, room in enumerate(_SPEECH_ROOMS):
        talkers = [voices[(index + i) % len(voices)] for i in range(room[0])]
        yield _room_name(*room), in_room(talkers, *room[1:], seed=[tuning, 0, index])


def music(shared: Path, tuning: bool) -> Scenes:
    bands = _bands(shared, tuning)
    for index, room in enumerate(_MUSIC_ROOMS):
        players = bands[index % len(bands)][: room[0]]
        yield _room_name(*room), in_room(players, *room[1:], seed=[tuning, 1, index])


def hard(shared: Path, tuning: bool) -> Scenes:
    """Two talkers and two microphones, in what the model does not allow for."""
    talkers, seed = _voices(shared, tuning)[:2], [tuning, 2]
    still, swapped = (in_room(talkers[::way], 2, 0.08, 0.25, seed)[::way] for way in (1, -1))
    yield "standing still, T60 0.25 s", still
    first_half = np.arange(still.shape[-1]) < still.shape[-1] / 2
    yield "changing places halfway", np.where(first_half, still, swapped)
    yield "standing still, T60 0.9 s", in_room(talkers, 2, 0.08, 0.9, seed)


def _tracks(*folders: Path) -> Scenes:
    for folder in folders:
        stems = [_read(path)[:, : 15 * RATE] for path in sorted(folder.glob("*.flac"))]
        yield folder.name, np.stack(stems)


def recorded(shared: Path, tuning: bool) -> Scenes:
    names = ["rsmnmf_speech_2x4", "sisec08_peass"]
    if tuning:
        names = ["libss_static", "rsmnmf_speech_2x2", "rsmnmf_speech_3x3"]
    return _tracks(*(shared / "multitrack/spatial" / name for name in names))


def faults(shared: Path) -> Scenes:
    """Two of libss's talkers, with the last of two or three microphones at fault."""
    ((_, images),) = _tracks(shared / "multitrack/spatial/libss_static")
    images, random = images[:2, :, : SECONDS * RATE], np.random.default_rng(0)
    times = np.arange(images.shape[-1]) / RATE

    def hiss(x: np.ndarray) -> np.ndarray:
        return 0.01 * x.std() * random.standard_normal(len(x))

    changes: dict[str, Callable[[np.ndarray], np.ndarray]] = {
        "good": lambda x: x,
        "hissing": hiss,
        "silent for 0.1 s": lambda x: x * (abs(times - 3.05) > 0.05),
        "inverted": np.negative,
        "5 ms late": lambda x: np.pad(x, (RATE // 200, 0))[: len(x)],
        "100 ms late": lambda x: np.pad(x, (RATE // 10, 0))[: len(x)],
        "drifting by 100 ppm": lambda x: soxr.resample(x, RATE, 1.0001 * RATE)[: len(x)],
    }
    for channels in (2, 3):
        for name, change in changes.items():
            scene = images[:, :channels].copy()
            scene[:, -1] = [change(image) for image in scene[:, -1]]
            yield f"{channels} microphones, the last {name}", scene


def studio(shared: Path, tuning: bool) -> Scenes:
    """Stereo mixes as their makers left them, and dry parts panned across the stage."""
    mixes = ["multitrack/songs/fof_feelings", "multitrack/songs/musdb_falcon69"]
    if tuning:
        mixes = ["audio/stems/potassium", "audio/stems/metal_madness", "multitrack/songs/mdb_rock"]
    yield from _tracks(*(shared / name for name in mixes))
    for band, degrees in zip(_bands(shared, tuning), ([20, 45, 70], [45, 25]), strict=True):
        angles = np.radians(degrees)
        gains = 0.05 * np.stack([np.cos(angles), np.sin(angles)], 1)
        yield f"{len(gains)} panned parts", gains[..., None] * np.stack(band)[: len(gains), None]


SETS: dict[str, Callable[[Path], Scenes]] = {
    kind.__name__ + "-tuning" * tuning: partial(kind, tuning=tuning)
    for kind in (recorded, speech, music, studio, hard)
    for tuning in (False, True)
} | {"faults": faults}
