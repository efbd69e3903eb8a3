"""Measure the models that follow a pitch or a resonance, and Markov chains on sung notes.

    python -m scripts.benchmarks.motion AUDIO_FOLDER [PART ...] [--tracks FOLDER ...]

The folder holds notes/<instrument>/<instrument>_<pitch>.flac and phrases/. Each of `--tracks`
holds the stems of one piece. Times are CPU times.
"""

import argparse
import itertools
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import tfnmf
from scripts.inputs.effects import FILTERS, plant_vibrato, plant_wah, sweep
from scripts.inputs.recordings import CHORDS, chord, phrase, pitch_of
from tfnmf import ARMANMF, NMF, STFT, MarkovNMF, ResonantNMF, ShiftedNMF, VibratoNMF
from tfnmf.audio import stream_stems
from tfnmf.engine import Fit, Model
from tfnmf.evaluation.measures import si_sdr
from tfnmf.evaluation.mixtures import audio_files, load_note, note_sequence

RATE = 16000
MAGNITUDES = STFT(1024, 256, power=1.0, sample_rate=RATE)  # as the command line has it
PLAYED = ("guitar_acoustic", "piano_phrase", "cello_phrase", "music_brahms", "music_orchestra")
_TRIOS, _SECONDS = 8, 4


def timed_fit(model: Model, V: Tensor, stft: STFT = MAGNITUDES) -> tuple[Any, float]:
    began = time.process_time()
    return model.fit(V, stft=stft), time.process_time() - began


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
    models |= {f"switch {x}": MarkovNMF(3, 5, switch_penalty=x) for x in (0.5, 5, 50)}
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


def follow_wah(model: Model, audio: Tensor, dry: Tensor, centres: Tensor) -> list[float]:
    """The share of sounding frames within a semitone, the frozen sound's SNR, and the seconds."""
    stft = replace(MAGNITUDES, power=model.preset.power)
    fit, seconds = timed_fit(model, stft(audio), stft=stft)
    found = fit.resonances()[0, :, 0] if isinstance(model, ARMANMF) else fit.resonance()
    levels = MAGNITUDES(audio).sum(0)[: len(centres)]
    near = (found[: len(centres)] / centres).log2().abs() < 1 / 12
    frozen = tfnmf.resynthesize(audio, RATE, fit, fit.with_motion(0))
    share = float(near[levels > 0.03 * levels.max()].double().mean())
    return [share, adjusted_snr(frozen, dry), seconds]


def cost_ratios(audio: Tensor) -> str:
    V = MAGNITUDES(audio)
    ratios = ResonantNMF().fit(V, stft=MAGNITUDES).cost / NMF(8).fit(V, tol=0.01).cost
    return f"the cost is {ratios.min():.2f} to {ratios.max():.2f} of NMF's"


def wah(arguments: argparse.Namespace) -> None:
    """A planted sweep: sounding frames within a semitone, and the SNR against the dry sound."""
    samples, centres = swept_recordings(arguments)
    dry, true = torch.from_numpy(samples), torch.from_numpy(centres[:, :: MAGNITUDES.hop])
    print(f"  dry: {cost_ratios(dry)}")
    for kind in FILTERS:
        wet = torch.from_numpy(plant_wah(samples, centres, RATE, kind))
        unedited = np.mean(list(map(adjusted_snr, wet, dry)))
        nmf_seconds = np.mean([timed_fit(NMF(8), MAGNITUDES(audio))[1] for audio in wet])
        print(f"  {kind}, on {len(dry)} recordings: unedited {unedited:.1f} dB; {cost_ratios(wet)}")
        for model in (ResonantNMF(), ARMANMF(1, 3)):
            rows = [follow_wah(model, *case) for case in zip(wet, dry, true, strict=True)]
            (share, snr, seconds), least = np.mean(rows, 0), np.min(rows, 0)
            print(
                f"    {model.name}: {share:.0%} (least {least[0]:.0%}); frozen {snr:.1f} dB (least "
                f"{least[1]:.1f}); {seconds / nmf_seconds:.1f} times the time of NMF(8)",
                flush=True,
            )


def pitches(arguments: argparse.Namespace) -> None:
    """The shifted model on the first second of each note from D2 up: the median pitch's error."""
    import librosa

    stft, errors = STFT(2048, 512, power=1.0, sample_rate=22050, bins_per_octave=36), {}
    for path in sorted(arguments.folder.glob("notes/*/*.flac")):
        if (true := librosa.note_to_hz(pitch_of(path).replace("s", "#"))) > 73:
            V = stft(load_note(path, 22050)[:22050])
            fit, _ = timed_fit(ShiftedNMF(harmonic=True), V, stft=stft)
            errors[path.stem] = abs(1200 * np.log2(float(fit.pitch().nanmedian()) / true))
    worst = max(errors, key=errors.__getitem__)
    near = sum(error < 50 for error in errors.values())
    print(f"  {near} of {len(errors)} within 50 cents; the worst is {worst}, {errors[worst]:.0f}")


def main(argv: Sequence[str] | None = None) -> None:
    parts = {part.__name__: part for part in (sung, steady, planted, pieces, markov, wah, pitches)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", metavar="part", help=", ".join(parts))
    parser.add_argument("--tracks", nargs="*", type=Path, default=[], metavar="FOLDER")
    arguments = parser.parse_args(argv)
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()}; choose from {', '.join(parts)}")
    for name in arguments.parts or parts:
        print(f"{name}: {parts[name].__doc__}", flush=True)
        parts[name](arguments)


if __name__ == "__main__":
    main()
