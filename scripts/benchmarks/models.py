"""Measure the figures of docs/models.md. Needs the `dev` extra.

    python -m scripts.benchmarks.models AUDIO_FOLDER [PART ...]

The folder holds notes/<instrument>/<instrument>_<pitch>.flac and phrases/.
"""

import argparse
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from scripts.inputs.mixtures import RATE, random_notes
from scripts.inputs.recordings import CHORDS, chord, drones, harpsichord, notes, phrase
from tfnmf import ARMANMF, NMF, STFT, MarkovNMF, ShiftedNMF, ShiftedSourceFilterNMF
from tfnmf.engine import Model
from tfnmf.evaluation.measures import oracle_snr
from tfnmf.models.arma import ARMAFit

SOLOS = (
    "singing_female.flac",
    "sax_phrase.flac",
    "singing_male_carnatic.flac",
    "speech_female.flac",
    "speech_male.flac",
)
SHORT_WINDOW = STFT.from_ms(32, 16, sample_rate=RATE, power=1.0)


def arma_cases(folder: Path) -> Iterator[tuple[str, Tensor, ARMANMF]]:
    """Mean-1 power spectrograms, with the ARMA paper's STFT and orders."""
    sounds = drones(folder, 11025)
    cases = [(name, STFT(1024, 256)(x), ARMANMF(1, 3, 0)) for name, x in sounds.items()]
    cases += [("harpsichord", STFT(2048, 512)(harpsichord(folder, 44100)), ARMANMF(2, 1, 1))]
    for name, V, model in cases:
        yield name, V / V.mean(), model


def arma(folder: Path) -> None:
    """The cost at β = 0.5, with default settings, beside NMF of the same rank."""
    for name, V, model in arma_cases(folder):
        ours, plain = (float(m.fit(V).cost) for m in (model, NMF(model.rank, beta=0.5)))
        print(f"  {name}, {V.shape[1]} frames: ARMA {ours:,.0f}, NMF {plain:,.0f}")


def orders(folder: Path) -> None:
    """ARMA at rising orders, and NMF of four more components: cost over NMF's at ARMA's rank."""
    for name, V, model in arma_cases(folder):
        rank = model.n_components
        unit, cells = NMF(rank, beta=0.5).fit(V, tol=1e-4).cost, []
        candidates: dict[str, Model] = {
            f"P={p}": replace(model, ar_order=p) for p in (model.ar_order, 6, 12)
        }
        for label, candidate in (candidates | {"rival": NMF(rank + 4, beta=0.5)}).items():
            fit = candidate.fit(V, tol=1e-3, restarts=4 if label == "rival" else 1)
            cells.append(f"{label} {fit.cost / unit:.3f} ({fit.n_parameters:,})")
        print(f"  {name}: {', '.join(cells)}", flush=True)


def dictionary(folder: Path) -> None:
    """ARMA with its own templates fixed, over its free fit, on 4 s of each phrase."""
    clips = [
        phrase(folder, path.name, 16000)[:64000] for path in sorted((folder / "phrases").iterdir())
    ]
    for rank in (1, 2, 4):
        model, ratios = ARMANMF(rank), []
        for V in map(STFT(512, 256), clips):
            free = model.fit(V)
            ratios.append(float(model.fit(V, fixed=free.dictionary).cost / free.cost))
        within = sum(ratio <= 1.05 for ratio in ratios)
        spread = f"median {np.median(ratios):.3f}, worst {max(ratios):.3f}"
        print(f"  rank {rank}: {spread}, {within} of {len(ratios)} within 5%", flush=True)


def stability(folder: Path) -> None:
    """ARMA of rank 4 and orders 3 and 2 on 4 s of music: float32, 300 iterations."""
    V = STFT(1024, 512)(phrase(folder, "music_vibe_ace.ogg", 22050)[10 * 22050 : 14 * 22050])
    for beta in (0, 0.5, 1, 2):
        fit = ARMANMF(4, 3, 2, beta=beta).fit(V, n_iter=300, tol=0)
        assert isinstance(fit, ARMAFit)
        finite = all(x.isfinite().all() for x in (*fit.factors.values(), fit.reconstruct()))
        steps = fit.history.diff()
        print(
            f"  β={beta}: finite {finite}; of {len(steps)} checks, {int((steps > 0).sum())} rose "
            f"and {int((steps == 0).sum())} were undone; {fit.cost / fit.history[0]:.2f} of the "
            f"starting cost; largest pole radius {fit.poles().abs().max():.6f}"
        )


