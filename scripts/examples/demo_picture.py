"""Run the demo, score its stems against the true parts, and draw the manual's pictures."""

import argparse
import io
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from PIL import Image

import tfnmf
from scripts.pictures import save
from tfnmf import cli
from tfnmf.cli.commands.demo import make_parts
from tfnmf.report.charts import COLOURMAP
from tfnmf.separation import si_sdr

TOP_HZ = 4000
DEPTH_DB = 55
NOTES = {"C5": (1.5, 3.5, 5.5), "G4": (2, 2.5, 4, 4.5, 6, 6.5)}  # when each is plucked


def draw(recordings: dict[str, torch.Tensor], rate: int) -> Figure:
    """The first recording large, and the other four beside it, on one dB scale."""
    stft = tfnmf.STFT(2048, 128, sample_rate=rate)
    powers = {name: stft(x)[stft.frequencies() <= TOP_HZ] for name, x in recordings.items()}
    peak = max(float(power.max()) for power in powers.values())
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    panels = figure.subplot_mosaic([[0, 1, 2], [0, 3, 4]], width_ratios=[1.9, 1, 1])
    for place, (name, power) in enumerate(powers.items()):
        axes = panels[place]
        axes.imshow(
            10 * (power / peak + 1e-12).log10(),
            cmap=COLOURMAP,
            vmin=-DEPTH_DB,
            vmax=-5,
            origin="lower",
            aspect="auto",
            extent=(0, len(recordings[name]) / rate, 0, TOP_HZ / 1000),
        )
        axes.set_title(name, loc="left", fontsize=10, pad=4)
        axes.spines[:].set_visible(False)
        axes.tick_params(labelsize=8, length=2)
        if place:
            axes.set(xticks=[], yticks=[])
        else:
            axes.set_xticks(range(0, 9, 2), ["0", "2", "4", "6", "8 s"])
            axes.set_yticks(range(5), ["0", "1", "2", "3", "4 kHz"])
    return figure


def screenshot(page: Path, picture: Path) -> None:
    """The top of a page, with one level lowered and the first source unfolded."""
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        tab = browser.new_page(viewport={"width": 1200, "height": 1400}, offline=True)
        tab.goto(page.as_uri())
        tab.wait_for_function("document.querySelector('#position').max > 0")
        tab.get_by_label("Position").fill("3.6")
        tab.get_by_label("Level of rest").fill("-12")
        tab.locator("summary").first.click()
        tab.wait_for_selector("details .playhead")
        last = tab.locator(".source").last.bounding_box()
        assert last
        tab.set_viewport_size({"width": 1200, "height": round(last["y"] + last["height"] + 14)})
        shot = tab.screenshot()
    Image.open(io.BytesIO(shot)).convert("RGB").save(picture, optimize=True)


def picture_page(mixture: Path, picture: Path) -> None:
    """Take the plucked notes out of the mixture by their score, and photograph the page."""
    score, output = mixture.with_name("notes.csv"), mixture.with_name("stems")
    rows = [
        f"{pitch},{start},{start + 0.9},strings"
        for pitch, times in NOTES.items()
        for start in times
    ]
    score.write_text("\n".join(["pitch,start,end,source", *rows]))
    words = [f"score={score}", "free=16", f"output={output}", "quiet=true"]
    if status := cli.main(["separate", str(mixture), *words]):
        raise SystemExit(status)
    screenshot(output / "report.html", picture)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", type=Path, help="the PNG file to write")
    parser.add_argument("--page", type=Path, help="a PNG file for a screenshot of the report")
    arguments = parser.parse_args(argv)
    with tempfile.TemporaryDirectory() as folder:
        if status := cli.main(["demo", f"output={folder}", "report=false", "quiet=true"]):
            raise SystemExit(status)
        mixture, rate = tfnmf.load_audio(Path(folder, "input/demo_mixture.wav"))
        files = Path(folder).glob("*/component_*.wav")
        stems = torch.cat([tfnmf.load_audio(file)[0] for file in files])
        if arguments.page:
            picture_page(Path(folder, "input/demo_mixture.wav"), arguments.page)

    recordings = {"The mixture": mixture[0]}
    for name, part in make_parts().items():
        scores = si_sdr(torch.from_numpy(part).float().expand_as(stems), stems)
        recordings[f"Stem: {name}"] = stems[int(np.argmax(scores))]
        print(f"{name:10} SI-SDR {float(scores.max()):.1f} dB")
    save(draw(recordings, rate), arguments.picture, dpi=130)


if __name__ == "__main__":
    main()
