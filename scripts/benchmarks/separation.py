"""Measure separation on made mixtures, as mean SI-SDR improvements in dB.

    python -m scripts.benchmarks.separation AUDIO_FOLDER [SECTION ...] [--tuning]

Only instruments that tuning has not heard are used, or with --tuning only those that it has.
"""

import argparse
import itertools
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import librosa
import numpy as np
import sklearn.cluster
import sklearn.decomposition
import sklearn.exceptions
import torch
from torch import Tensor

from scripts.inputs import mixtures as sets
from scripts.inputs.mixtures import RATE
from tfnmf import NMF, STFT, Fit, separate
from tfnmf.audio import spectrogram, stream_stems
from tfnmf.evaluation.measures import best_order
from tfnmf.evaluation.mixtures import melody
from tfnmf.evaluation.scoring import Scorer
from tfnmf.separation import MixtureMaker, Track, si_sdr
from tfnmf.separation.phase import misi
from tfnmf.separation.plan import resolve
from tfnmf.separation.request import Request
from tfnmf.task import Recording

Scores = Iterator[tuple[str, float]]
Names = tuple[str, ...]

DUETS = 42  # Twice each pair of seven instruments.


def magnitude(rate: int = RATE, window_ms: float = 128) -> STFT:
    return STFT.from_ms(window_ms, sample_rate=rate, power=1.0)


def gains(true: Tensor, stems: Tensor, *, ordered: bool = False) -> Tensor:
    """Each source's improvement, for sources and stems [K, C, n]."""
    true, stems = true.flatten(1), stems.flatten(1)
    stems = stems if ordered else stems[best_order(true, stems)]
    return si_sdr(true, stems) - si_sdr(true, true.sum(0))


def gain(true: Tensor, stems: Tensor, *, ordered: bool = False) -> float:
    return float(gains(true, stems, ordered=ordered).mean())


def masked(mixture: Tensor, parts: Tensor, stft: STFT) -> Tensor:
    return torch.cat(
        list(stream_stems(mixture, lambda t: parts[..., t], parts.shape[-1], stft)), -1
    )


def scikit_learn(true: Tensor, rate: int, rank: int, window_ms: float) -> float:
    """The usual recipe: KL NMF, then k-means on the templates' MFCCs."""
    mixture, stft = true.sum(0), magnitude(rate, window_ms)
    model = sklearn.decomposition.NMF(
        rank, init="nndsvda", solver="mu", beta_loss=1, max_iter=200, random_state=0
    )
    templates = model.fit_transform(spectrogram(mixture, stft).numpy())
    mel = librosa.feature.melspectrogram(S=templates**2, sr=rate, n_mels=40)
    mfcc = librosa.feature.mfcc(S=librosa.power_to_db(mel), n_mfcc=13)[1:].T
    owners = sklearn.cluster.KMeans(len(true), n_init=10, random_state=0).fit_predict(mfcc)
    parts = [templates[:, owners == k] @ model.components_[owners == k] for k in range(len(true))]
    return gain(true, masked(mixture, torch.from_numpy(np.stack(parts)), stft))


def compared(true: Tensor, rate: int = RATE) -> Scores:
    """Blind grouping with its floor and its ceilings. The fit is that of `tfnmf.separate`."""
    mixture, stft = true.sum(0), magnitude(rate)
    plan = resolve(Request(stems={"sources": len(true)}))
    fit, _ = plan.fit_alone(Recording.of(mixture, rate))
    track = Track(mixture, {str(i): stem for i, stem in enumerate(true)}, rate)
    scorer = Scorer(fit, plan.route, track, ["si_sdr"])
    for name, rows in (("blind", scorer.own()), ("oracle grouping", scorer.oracle())):
        yield name, float(np.mean([row["si_sdr_improvement"] for row in rows]))
    yield "scikit-learn", scikit_learn(true, rate, 16 * len(true), 128)
    ideal = torch.stack([spectrogram(stem, stft) for stem in true])
    yield "ideal mask", gain(true, masked(mixture, ideal, stft))


def duets(folder: Path, names: Names, count: int = DUETS) -> Iterator[dict[str, Tensor]]:
    return (stems for _, stems in MixtureMaker(tracks=count, instruments=names).make(folder))


def stacked(stems: Iterable[Tensor]) -> Tensor:
    return torch.stack(list(stems))


def blind(folder: Path, names: Names) -> Scores:
    for stems in duets(folder, names):
        yield from compared(stacked(stems.values()))