def rounding(folder: Path) -> None:
    """ARMA's defaults on 2.2 s of each phrase: how far a padded batch is from the fit alone."""
    for path in sorted((folder / "phrases").iterdir()):
        V = STFT(512, 256)(phrase(folder, path.name, 16000))[:, :170]
        frames, model = V.shape[1] - 30, ARMANMF()
        alone = model.fit(V[:, :frames], n_iter=100)
        padded = model.fit(torch.stack([V, V.flip(1)]), lengths=[frames, frames + 30], n_iter=100)
        gap = (padded[0].reconstruct() - alone.reconstruct()).norm() / alone.reconstruct().norm()
        excess = padded.cost[0] / alone.cost - 1
        print(f"  {path.name}: L differs by {gap:.0e}, the cost by {excess:.0e}")


def chord_snr(folder: Path, instrument: str, model: Model, seeds: int) -> float:
    """Three notes alone, in pairs and together: the mean spectrogram SNR, with oracle grouping."""
    sources = chord(folder, instrument, RATE)
    V, true = SHORT_WINDOW(sources.sum(0)), SHORT_WINDOW(sources)
    fits = (model.fit(V, seed=seed) for seed in range(seeds))
    return float(torch.stack([oracle_snr(fit.components(), true) for fit in fits]).mean())


def markov(folder: Path) -> None:
    """Rank 3 with 5 states against NMF of rank 3: oracle SNR in dB, over 10 seeds."""
    for instrument in CHORDS:
        ours, plain = (chord_snr(folder, instrument, m, 10) for m in (MarkovNMF(3, 5), NMF(3)))
        print(f"  {instrument}: Markov {ours:.1f}, NMF {plain:.1f}, gain {ours - plain:+.1f}")


def piano_states(folder: Path) -> tuple[Tensor, Tensor]:
    """A left-to-right path through one piano note [T], and the note's level in each frame."""
    V = SHORT_WINDOW(notes(folder, "piano", ["C4"], RATE)[0])
    return MarkovNMF(1, 5, "left_to_right").fit(V).factors["states"][0], V.norm(dim=0)


def piano(folder: Path) -> None:
    """The states of one piano note."""
    path, level = piano_states(folder)
    for state in range(5):
        times = (path == state).nonzero()[:, 0] * SHORT_WINDOW.hop / RATE
        decibels = 20 * (level[path == state].mean() / level.max()).log10()
        print(f"  state {state}: {times[0]:.2f}-{times[-1]:.2f} s, {decibels:.0f} dB")


def pitch_agreement(audio: Tensor, rate: int, models: Sequence[Model]) -> list[float]:
    """The share of pYIN's voiced frames in which each model is within 50 cents of it."""
    import librosa

    stft = STFT.from_ms(93, sample_rate=rate, power=1.0, bins_per_octave=36)
    hertz, voiced, _ = librosa.pyin(audio.numpy(), fmin=65, fmax=1050, sr=rate, hop_length=stft.hop)
    tracks = (model.fit(stft(audio), stft=stft).pitch().numpy() for model in models)  # type: ignore[attr-defined]
    return [float(np.mean(abs(1200 * np.log2(x / hertz)[voiced]) <= 50)) for x in tracks]


def pitch(folder: Path) -> None:
    """Agreement with librosa's pYIN, with the command line's settings."""
    models = [ShiftedNMF(harmonic=True), ShiftedSourceFilterNMF(harmonic=True, filter_bands=24)]
    for name in SOLOS:
        plain, filtered = pitch_agreement(phrase(folder, name, 22050), 22050, models)
        print(f"  {name}: shifted {plain:.1%}, shifted source-filter {filtered:.1%}")


def size(folder: Path) -> None:
    """rank="auto" on 10 mixtures each of 2 to 6 notes: the rank found, less the truth."""
    stft, errors = STFT.from_ms(64, 32, sample_rate=RATE, power=1.0), Counter[int]()
    for count in range(2, 7):
        for seed in range(10):
            fit = NMF("auto").fit(stft(random_notes(folder, count, seed)), n_iter=0, stft=stft)
            errors[fit.n_components - count] += 1
    near = sum(errors[error] for error in (-1, 0, 1)) / errors.total()
    print(f"  {dict(sorted(errors.items()))}: {near:.0%} within one")


def main(argv: Sequence[str] | None = None) -> None:
    parts = {
        part.__name__: part
        for part in (arma, orders, dictionary, stability, rounding, markov, piano, pitch, size)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", metavar="part", help=", ".join(parts))
    arguments = parser.parse_args(argv)
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()}; choose from {', '.join(parts)}")
    for name in arguments.parts or parts:
        print(f"{name}: {parts[name].__doc__}", flush=True)
        parts[name](arguments.folder)


if __name__ == "__main__":
    main()
