"""Train two instruments' dictionaries for separation, end to end through the unrolled updates.

Each folder holds single notes. Every third note is held out, and the score is the SI-SDR
improvement on mixtures of those.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor, nn

import tfnmf
from tfnmf.evaluation.measures import si_sdr
from tfnmf.nn import BetaDivergence, Factorize

RATE = 16_000
SAMPLES = RATE // 2
STFT = tfnmf.STFT(1024, 256, power=1, sample_rate=RATE)


def load_clips(files: Sequence[Path]) -> Tensor:
    """Each note's start at nine pitches a semitone apart, at unit level: [clips, samples]."""
    clips = []
    for file in files:
        for semitones in range(-4, 5):
            audio = tfnmf.load_audio(file, round(RATE / 2 ** (semitones / 12)))[0].mean(0)[:SAMPLES]
            clips.append(nn.functional.pad(audio / (audio.std() + 1e-9), (0, SAMPLES - len(audio))))
    return torch.stack(clips)


def draw_pairs(clips: Sequence[Tensor], count: int) -> Tensor:
    """[count, 2, samples]."""
    return torch.stack([own[torch.randint(len(own), (count,))] for own in clips], 1)


def masks(layer: Factorize, mixture: Tensor) -> Tensor:
    """The first half of the dictionary is one instrument's: [count, 2, F, T]."""
    activations = layer(STFT(mixture)).unflatten(1, (2, -1))
    templates = layer.dictionary["templates"].unflatten(1, (2, -1))
    parts = torch.einsum("fsr,bsrt->bsft", templates, activations) + 1e-9
    return parts / parts.sum(1, keepdim=True)


@torch.no_grad()
def score(layer: Factorize, sources: Tensor) -> float:
    mixture = sources.sum(1)
    spectra = (masks(layer, mixture) * STFT.complex(mixture)[:, None]).flatten(0, 1)
    window = torch.hann_window(STFT.n_fft)
    stems = torch.istft(spectra, STFT.n_fft, STFT.hop, window=window, length=SAMPLES)
    unseparated = si_sdr(sources, mixture[:, None].expand_as(sources))
    return float((si_sdr(sources, stems.view_as(sources)) - unseparated).mean())


def main(argv: Sequence[str] | None = None) -> dict[str, tuple[float, float]]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs=2, metavar="FOLDER")
    parser.add_argument("--rank", type=int, default=32, help="for each instrument")
    parser.add_argument("--steps", type=int, default=150)
    parser.add_argument("--mixtures", type=int, default=100, help="on which to score")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)
    torch.manual_seed(args.seed)
    notes = [sorted(folder.glob("[!.]*")) for folder in args.folders]
    if min(map(len, notes)) < 2:
        parser.error("each folder needs at least two notes")
    try:
        training = [load_clips([f for f in files if f not in files[1::3]]) for files in notes]
        held_out = [load_clips(files[1::3]) for files in notes]
    except tfnmf.InputError as error:
        parser.error(str(error))

    # The usual way: each dictionary is learned on its own instrument alone.
    fits = [tfnmf.NMF(args.rank).fit(STFT(clips.flatten()), seed=args.seed) for clips in training]
    templates = torch.cat([fit.factors["templates"] for fit in fits], 1)
    layer = Factorize(tfnmf.NMF(2 * args.rank), 15, dictionary=templates, trainable=True)
    tests = {
        "training notes": draw_pairs(training, args.mixtures),
        "held-out notes": draw_pairs(held_out, args.mixtures),
    }
    before = {name: score(layer, sources) for name, sources in tests.items()}

    optimizer, loss = (
        torch.optim.Adam(layer.parameters(), 3e-4),
        BetaDivergence(2, reduction="item"),
    )
    for _ in range(args.steps):
        sources = draw_pairs(training, 8)
        mixture = sources.sum(1)
        optimizer.zero_grad()
        errors = loss(masks(layer, mixture) * STFT(mixture)[:, None], STFT(sources))
        errors.log().mean().backward()  # The score, too, is a mean of logarithms.
        optimizer.step()

    scores = {name: (before[name], score(layer, sources)) for name, sources in tests.items()}
    for name, (first, last) in scores.items():
        print(f"{name}: SI-SDR improvement {first:.1f} dB before, {last:.1f} dB after")
    return scores


if __name__ == "__main__":
    main()