def divergences(folder: Path, names: Names) -> Scores:
    """Whether β=0.5's lead on plain duets holds in every style and at uneven levels."""
    for index in range(8 * len(sets.STYLES)):
        parts = sets.sources(folder, names, sets.STYLES[index % len(sets.STYLES)], 500 + index)
        true = sets.uneven(parts, index, 4 * (index // 14))[:, None]
        for beta in (1, 0.5):
            model = NMF(16 * len(true), beta=beta)
            yield f"beta={beta}", gain(true, separate(true.sum(0), RATE, len(true), model=model))


def phrases(folder: Path, names: Names) -> Scores:
    """Every pair of solo recordings, as played, cut to the shorter and to 10 s."""
    for pair in itertools.combinations(sets.phrases(folder, names[0] in sets.TUNING), 2):
        parts = [phrase[: min(10 * RATE, *map(len, pair))] for phrase in pair]
        yield from compared(stacked(part / part.std() for part in parts)[:, None])


def learned(audio: Tensor, rank: int) -> Fit:
    return NMF(rank).fit(magnitude()(audio), stft=magnitude())


def dictionaries(folder: Path, names: Names) -> Scores:
    rng = np.random.default_rng(1000)
    lessons = {n: melody(sets.sounds(folder / "notes" / n), 20 * RATE, RATE, rng) for n in names}
    books = {rank: {n: learned(x, rank) for n, x in lessons.items()} for rank in (8, 24)}
    for stems in duets(folder, names):
        true = stacked(stems.values())
        for rank, fits in books.items():
            both = separate(true.sum(0), RATE, dictionaries={name: fits[name] for name in stems})
            yield f"two dictionaries of {rank}", gain(true, both, ordered=True)
        phased = separate(true.sum(0), RATE, dictionaries={x: fits[x] for x in stems}, misi=10)
        yield "two dictionaries of 24, misi=10", gain(true, phased, ordered=True)
        first = next(iter(stems))
        one = separate(true.sum(0), RATE, dictionaries={first: books[24][first]}, free=16)
        yield "one dictionary of 24, free=16", gain(true, one, ordered=True)


def noise(folder: Path, names: Names) -> Scores:
    """Phrases under pink noise and mains hum, as loud as they are."""
    rng = np.random.default_rng(0)

    def hiss_and_hum(samples: int) -> Tensor:
        white = np.fft.rfft(rng.normal(size=samples))
        pink = np.fft.irfft(white / np.sqrt(np.fft.rfftfreq(samples) + 20 / RATE), samples)
        hum = sum(np.sin(2 * np.pi * 50 * k * np.arange(samples) / RATE) / k for k in range(1, 9))
        return torch.from_numpy(pink / pink.std() + hum).float()

    known = {"noise": learned(hiss_and_hum(3 * RATE), 2)}
    for phrase in sets.phrases(folder, names[0] in sets.TUNING):
        parts = (hiss_and_hum(len(phrase)), phrase)
        true = stacked(part / part.std() for part in parts)[:, None]
        stems = separate(true.sum(0), RATE, dictionaries=known, free=8)
        yield "the phrase, with free=8", float(gains(true, stems, ordered=True)[1])


def phase(folder: Path, names: Names) -> Scores:
    """What MISI could give: here it is handed the true magnitudes."""
    for stems in duets(folder, names, 21):
        true, stft = stacked(stems.values()), magnitude()
        for n_iter in (0, 10):
            estimates = misi(true.sum(0), stft(true), stft, n_iter)
            yield f"true magnitudes, misi={n_iter}", gain(true, estimates, ordered=True)


SECTIONS: dict[str, Callable[[Path, Names], Scores]] = {
    section.__name__: section
    for section in (blind, divergences, phrases, dictionaries, noise, phase)
}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("sections", nargs="*", help=f"some of {', '.join(SECTIONS)}")
    parser.add_argument("--tuning", action="store_true")
    arguments = parser.parse_args(argv)
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"no section {unknown.pop()}; choose from {', '.join(SECTIONS)}")
    # The rival gets as many iterations as tfnmf, and says each time that it has used them all.
    warnings.simplefilter("ignore", sklearn.exceptions.ConvergenceWarning)
    names = (sets.tuning if arguments.tuning else sets.held_out)(arguments.folder)
    if len(names) < 2:
        parser.error(f"{arguments.folder} needs two such instruments in notes/<instrument>/")
    print("instruments:", ", ".join(names))
    for section in arguments.sections or SECTIONS:
        results = defaultdict(list)
        for name, value in SECTIONS[section](arguments.folder, names):
            results[name].append(value)
        print(f"\n{section:<44}  mean  ± s.e.  median   least  tracks")
        for name, values in results.items():
            mean, error = np.mean(values), np.std(values) / np.sqrt(max(1, len(values) - 1))
            spread = f"{np.median(values):8.2f}{min(values):8.2f}{len(values):8}"
            print(f"{name:<44}{mean:6.2f}{error:8.2f}{spread}", flush=True)


if __name__ == "__main__":
    main()
