"""Rerun the papers' experiments on a folder of recordings, for docs/papers.md.

    python -m scripts.papers AUDIO [STUDY ...] [key=value ...] [--output DIR] [--tracks N]

AUDIO holds notes/<instrument>/, drums/ and phrases/. A study prepares its inputs, sweeps over
them with its files in configs/experiment, prints its table and draws DIR/<study>.png.
Each key=value goes to every sweep.
"""

import argparse
import csv
import io
import sys
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean

import torch
from matplotlib.figure import Figure
from omegaconf import OmegaConf
from torch import Tensor

import tfnmf
from scripts.inputs.mixtures import tuning
from scripts.inputs.recordings import chord, drones, harpsichord, instruments, notes, phrase
from scripts.papers import plots
from scripts.papers.plots import Row
from scripts.pictures import save
from tfnmf import Fit, InputError, cli
from tfnmf.audio import save_audio
from tfnmf.evaluation.mixtures import DRUMS
from tfnmf.separation import MixtureMaker

RATE = 44100


@dataclass(frozen=True)
class Bench:
    """One study's recordings, its own output folder, and what was typed."""

    audio: Path
    output: Path
    overrides: Sequence[str]
    tracks: int | None

    def keep(self, name: str, audio: Tensor) -> Path:
        path = self.output / "inputs" / f"{name}.wav"
        path.parent.mkdir(parents=True, exist_ok=True)
        save_audio(path, audio[None], RATE)
        return path

    def mix(self, maker: MixtureMaker) -> Path:
        return maker.write(self.audio, self.output / "inputs")[0].parent

    def sweep(self, command: str, source: Path, experiment: str, *settings: str) -> list[Row]:
        """The rows of sweep.csv, each with its job's `folder` as a whole path."""
        output = self.output / experiment / source.stem
        words = [command, str(source), "-m", f"experiment={experiment}", f"output={output}"]
        if cli.main([*words, "quiet=true", *settings, *self.overrides]):
            raise InputError(f"`tfnmf {' '.join(words)}` failed")
        return [row | {"folder": str(output / row["folder"])} for row in read(output / "sweep.csv")]


def read(path: Path) -> list[Row]:
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def fit_of(row: Row) -> Fit:
    return tfnmf.load(next(Path(row["folder"]).glob("*.safetensors")))


def spectrogram_of(source: Path, fit: Fit) -> Tensor:
    assert fit.stft
    return fit.stft(tfnmf.load_audio(source, fit.stft.sample_rate)[0][0])


def show(title: str, rows: Sequence[Row], keys: Sequence[str], scores: Sequence[str]) -> None:
    """Print the scores' means over the rows that share their keys, such as over seeds."""
    print(f"\n{title}\n" + "".join(f"{name:>27}" for name in (*keys, *scores)))
    for key, group in plots.grouped(rows, keys).items():
        means = (f"{fmean(float(row[name]) for row in group):.5g}" for name in scores)
        print("".join(f"{cell:>27}" for cell in (*key, *means)), flush=True)


def arma(bench: Bench) -> Figure:
    """ARMA against NMF, by cost and number of parameters."""
    cases = {name: (audio, "arma_drone") for name, audio in drones(bench.audio, RATE).items()}
    cases["harpsichord"] = harpsichord(bench.audio, RATE), "arma_harpsichord"
    panels = {}
    for name, (audio, experiment) in cases.items():
        source = bench.keep(name.replace(" ", "_"), audio)
        rows = bench.sweep("decompose", source, experiment)
        plain, filtered = plots.grouped(rows, ["model.ar_order"]).values()
        for row in rows:
            row["relative_cost"] = str(float(row["cost"]) / float(plain[0]["cost"]))
        show(name, rows, ["model.ar_order", "model.rank"], ["relative_cost", "parameters"])
        fits = [fit_of(plain[-1]), fit_of(filtered[0])]
        panels[name] = spectrogram_of(source, fits[0]), fits, rows
    return plots.arma(panels)


