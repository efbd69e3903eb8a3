"""Classify instruments from the activations of a learned dictionary, beside a log-mel baseline.

NOTES has a folder of single notes for each instrument. Each note is held out once: neither the
dictionary nor the classifier that names it has heard it.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor, nn

import tfnmf
from tfnmf.nn import Factorize

try:
    from torchaudio.transforms import MelSpectrogram
except (ImportError, OSError):
    raise SystemExit("this needs a torchaudio built for your torch: see docs/pytorch.md") from None

RATE = 16_000


def load_notes(folder: Path) -> tuple[Tensor, Tensor]:
    """The first second of each note at unit level [notes, samples], and its instrument [notes]."""
    clips, labels = [], []
    for label, instrument in enumerate(sorted(path for path in folder.glob("*") if path.is_dir())):
        for file in sorted(instrument.glob("[!.]*")):
            audio = tfnmf.load_audio(file, RATE)[0].mean(0)[:RATE]
            clips.append(nn.functional.pad(audio / (audio.std() + 1e-9), (0, RATE - len(audio))))
            labels.append(label)
    if len(set(labels)) < 2:
        raise tfnmf.InputError(f"{folder} needs a folder of notes for each of several instruments")
    return torch.stack(clips), torch.tensor(labels)


def count_correct(features: Tensor, labels: Tensor, held_out: Tensor, steps: int) -> int:
    """Train a small network on the other notes' features [notes, K, T], and try it on these."""
    x = (features / features[~held_out].mean() + 1e-2).log()
    x = (x - x[~held_out].mean()) / x[~held_out].std()
    network = nn.Sequential(
        nn.Conv1d(x.shape[1], 64, 3),
        nn.ReLU(),
        nn.AdaptiveAvgPool1d(1),
        nn.Flatten(),
        nn.Linear(64, int(labels.max()) + 1),
    )
    optimizer = torch.optim.AdamW(network.parameters(), 1e-2)
    for _ in range(steps):
        optimizer.zero_grad()
        nn.functional.cross_entropy(network(x[~held_out]), labels[~held_out]).backward()
        optimizer.step()
    return int((network(x[held_out]).argmax(1) == labels[held_out]).sum())


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notes", type=Path, metavar="NOTES")
    parser.add_argument("--rank", type=int, default=32)
    parser.add_argument("--folds", type=int, default=4)
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)
    torch.manual_seed(args.seed)
    try:
        clips, labels = load_notes(args.notes)
    except tfnmf.InputError as error:
        parser.error(str(error))

    mel = MelSpectrogram(RATE, n_fft=1024, n_mels=64, power=1.0)(clips)
    correct = {"log-mel": 0, "activations": 0}
    for fold in range(args.folds):
        held_out = torch.arange(len(labels)) % args.folds == fold
        learned = tfnmf.NMF(args.rank).fit(torch.cat(list(mel[~held_out]), -1), seed=args.seed)
        activations = Factorize(dictionary=learned)(mel)
        for name, features in (("log-mel", mel), ("activations", activations)):
            correct[name] += count_correct(features, labels, held_out, args.steps)

    print(f"{len(labels)} held-out notes of {len(labels.unique())} instruments")
    for name, count in correct.items():
        print(f"{name:12} {count / len(labels):.1%} correct")
    return {name: count / len(labels) for name, count in correct.items()}


if __name__ == "__main__":
    main()
