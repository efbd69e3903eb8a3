"""From a checked batch to a result: groups of items, restarts, and the data's scale."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from tfnmf.audio.stft import STFT
from tfnmf.engine import compiling
from tfnmf.engine.inputs import Batch, as_batch
from tfnmf.engine.loop import Stop, checks_in, descend
from tfnmf.engine.precision import full_precision
from tfnmf.engine.result import Fit
from tfnmf.engine.rule import Factors, Rule, overlay, per_item
from tfnmf.engine.settings import one_of, real_number, whole_number
from tfnmf.engine.start import STARTS, Start, length_class
from tfnmf.engine.tiles import Tiles, crowding, tile_budget, uploaded
from tfnmf.errors import InputError

if TYPE_CHECKING:
    from tfnmf.engine.model import Model


@dataclass(frozen=True)
class Progress:
    """What a `progress` callback receives at each check."""

    fraction: float  # of the whole call
    iteration: int  # of the items now being fitted
    objective: float  # their mean, in V's units


@dataclass(frozen=True)
class Options:
    """How to fit; `Model.fit` describes each."""

    n_iter: int = 200
    tol: float | str = "auto"
    seed: int = 0
    restarts: int = 1
    start: str = "auto"
    updates: str = "fast"
    compile: bool | str = "auto"

    def __post_init__(self) -> None:
        # Kept as plain Python numbers, so that equal options are stored alike.
        if not isinstance(self.tol, str):
            object.__setattr__(self, "tol", real_number("tol", self.tol, 0))
        elif self.tol != "auto":
            raise InputError(f"tol must be a number or 'auto', got {self.tol!r}")
        for name, least in (("n_iter", 0), ("seed", 0), ("restarts", 1)):
            object.__setattr__(self, name, whole_number(name, getattr(self, name), least))
        one_of("start", self.start, STARTS)
        one_of("updates", self.updates, ("fast", "plain"))
        one_of("compile", self.compile, ("auto", True, False))


def _to_working_units(given: Factors, data: Tiles) -> Factors:
    working = {
        name: value.to(data.valid.dtype) if value.is_floating_point() else value
        for name, value in given.items()
    }
    if (gains := working.get("activations")) is not None:
        scaled = gains / per_item(data.scale.where(data.scale > 0, 1), gains)
        own = data.valid[..., : gains.shape[-1]].view(len(gains), *[1] * (gains.ndim - 2), -1)
        working["activations"] = scaled.to(gains.dtype) * own
    return working


def begin(
    model: "Model",
    data: Tiles,
    batch: Batch,
    options: Options,
    restarts: Sequence[int],
    unrolled: bool = False,
) -> tuple[Factors, Rule]:
    """The starting factors, and the rule that moves them."""
    fixed = _to_working_units(batch.fixed, data)
    given = _to_working_units(batch.init, data)
    for name, block in fixed.items():
        covers = name not in given or block.numel() >= given[name].numel()
        given[name] = block if covers else overlay(given[name], block)
    fast = options.updates == "fast"
    start = Start(data, options.start, fast, options.seed, restarts, given, unrolled)
    factors = model.start(start)
    for name, axes in model.axes.items():
        if "bins" in axes:  # Bins last in memory, as the tiles' products read and write them.
            axis = 1 + axes.index("bins")
            factors[name] = factors[name].movedim(axis, -1).contiguous().movedim(-1, axis)
    return factors, Rule(model.beta, fast, fixed, model.whole(fixed))


def _stop(model: "Model", data: Tiles, batch: Batch, options: Options) -> Stop | None:
    if not isinstance(options.tol, str):
        return Stop(options.tol) if options.tol else None
    fast, given = options.updates == "fast", batch.init | batch.fixed
    start = Start(data, options.start, fast, options.seed, [0], given)
    return model.usual_stop(start)


def _fit_group(
    model: "Model",
    batch: Batch,
    options: Options,
    restarts: Sequence[int],
    on_check: Callable[[int, float], None] | None = None,
    grad_from: int = 0,
    unrolled: bool = False,
) -> Fit:
    """Fit items that share their tiles."""
    data = model.tile(batch)
    with torch.set_grad_enabled(torch.is_grad_enabled() and grad_from == 0):
        factors, rule = begin(model, data, batch, options, restarts, unrolled)
    if grad_from:
        rule = replace(rule, fixed=_to_working_units(batch.fixed, data))

    end = descend(
        model,
        data,
        {name: factors.pop(name) for name in list(factors)},  # so that the loop can free them
        rule,
        options.n_iter,
        stop=_stop(model, data, batch, options),
        on_check=on_check,
        grad_from=grad_from,
    )
    cost = end.history[:, -1] - model.penalty(end.factors, data).detach()
    factors = model.finish(end.factors, rule) if options.n_iter else dict(end.factors)

    gains, top = factors["activations"], torch.finfo(batch.dtype).max
    factors["activations"] = (gains * per_item(data.scale.to(gains.dtype), gains)).clamp_max_(top)
    public = {}
    for name in model.axes:
        value = model.crop(name, factors[name], slice(batch.V.shape[-1]))
        value = value.to(batch.dtype) if value.is_floating_point() else value
        public[name] = overlay(value, batch.fixed[name]) if name in batch.fixed else value
    unit = data.unit
    history = end.history * unit[:, None]
    return Fit(model, public, cost * unit, history, end.n_iter, data.lengths)


def _groups(model: "Model", batch: Batch, restarts: int) -> Iterator[tuple[list[int], int]]:
    """Runs (item·restarts + restart) of like length that fill a tile, and their frames."""
    items, bins, frames = batch.V.shape
    lengths = [frames] * items if batch.lengths is None else batch.lengths.tolist()
    runs = sorted(range(items * restarts), key=lambda run: -lengths[run // restarts])
    budget = tile_budget(batch.V.device) * crowding(batch.V.device, model.depth)
    lanes = torch.get_num_threads() if batch.V.device.type == "cpu" else 1
    first = 0
    while first < len(runs):
        longest = lengths[runs[first] // restarts]
        size = max(1, budget // (bins * longest * model.depth * lanes) * lanes)
        least = length_class(longest)
        group = [run for run in runs[first : first + size] if lengths[run // restarts] >= least]
        yield group, longest
        first += len(group)


def _subset(model: "Model", batch: Batch, items: list[int], frames: int) -> Batch:
    # A slice is a view, which spares a copy of a long recording.
    adjacent = items == list(range(items[0], items[0] + len(items)))
    index = slice(items[0], items[-1] + 1) if adjacent else items
    init, fixed = (
        {name: model.crop(name, value, slice(frames))[index] for name, value in given.items()}
        for given in (batch.init, batch.fixed)
    )
    lengths = None if batch.lengths is None else batch.lengths[index]
    mask = None if batch.mask is None else batch.mask[..., :frames][index]
    spectra = None if batch.spectra is None else batch.spectra[..., :frames][index]
    V = batch.V[..., :frames][index]
    return Batch(torch.Size([len(items)]), V, lengths, mask, init, fixed, spectra)


def _fit_runs(
    model: "Model",
    batch: Batch,
    options: Options,
    runs: list[int],
    frames: int,
    on_check: Callable[[int, float], None] | None,
) -> Fit:
    """Fit one group. For compiled steps, copies of its last run fill it up to a usual size."""
    filled = runs + runs[-1:] * (compiling.bucket(len(runs)) - len(runs))
    group = _subset(model, batch, [run // options.restarts for run in filled], frames)
    fit = _fit_group(model, group, options, [run % options.restarts for run in filled], on_check)
    return fit._map(lambda x: x[: len(runs)])


def _best_runs(model: "Model", batch: Batch, fits: list[Fit], runs: list[int]) -> Fit:
    """Stack the groups' results, and keep each item's best restart."""
    items, _, frames = batch.V.shape
    checks = max(fit.history.shape[-1] for fit in fits)
    history = torch.cat(
        [
            torch.nn.functional.pad(f.history, (0, checks - f.history.shape[-1]), "replicate")
            for f in fits
        ]
    )
    rows = uploaded(torch.tensor(runs).argsort(), history).view(items, -1)
    best = rows.gather(1, history[rows, -1].argmin(1, keepdim=True))[:, 0]
    factors = {}
    for name in model.axes:
        value = torch.cat([model.extend(name, fit.factors[name], frames) for fit in fits])[best]
        factors[name] = overlay(value, batch.fixed[name]) if name in batch.fixed else value
    cost, n_iter, lengths = (
        torch.cat([getattr(fit, name) for fit in fits])[best]
        for name in ("cost", "n_iter", "lengths")
    )
    # The longest run may have been a restart that lost.
    kept = history[best, : checks_in(int(n_iter.max())) if len(runs) > items else None]
    return Fit(model, factors, cost, kept, n_iter, lengths)


def _shaped(fit: Fit, batch: Batch, stft: STFT | None) -> Fit:
    def shape(x: Tensor) -> Tensor:
        return x.reshape((*batch.lead, *x.shape[1:])).contiguous()

    factors = {name: shape(value) for name, value in fit.factors.items()}
    cost, history, n_iter, lengths = map(shape, (fit.cost, fit.history, fit.n_iter, fit.lengths))
    return fit.model.result_type(fit.model, factors, cost, history, n_iter, lengths, stft)


def fit_batch(
    model: "Model",
    batch: Batch,
    options: Options,
    stft: STFT | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> Fit:
    """Fit every item and restart, a group at a time."""
    total = len(batch.V) * options.restarts
    fits: list[Fit] = []
    done: list[int] = []

    latest = Progress(0, 0, math.nan)

    def report(size: int, iteration: int, objective: float) -> None:
        nonlocal latest
        assert progress
        share = (len(done) + size * iteration / options.n_iter) / total
        progress(latest := Progress(share, iteration, objective))

    with torch.no_grad(), full_precision(batch.V.device):
        for runs, frames in _groups(model, batch, options.restarts):
            on_check = partial(report, len(runs)) if progress else None
            with compiling.session(model, batch.V, options.compile):
                fits.append(_fit_runs(model, batch, options, runs, frames, on_check))
            done += runs
            if progress and not options.n_iter:
                latest = replace(latest, objective=float(fits[-1].history.mean()))
            if progress and latest.iteration < max(options.n_iter, 1):
                progress(replace(latest, fraction=len(done) / total))
        return _shaped(_best_runs(model, batch, fits, done), batch, stft)


def unroll(
    model: "Model",
    V: Tensor,
    *,
    n_iter: int,
    grad_steps: int | None = None,
    lengths: Tensor | None = None,
    init: Mapping[str, Tensor] | None = None,
    fixed: Mapping[str, Tensor] | None = None,
    seed: int = 0,
    updates: str = "fast",
    stft: STFT | None = None,
) -> Fit:
    """Take exactly `n_iter` steps without reading a value on the host.

    If V or a given factor requires a gradient, it flows through the last `grad_steps` steps
    (all of them, and the start, by default). Values are not checked.
    """
    if model.is_auto:
        raise InputError("a fixed number of steps needs a fixed size: replace 'auto' by a number")
    options = Options(n_iter, 0.0, seed, updates=updates)
    batch = as_batch(model, V, lengths, None, init, fixed)
    model = model.check_input(batch.V.shape[1], batch.V.shape[2], stft)
    inputs = (batch.V, *batch.init.values(), *batch.fixed.values())
    wants_grad = torch.is_grad_enabled() and any(x.requires_grad for x in inputs)
    last = n_iter if grad_steps is None else whole_number("grad_steps", grad_steps, 1)
    with torch.set_grad_enabled(wants_grad), full_precision(batch.V.device):
        firsts, grad_from = [0] * len(batch.V), max(n_iter - last, 0)
        fit = _fit_group(model, batch, options, firsts, grad_from=grad_from, unrolled=True)
        return _shaped(fit, batch, stft)