def markov_table(bench: Bench) -> Figure:
    """Three sung notes, alone, in pairs and together, under oracle grouping."""
    panels = {}
    for name in ("male", "female"):
        parts = enumerate(chord(bench.audio, f"voice_{name}_aa", RATE), 1)
        (track,) = {bench.keep(f"{name}/note_{number}", part).parent for number, part in parts}
        plain = bench.sweep("evaluate", track, "markov_table_nmf")
        chained = bench.sweep("evaluate", track, "markov_table")
        show(f"{name} voice, NMF", plain, ["model.rank"], ["parameters", "oracle_snr"])
        show(f"{name} voice, Markov", chained, ["model.states"], ["parameters", "oracle_snr"])
        panels[f"{name} voice"] = plain, chained
    return plots.markov_table(panels)


def markov_states(bench: Bench) -> Figure:
    """The states of one piano note and of one violin note."""
    panels = {}
    for name, pitch in (("piano", "C3"), ("violin", "A4")):
        source = bench.keep(name, notes(bench.audio, name, [pitch], RATE)[0])
        rows = bench.sweep("decompose", source, "markov_states")
        fits = [fit_of(row) for row in rows]
        for row, fit in zip(rows, fits, strict=True):
            row["relative_cost"] = str(float(fit.cost / fits[0].cost))
            row["changes"] = str(int(fit.factors["states"].diff().count_nonzero()))
        show(name, rows, ["model.states", "model.topology"], ["relative_cost", "changes"])
        panels[name] = spectrogram_of(source, fits[0]), fits[-2:]
    return plots.markov_states(panels)


def singing(bench: Bench) -> Figure:
    """One excitation at every pitch, from two starts, and held to one pitch at a time."""
    source = bench.keep("singing", phrase(bench.audio, "singing", RATE))
    plain, rows = (bench.sweep("decompose", source, name) for name in ("singing_nmf", "singing"))
    rows += bench.sweep("decompose", source, "singing_monophonic")
    for row in (*plain, *rows):
        row["relative_cost"] = str(float(row["cost"]) / float(plain[0]["cost"]))
        row["spectra"] = str(sum(x.shape[1] for x in fit_of(row).dictionary.values()))
    for row in rows:
        # A sung line has one pitch at a time: how much of each frame does one semitone hold?
        shifts = plots.by_shift(fit_of(row))
        strongest = shifts.unfold(0, 3, 1).sum(-1).amax(0)
        row["in_one_semitone"] = str(float(strongest.sum() / shifts.sum()))
    scores = ["relative_cost", "spectra", "parameters"]
    show("NMF", plain, ["model.rank"], scores)
    scores.append("in_one_semitone")
    show("shifted", rows[:-2], ["model", "model.harmonic"], scores)
    show("one pitch at a time", rows[-2:], ["model.harmonic"], scores)
    fits = [fit_of(row) for row in rows[-4:-1]]
    return plots.singing(spectrogram_of(source, fits[0]), fits)


def notes_and_drums(bench: Bench, *experiments: str) -> list[list[Row]]:
    """Sweeps over mixtures like Kumar's. Each row also gets the notes' and the drums' own SNR."""
    maker = MixtureMaker("notes", bench.tracks or 8, 4, 2, seconds=7, sample_rate=RATE)
    dataset = bench.mix(maker)
    sweeps = [bench.sweep("evaluate", dataset, name, "fit.start=random") for name in experiments]
    for experiment, rows in zip(experiments, sweeps, strict=True):
        for row in rows:
            scores = read(Path(row["folder"], "scores.csv"))
            for name, drum in (("notes", False), ("drums", True)):
                chosen = (x for x in scores if x["source"].startswith(f"{DRUMS}-") == drum)
                row[name] = str(fmean(float(x["snr"]) for x in chosen))
        keys = list(rows[0])[: list(rows[0]).index("status")]
        oracle = [name for name in rows[0] if name in ("oracle_snr", "oracle_si_sdr_improvement")]
        show(experiment, rows, keys, [*oracle, "notes", "drums"])
    return sweeps


def kumar_rank(bench: Bench) -> Figure:
    """The rank, under Frobenius, KL, and KL with both penalties."""
    plain, penalised = notes_and_drums(bench, "kumar_rank", "kumar_rank_penalised")
    return plots.kumar_rank(plain + [row | {"divergence": "kl, penalties"} for row in penalised])


