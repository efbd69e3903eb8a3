"""Measure the vibrato and resonant models, and Markov chains on sung notes.

    python -m scripts.benchmarks.motion AUDIO_FOLDER [PART ...] [--tracks FOLDER ...]

The folder holds notes/<instrument>/<instrument>_<pitch>.flac and phrases/. Each of `--tracks`
holds the stems of one piece. Times are CPU times.
"""

import argparse
import itertools
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import tfnmf
from scripts.inputs.effects import FILTERS, plant_vibrato, plant_wah, sweep
from scripts.inputs.recordings import CHORDS, chord, phrase
from tfnmf import ARMANMF, NMF, STFT, MarkovNMF, ResonantNMF, VibratoNMF
from tfnmf.audio import stream_stems
from tfnmf.engine import Fit, Model
from tfnmf.evaluation.measures import si_sdr
from tfnmf.evaluation.mixtures import audio_files, load_note, note_sequence

RATE = 16000
MAGNITUDES = STFT(1024, 256, power=1.0, sample_rate=RATE)  # as the command line has it
PLAYED = ("guitar_acoustic", "piano_phrase", "cello_phrase", "music_brahms", "music_orchestra")
_TRIOS, _SECONDS = 8, 4


def timed_fit(model: Model, V: Tensor, **options: Any) -> tuple[Any, float]:
    began = time.process_time()
    return model.fit(V, **{"stft": MAGNITUDES} | options), time.process_time() - began


def owners(fit: Fit, sources: Tensor) -> Tensor:
    """The source whose spectrogram each component is most like: an oracle's grouping."""
    true = MAGNITUDES(sources).flatten(1)
    true = true / true.norm(dim=1, keepdim=True)
    return torch.stack([(true @ x.flatten()).argmax() for x in fit.components()])


def oracle_gain(fit: Fit, sources: Tensor) -> float:
    """The mean SI-SDR improvement in dB of the masked stems."""
    mixture, parts = sources.sum(0), torch.zeros(len(sources), fit.bins, fit.frames)
    parts.index_add_(0, owners(fit, sources), fit.components())
    # A source that gets no component then keeps a faint mixture, and gains nothing.
    parts += 1e-6 * fit.reconstruct()
    blocks = stream_stems(mixture, lambda frames: parts[..., frames], fit.frames, MAGNITUDES)
    stems = torch.cat(list(blocks), -1)[:, 0]
    return float((si_sdr(sources, stems) - si_sdr(sources, mixture.expand_as(stems))).mean())


def compare(models: Mapping[str, Model], cases: Mapping[str, Sequence[Tensor]]) -> None:
    """A row for each list of sources: the models' mean gains. Then their times over the first's."""
    print(f"  {'':24}" + "".join(f"{name:>16}" for name in models))
    seconds = np.zeros(len(models))
    for name, group in cases.items():
        gains = np.zeros(len(models))
        for sources, (column, model) in itertools.product(group, enumerate(models.values())):
            fit, spent = timed_fit(model, MAGNITUDES(sources.sum(0)))
            gains[column] += oracle_gain(fit, sources) / len(group)
            seconds[column] += spent
        print(f"  {name:24}" + "".join(f"{gain:16.1f}" for gain in gains), flush=True)
    print(f"  {'time':24}" + "".join(f"{x:15.1f}×" for x in seconds / seconds[0]))


def sung_trios(folder: Path) -> dict[str, list[Tensor]]:
    """Two chords of one singer, and random ones whose notes are no unisons or octaves."""
    paths = sorted(folder.glob("notes/voice*/*.flac"))
    trios = [
        trio
        for trio in itertools.combinations(paths, 3)
        if len({path.stem.rpartition("_")[2][:-1] for path in trio}) == 3
    ]
    drawn = np.random.default_rng(0).permutation(len(trios))[:_TRIOS]
    notes = ([load_note(path, RATE) for path in trios[index]] for index in drawn)
    return {name: [chord(folder, name, RATE)] for name in CHORDS if "voice" in name} | {
        f"{len(drawn)} random trios": [note_sequence(trio, 1.5, RATE) for trio in notes]
    }


def sung(arguments: argparse.Namespace) -> None:
    """Three sung notes singly, in pairs and together: SI-SDR gain in dB, with oracle grouping."""
    compare({"NMF 3": NMF(3), "vibrato 3": VibratoNMF(3)}, sung_trios(arguments.folder))


def markov(arguments: argparse.Namespace) -> None:
    """The same for chains of 5 states: free moves, with prices on switching, and cyclic."""
    models: dict[str, Model] = {"NMF 3": NMF(3), "Markov 3×5": MarkovNMF(3, 5)}
    models |= {f"switch {x}": MarkovNMF(3, 5, switch_penalty=x) for x in (5, 50)}
    compare(models | {"cyclic": MarkovNMF(3, 5, "cyclic")}, sung_trios(arguments.folder))


def steady(arguments: argparse.Namespace) -> None:
    """The same for instruments."""
    cases = {name: [chord(arguments.folder, name, RATE)] for name in CHORDS if "voice" not in name}
    compare({"NMF 3": NMF(3), "vibrato 3": VibratoNMF(3)}, cases)


