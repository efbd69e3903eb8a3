"""Draw the README's picture: one component of NMF and one of ARMA, fitted to a jaw harp."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

import tfnmf
from scripts.inputs.recordings import drones
from scripts.pictures import save
from tfnmf.models.arma import ARMAFit
from tfnmf.report.charts import COLOURMAP

RATE, TOP_KHZ, DEPTH_DB = 11025, 3, 55


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the recordings, with phrases/jaw_harp")
    parser.add_argument("picture", type=Path, help="the PNG file to write")
    arguments = parser.parse_args(argv)
    audio, stft = (
        drones(arguments.folder, RATE)["jaw harp"],
        tfnmf.STFT(1024, 128, sample_rate=RATE),
    )
    V = stft(audio)
    plain, arma = (m.fit(V, stft=stft) for m in (tfnmf.NMF(1, beta=0.5), tfnmf.ARMANMF(1, 6)))
    assert isinstance(arma, ARMAFit)
    panels = {
        "A jaw harp": V,
        "NMF, one component": plain.reconstruct(),
        "ARMA, one component": arma.reconstruct(),
        "The filter that ARMA found": arma.time_frequency_activations()[0],
    }
    figure = Figure(figsize=(11, 3), layout="constrained")
    extent = (0, len(audio) / RATE, 0, RATE / 2000)
    for axes, (title, power) in zip(
        figure.subplots(1, 4, sharey=True), panels.items(), strict=True
    ):
        peak = power.max() if title.startswith("The filter") else V.max()
        decibels = 10 * (power / peak + 1e-12).log10()
        axes.imshow(
            decibels,
            COLOURMAP,
            vmin=-DEPTH_DB,
            vmax=0,
            origin="lower",
            aspect="auto",
            extent=extent,
        )
        axes.set(ylim=(0, TOP_KHZ), xlabel="seconds")
        axes.set_title(title, loc="left", fontsize=11)
    figure.axes[0].set_ylabel("kHz")
    save(figure, arguments.picture, dpi=100)


if __name__ == "__main__":
    main()