def kumar_weights(bench: Bench) -> Figure:
    """Each penalty's weight, with the other at zero."""
    return plots.kumar_weights(*notes_and_drums(bench, "kumar_continuity", "kumar_sparseness"))


def kumar_window(bench: Bench) -> Figure:
    """The window and its length."""
    return plots.kumar_window(*notes_and_drums(bench, "kumar_window"))


def kumar_images(bench: Bench) -> Figure:
    """Parts of the handwritten digits that scikit-learn ships, beside principal components."""
    from sklearn.datasets import load_digits

    with redirect_stdout(io.StringIO()) as text:
        words = ["decompose", "experiment=kumar_images", *bench.overrides, "--show-config"]
        if cli.main(words):
            raise InputError(f"`tfnmf {' '.join(words)}` failed")
    config = OmegaConf.create(text.getvalue())
    V = torch.from_numpy(load_digits().data.T)
    fit = tfnmf.NMF(config.model.rank, beta=config.divergence.beta).fit(V, **config.fit)
    mean = V.mean(1, keepdim=True)
    axes = torch.linalg.svd(V - mean, full_matrices=False).U[:, : config.model.rank]
    bases = {"NMF": fit.factors["templates"], "PCA": axes}
    rebuilt = {"NMF": fit.reconstruct(), "PCA": mean + axes @ axes.T @ (V - mean)}
    rows = []
    for name, basis in bases.items():
        energies = basis.square().sort(0, descending=True).values.cumsum(0)
        pixels = (energies < 0.9 * energies[-1]).sum(0).add(1.0).mean()
        error = (rebuilt[name] - V).norm() / V.norm()
        rows.append({"basis": name, "error": f"{error:f}", "pixels_for_90%": f"{pixels:f}"})
    show("digits", rows, ["basis"], ["error", "pixels_for_90%"])
    return plots.images({"images": V, "rebuilt by NMF": rebuilt["NMF"]} | bases)


def defaults(bench: Bench) -> Figure:
    """The divergence, frame length and rank for blind separation, on the tuning instruments."""
    names = tuning(bench.audio)
    cast = names if len(names) > 1 else ()
    dataset = bench.mix(MixtureMaker(tracks=bench.tracks or 15, instruments=cast))
    panels = {}
    for experiment, key in (
        ("blind_divergence", "divergence.beta"),
        ("blind_window", "stft.window_ms"),
        ("blind_rank", "model.rank"),
    ):
        panels[key] = bench.sweep("evaluate", dataset, experiment)
        show(experiment, panels[key], [key], [f"{x}_si_sdr_improvement" for x in plots.GROUPINGS])
    return plots.defaults(panels)


STUDIES: dict[str, Callable[[Bench], Figure]] = {
    study.__name__: study
    for study in (
        *(arma, markov_table, markov_states, singing),
        *(kumar_rank, kumar_weights, kumar_window, kumar_images, defaults),
    )
}


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="\n".join(f"{name:<15}{study.__doc__}" for name, study in STUDIES.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("audio", type=Path)
    parser.add_argument("words", nargs="*", metavar="STUDY or key=value", help="all by default")
    parser.add_argument("--output", type=Path, default=Path("papers"))
    parser.add_argument("--tracks", type=int, help="how many mixtures, where a study makes them")
    arguments = parser.parse_intermixed_args(argv)
    overrides = [word for word in arguments.words if "=" in word]
    names = list(dict.fromkeys(word for word in arguments.words if "=" not in word) or STUDIES)
    for name in names:
        if name not in STUDIES:
            parser.error(f"no study {name}; choose from {', '.join(STUDIES)}")
        if (arguments.output / name).exists():
            parser.error(f"{arguments.output / name} exists; remove it or choose another --output")
    if names != ["kumar_images"] and not instruments(arguments.audio):
        parser.error(f"{arguments.audio} has no recordings in notes/<instrument>/")

    failed = False
    for name in names:
        print(f"\n== {name}", flush=True)
        bench = Bench(arguments.audio, arguments.output / name, overrides, arguments.tracks)
        try:
            save(STUDIES[name](bench), arguments.output / f"{name}.png")
        except InputError as error:
            print(f"{name}: {error}", file=sys.stderr)
            failed = True
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
