"""Score the routes for songs beside librosa and the ideal mask.

    python -m scripts.benchmarks.songs FOLDER band|lead|harmonic_percussive [OPTIONS]

FOLDER holds a folder of true stems for each song, as for `tfnmf evaluate`. The pools of stems are
mixed equally loud. A score is their mean SI-SDR improvement, in dB.
"""

import argparse
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import librosa
import numpy as np
import torch
from torch import Tensor

from tfnmf import InputError, separate
from tfnmf.audio.blocks import resampled
from tfnmf.evaluation.measures import si_sdr
from tfnmf.evaluation.tracks import Track, find_tracks
from tfnmf.separation import Separator
from tfnmf.separation.routes import route_for
from tfnmf.separation.routes.band import STEMS

Song = tuple[str, Tensor, int]  # its name, the true stems [stems, channels, samples], their rate
Method = Callable[[Tensor, int], Tensor]  # from the same two to estimates

SEMITONES = (-5, 3, -2, 5)


def songs(folder: Path, sources: str) -> Iterator[Song]:
    for path in find_tracks(folder):
        track = Track.load(path)
        try:
            _, pools = route_for(Separator(sources)).references(list(track.stems))
        except InputError:
            continue
        if sources == "band" and len(pools) < len(STEMS):
            continue
        sums = [torch.stack([track.stems[name] for name in pool]).sum(0) for pool in pools.values()]
        yield path.name, torch.stack(sums), track.sample_rate


def crossed(originals: Sequence[Song]) -> Iterator[Song]:
    """Each song's first stem, transposed by resampling, against another song's second, in mono."""
    for index, (name, own, own_rate) in enumerate(originals):
        other_name, other, rate = originals[(index + len(originals) // 2) % len(originals)]
        speed = 2 ** (SEMITONES[index % len(SEMITONES)] / 12)
        first = resampled(own[0], round(own_rate * speed), rate).mean(0, keepdim=True)
        second = other[1].mean(0, keepdim=True)
        samples = min(first.shape[-1], second.shape[-1])
        yield f"{name} + {other_name}", torch.stack([first[:, :samples], second[:, :samples]]), rate


def _length(milliseconds: float, rate: int) -> int:
    return int(2 ** round(np.log2(milliseconds * rate / 1000)))


def ideal_mask(true: Tensor, rate: int) -> Tensor:
    """Each stem's share of the true magnitudes."""
    spectra = librosa.stft(true.numpy(), n_fft=_length(93, rate))
    masks = abs(spectra) / (abs(spectra).sum(0) + 1e-12)
    return torch.from_numpy(librosa.istft(masks * spectra.sum(0), length=true.shape[-1]))


def hpss(milliseconds: float, true: Tensor, rate: int) -> Tensor:
    n_fft = _length(milliseconds, rate)
    parts = librosa.effects.hpss(true.sum(0).numpy(), n_fft=n_fft, hop_length=n_fft // 4)
    return torch.from_numpy(np.stack(parts))


def repet_sim(true: Tensor, rate: int) -> Tensor:
    """librosa's way to take out a voice: the median of each frame's nearest neighbours stays."""
    n_fft = _length(93, rate)
    spectra = librosa.stft(true.sum(0).numpy(), n_fft=n_fft)
    levels = abs(spectra).mean(0)
    apart = min(2 * 4 * rate // n_fft, levels.shape[1] // 4)
    again = librosa.decompose.nn_filter(levels, aggregate=np.median, metric="cosine", width=apart)
    again = np.minimum(levels, again)
    mask = librosa.util.softmask(levels - again, again, power=2, split_zeros=True)
    stems = np.stack([mask * spectra, (1 - mask) * spectra])
    return torch.from_numpy(librosa.istft(stems, length=true.shape[-1]))


PEERS: dict[str, dict[str, Method]] = {
    "band": {},
    "lead": {"REPET-SIM": repet_sim},
    "harmonic_percussive": {f"HPSS {ms} ms": partial(hpss, ms) for ms in (23, 46, 93, 186, 372)},
}


def improvements(true: Tensor, estimates: Tensor) -> Tensor:
    """Of each stem. A silent one scores as the mixture does, as in `tfnmf evaluate`."""
    true, estimates = true.flatten(1), estimates.flatten(1)
    mixture = true.sum(0)
    estimates = estimates.where(
        estimates.norm(dim=1, keepdim=True) > 1e-6 * mixture.norm(), mixture
    )
    return si_sdr(true, estimates) - si_sdr(true, mixture)


def level_when_absent(stem: str, true: Tensor, rate: int) -> float:
    """In dB of the mixture: what a band's stem holds when its source is left out."""
    mixture = true.sum(0) - true[STEMS.index(stem)]
    found = separate(mixture, rate, [stem])[0]
    return float(20 * (found.norm() / mixture.norm()).log10())


def cpu_seconds(sources: str, true: Tensor, rate: int) -> float:
    began = time.process_time()
    separate(true.sum(0), rate, sources)
    return time.process_time() - began


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("sources", choices=PEERS)
    parser.add_argument("--as-mixed", action="store_true", help="keep the stems' own levels")
    parser.add_argument("--crossed", action="store_true", help="pair stems of different songs")
    parser.add_argument("--only", nargs="+", default=[""], help="methods, by their first letters")
    parser.add_argument("--seconds", type=float, help="use only so much of each song")
    parser.add_argument("--without", choices=STEMS, help="show the level of an absent stem")
    parser.add_argument("--time", action="store_true", help="show CPU seconds, beside the lead's")
    asked = parser.parse_args(argv)

    def ours(true: Tensor, rate: int) -> Tensor:
        return separate(true.sum(0), rate, asked.sources)

    every = {"tfnmf": ours, **PEERS[asked.sources], "ideal mask": ideal_mask}
    methods = {name: run for name, run in every.items() if name.startswith(tuple(asked.only))}
    found = list(songs(asked.folder, asked.sources))
    rows: list[list[float]] = []
    for name, whole, rate in crossed(found) if asked.crossed else found:
        true = whole[..., : asked.seconds and round(asked.seconds * rate)]
        if not asked.as_mixed:
            true = 0.05 * true / true.std((1, 2), keepdim=True)
        if asked.without:
            row = {asked.without: level_when_absent(asked.without, true, rate)}
        elif asked.time:
            row = {sources: cpu_seconds(sources, true, rate) for sources in ("lead", asked.sources)}
        else:
            gains = {method: improvements(true, run(true, rate)) for method, run in methods.items()}
            row = {method: float(own.mean()) for method, own in gains.items()}
            for method, own in gains.items() if asked.sources == "band" else ():
                row |= {f"{method[:5]} {x}": float(own[n]) for n, x in enumerate(STEMS)}
        if not rows:
            print(f"{'':36}", *(f"{column:>12}" for column in row))
        rows.append(list(row.values()))
        print(f"{name:36}", *(f"{score:12.2f}" for score in rows[-1]), flush=True)
    print(f"{'mean':36}", *(f"{score:12.2f}" for score in np.mean(rows, 0)))


if __name__ == "__main__":
    main()