def planted(arguments: argparse.Namespace) -> None:
    """±50 cents at 4.7, 5.5 and 6.3 Hz on a chord's notes: each curve's RMS error in cents."""
    for name in ("piano", "guitar", "flute", "cello"):
        notes = chord(arguments.folder, name, RATE).numpy()
        cents = 50 * np.sin(2 * np.pi * np.outer((4.7, 5.5, 6.3), range(notes.shape[1])) / RATE)
        sources = torch.from_numpy(np.stack(list(map(plant_vibrato, notes, cents))))
        fit, _ = timed_fit(VibratoNMF(3), MAGNITUDES(sources.sum(0)))
        levels, errors = MAGNITUDES(sources).sum(1).numpy(), {}
        for curve, note in zip(fit.cents().numpy(), owners(fit, sources).tolist(), strict=True):
            true = cents[note, :: MAGNITUDES.hop]
            heard = levels[note, : len(true)] > 0.1 * levels[note].max()
            errors[note] = (curve[: len(true)] - true)[heard].std()
        print(f"  {name}:", *(f"{errors.get(note, np.nan):.1f}" for note in range(3)))


def pieces(arguments: argparse.Namespace) -> None:
    """The first 10 s of whole pieces, with oracle grouping."""
    cases = {}
    for track in arguments.tracks:
        stems = (tfnmf.load_audio(path, RATE)[0].mean(0) for path in audio_files(track))
        cases[track.name] = [torch.stack([x[: 10 * RATE] for x in stems if x[: 10 * RATE].any()])]
    if cases:
        compare({"NMF 16": NMF(16), "NMF 32": NMF(32), "vibrato 16": VibratoNMF(16)}, cases)


def adjusted_snr(audio: Tensor, dry: Tensor) -> float:
    """Of the magnitudes, after the best level for each frame and the best fixed EQ, in dB."""
    ours, true = MAGNITUDES(audio).double() + 1e-12, MAGNITUDES(dry).double()
    for axis in (1, 0) * 20:
        ours = ours * (ours * true).sum(axis, True) / (ours.square().sum(axis, True) + 1e-300)
    return float(10 * (true.square().sum() / (true - ours).square().sum()).log10())


def swept_recordings(arguments: argparse.Namespace) -> tuple[np.ndarray, np.ndarray]:
    """Guitars, pianos and strings [n, samples], and a sweep for each."""
    wanted = ("guitar", "piano", "violin", "viola")
    stems = [x for track in arguments.tracks for x in audio_files(track) if x.stem in wanted]
    sounds = [phrase(arguments.folder, name, RATE) for name in PLAYED]
    sounds += [tfnmf.load_audio(path, RATE)[0].mean(0) for path in stems]
    samples, draw = _SECONDS * RATE, np.random.default_rng(1).uniform
    middles = (x[max(len(x) - samples, 0) // 2 :][:samples].numpy() for x in sounds)
    dry = np.stack([np.pad(x, (0, samples - len(x))) for x in middles])
    return dry, np.stack([sweep(samples, RATE, draw(0.7, 1.3), draw()) for _ in dry])


def wah(arguments: argparse.Namespace) -> None:
    """A planted sweep: sounding frames within a semitone, and the SNR against the dry sound."""
    dry, centres = swept_recordings(arguments)
    true, seconds = torch.from_numpy(centres[:, :: MAGNITUDES.hop]), np.zeros(2)
    for kind in FILTERS:
        rows = []
        wet = torch.from_numpy(plant_wah(dry, centres, RATE, kind))
        for audio, before, path in zip(wet, torch.from_numpy(dry), true, strict=True):
            V = MAGNITUDES(audio)
            fit, spent = timed_fit(ResonantNMF(), V)
            seconds += timed_fit(NMF(8), V)[1], spent
            frozen = tfnmf.resynthesize(audio, RATE, fit, fit.with_motion(0))
            tracks = [fit.resonance()]
            if arguments.arma:
                tracks.append(
                    timed_fit(ARMANMF(1, 3), V**2, stft=None)[0].resonances(RATE)[0, :, 0]
                )
            heard = (V.sum(0) > 0.03 * V.sum(0).max())[: len(path)]
            near = [(x[: len(path)] / path).log2().abs()[heard] < 1 / 12 for x in tracks]
            snrs = [adjusted_snr(x, before) for x in (audio, frozen)]
            rows.append([*snrs, *(float(x.double().mean()) for x in near)])
        (unedited, edited, share, *arma), least = np.mean(rows, 0), np.min(rows, 0)
        print(
            f"  {kind}: {share:.0%} (least {least[2]:.0%}); SNR {unedited:.1f} dB, frozen "
            f"{edited:.1f} (least {least[1]:.1f})",
            *(f"; ARMA {x:.0%}" for x in arma),
            flush=True,
        )
    print(f"  {len(dry)} recordings, in {seconds[1] / seconds[0]:.1f} times the time of NMF(8)")


def main(argv: Sequence[str] | None = None) -> None:
    parts = {part.__name__: part for part in (sung, steady, planted, pieces, markov, wah)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", metavar="part", help=", ".join(parts))
    parser.add_argument("--tracks", nargs="*", type=Path, default=[], metavar="FOLDER")
    parser.add_argument("--arma", action="store_true", help="track the wah with ARMA too")
    arguments = parser.parse_args(argv)
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()}; choose from {', '.join(parts)}")
    for name in arguments.parts or parts:
        print(f"{name}: {parts[name].__doc__}", flush=True)
        parts[name](arguments)


if __name__ == "__main__":
    main()
