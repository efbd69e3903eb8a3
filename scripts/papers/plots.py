"""The figures of the studies."""

from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import Any

import torch
from einops import rearrange
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from tfnmf import Fit
from tfnmf.models.linear import LinearModel

Row = dict[str, str]

GROUPINGS = ("blind", "oracle")
_SNR = "oracle spectrogram SNR (dB)"
_RANGE_DB = 70


def grouped(rows: Sequence[Row], keys: Sequence[str]) -> dict[tuple[str, ...], list[Row]]:
    groups: dict[tuple[str, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return groups


def by_shift(fit: Fit) -> Tensor:
    """How much of a shifted model's spectrogram each shift makes → [shifts, T].

    The bare gains would mislead, since a shift that a filter mutes can have any gain.
    """
    assert isinstance(fit.model, LinearModel)
    gains = fit.factors["activations"]
    sizes = fit.model.atoms({name: x[None] for name, x in fit.factors.items()}).sum(-1)
    return (gains * sizes.view(*gains.shape[:-1], 1)).flatten(0, -3).sum(0)


def _grid(rows: int, columns: int, height: float = 3.2) -> tuple[Figure, Any]:
    figure = Figure(figsize=(min(12, 2 + 4.5 * columns), height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def _curve(axes: Axes, rows: Sequence[Row], x: str, y: str, label: str) -> None:
    """Rows with the same x, such as seeds, give their mean."""
    points = grouped(rows, [x])
    means = [fmean(float(row[y]) for row in group) for group in points.values()]
    axes.plot([float(key) for (key,) in points], means, marker="o", markersize=4, label=label)
    axes.grid(alpha=0.3, visible=True)
    axes.legend(fontsize="small")


def _seconds(fit: Fit) -> Tensor:
    assert fit.stft
    assert fit.stft.sample_rate
    return torch.arange(fit.frames) * fit.stft.hop / fit.stft.sample_rate


def _image(axes: Axes, values: Tensor, fit: Fit, title: str, peak: Tensor) -> None:
    """A spectrogram in dB, against the original's peak."""
    assert fit.stft
    decibels = 20 / fit.stft.power * (values / peak).clamp_min(1e-20).log10()
    hz, octave = fit.stft.frequencies(), fit.stft.bins_per_octave
    top = len(hz) / octave if octave else float(hz[-1]) / 1000
    extent = (0, float(_seconds(fit)[-1]), 0, top)
    axes.imshow(
        decibels.numpy(),
        "magma",
        vmin=-_RANGE_DB,
        vmax=0,
        origin="lower",
        aspect="auto",
        extent=extent,
    )
    axes.set(title=title, xlabel="s", ylabel=f"octaves above {hz[0]:.0f} Hz" if octave else "kHz")


def arma(panels: Mapping[str, tuple[Tensor, list[Fit], list[Row]]]) -> Figure:
    figure, grid = _grid(len(panels), 4, 2.4)
    for line, (name, (V, fits, rows)) in zip(grid, panels.items(), strict=True):
        _image(line[0], V, fits[0], name, V.max())
        models = zip(("NMF", "ARMA"), fits, grouped(rows, ["model.ar_order"]).values(), strict=True)
        for axes, (label, fit, group) in zip(line[1:3], models, strict=True):
            _image(axes, fit.reconstruct(), fit, f"{label}, rank {fit.n_components}", V.max())
            _curve(line[3], group, "parameters", "relative_cost", label)
        line[3].set(xlabel="parameters", ylabel="relative cost", ylim=(0, None))
    return figure


def markov_table(panels: Mapping[str, tuple[list[Row], list[Row]]]) -> Figure:
    figure, grid = _grid(1, len(panels))
    for axes, (name, (plain, chained)) in zip(grid[0], panels.items(), strict=True):
        _curve(axes, plain, "parameters", "oracle_snr", "NMF, by rank")
        _curve(axes, chained, "parameters", "oracle_snr", "Markov, by states")
        axes.set(title=name, xlabel="parameters", ylabel=_SNR)
    return figure


def markov_states(panels: Mapping[str, tuple[Tensor, list[Fit]]]) -> Figure:
    figure, grid = _grid(2 * len(panels), 3, 1.9)
    for (above, below), (name, (V, fits)) in zip(
        grid.reshape(-1, 2, 3), panels.items(), strict=True
    ):
        _image(above[0], V, fits[0], name, V.max())
        for top, bottom, fit in zip(above[1:], below[1:], fits, strict=False):
            _image(top, fit.reconstruct(), fit, fit.model.settings()["topology"], V.max())
            gains, states = fit.factors["activations"][0], fit.factors["states"][0]
            bottom.scatter(
                _seconds(fit), gains / gains.max(), 6, [f"C{s}" for s in states.tolist()]
            )
            bottom.set(xlabel="s", ylabel="gain, by state", xlim=top.get_xlim())
        spectra, stft = fits[0].factors["templates"][:, 0], fits[0].stft
        assert stft
        below[0].plot(stft.frequencies() / 1000, 20 * (spectra / spectra.max()).log10(), lw=0.7)
        below[0].set(xlabel="kHz", ylabel="states (dB)", xlim=(0, 4), ylim=(-_RANGE_DB, 3))
    return figure


def singing(V: Tensor, fits: Sequence[Fit]) -> Figure:
    figure, grid = _grid(len(fits), 4, 2.6)
    _image(grid[0, 0], V, fits[0], "singing", V.max())
    for line, fit in zip(grid, fits, strict=True):
        assert fit.stft
        assert fit.stft.bins_per_octave
        start = "harmonic start" if fit.model.settings()["harmonic"] else "random start"
        start += ", one pitch" * fit.model.settings()["monophonic"]
        shifts, octaves = by_shift(fit), torch.arange(fit.bins) / fit.stft.bins_per_octave
        extent = (0, float(_seconds(fit)[-1]), 0, len(shifts) / fit.stft.bins_per_octave)
        line[1].imshow(shifts.sqrt().numpy(), "magma", origin="lower", aspect="auto", extent=extent)
        line[1].set(title=f"{start}: shifts", xlabel="s", ylabel="shift (octaves)")
        for axes, name in zip(line[2:], ("excitations", "filters"), strict=True):
            spectra = fit.factors[name]
            axes.plot(octaves, 20 * (spectra / spectra.amax(0)).log10(), lw=1)
            axes.set(title=name, xlabel="octaves", ylabel="dB", ylim=(-60, 3))
    for line, fit in zip(grid[1:], fits[1:], strict=True):
        _image(line[0], fit.reconstruct(), fit, "rebuilt", V.max())
    return figure


def kumar_rank(rows: Sequence[Row]) -> Figure:
    figure, grid = _grid(1, 1)
    for (name,), group in grouped(rows, ["divergence"]).items():
        _curve(grid[0, 0], group, "model.rank", "oracle_snr", name)
    grid[0, 0].set(xlabel="rank", ylabel=_SNR)
    return figure


def kumar_weights(continuity: Sequence[Row], sparseness: Sequence[Row]) -> Figure:
    figure, grid = _grid(1, 2)
    panels = {"continuity": continuity, "sparseness": sparseness}
    for axes, (name, rows) in zip(grid[0], panels.items(), strict=True):
        for column, label in (("oracle_snr", "all"), ("notes", "notes"), ("drums", "drums")):
            _curve(axes, rows, f"model.{name}", column, label)
        axes.set_xscale("symlog", linthresh=0.1)
        axes.set(xlabel=f"weight of {name}", ylabel=_SNR, xlim=(-0.02, None))
    return figure


def kumar_window(rows: Sequence[Row]) -> Figure:
    figure, grid = _grid(1, 2)
    measures = {"oracle_snr": _SNR, "oracle_si_sdr_improvement": "oracle SI-SDR improvement (dB)"}
    for axes, (column, title) in zip(grid[0], measures.items(), strict=True):
        for (name,), group in grouped(rows, ["stft.window"]).items():
            _curve(axes, group, "stft.window_ms", column, name)
        axes.set(xlabel="frame (ms)", ylabel=title)
    return figure


def images(panels: Mapping[str, Tensor]) -> Figure:
    """The first columns of each [pixels, N], as square images."""
    count = min(16, *(columns.shape[1] for columns in panels.values()))
    figure = Figure(figsize=(10, 0.95 * len(panels)), layout="constrained")
    for axes, (name, columns) in zip(figure.subplots(len(panels)), panels.items(), strict=True):
        shown = columns[:, :count] / columns[:, :count].abs().amax(0)
        tiles = rearrange(shown, "(y x) n -> y n x", y=round(len(shown) ** 0.5))
        spaced = torch.nn.functional.pad(tiles, (0, 1), value=torch.nan).flatten(1)
        axes.imshow(spaced.numpy(), "RdBu", vmin=-1, vmax=1)
        axes.set_title(name, loc="left", fontsize="medium")
        axes.set_axis_off()
    return figure


def defaults(panels: Mapping[str, Sequence[Row]]) -> Figure:
    figure, grid = _grid(1, len(panels))
    for axes, (key, rows) in zip(grid[0], panels.items(), strict=True):
        for grouping in GROUPINGS:
            _curve(axes, rows, key, f"{grouping}_si_sdr_improvement", grouping)
        axes.set(xlabel=key, ylabel="SI-SDR improvement (dB)")
    return figure
