"""From a checked batch to a result: groups of items, restarts, and the data's scale."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from tfnmf.audio.stft import STFT
from tfnmf.engine.axes import crop_frames, resize_frames, whole_factors
from tfnmf.engine.batch import Batch, are_smooth
from tfnmf.engine.compiling import choose_compiler, usual_size
from tfnmf.engine.equations import Equations, auto_sizes
from tfnmf.engine.inputs import as_batch, with_given
from tfnmf.engine.loop import checks_in, descend
from tfnmf.engine.precision import full_precision
from tfnmf.engine.result import Fit
from tfnmf.engine.rule import Factors, Rule, overlay, per_item
from tfnmf.engine.schedule import Stop
from tfnmf.engine.settings import one_of, real_number, store, whole_number
from tfnmf.engine.start import STARTS, Start, length_class
from tfnmf.engine.tiles import Tiles, tile_budget, uploaded
from tfnmf.engine.warmup import WarmStart, warm_up
from tfnmf.errors import InputError

_CPU_GROUP = 8  # tiles of short items that are fitted together, since their warm-up is so small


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
            store(self, "tol", real_number("tol", self.tol, 0))
        elif self.tol != "auto":
            raise InputError(f"tol must be a number or 'auto', got {self.tol!r}")
        for name, least in (("n_iter", 0), ("seed", 0), ("restarts", 1)):
            store(self, name, whole_number(name, getattr(self, name), least))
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
    model: Equations,
    data: Tiles,
    batch: Batch,
    options: Options,
    restarts: Sequence[int],
    unrolled: bool = False,
) -> WarmStart:
    """The factors after the start and the warm-up, and the rule that moves them."""
    fixed = _to_working_units(batch.fixed, data)
    given = _to_working_units(batch.init, data)
    for name, block in fixed.items():
        covers = name not in given or block.numel() >= given[name].numel()
        given[name] = block if covers else overlay(given[name], block)
    fast = options.updates == "fast"
    may_pool = options.start == "auto" and fast and not given
    start = Start(
        data, options.start, fast, options.seed, restarts, given, unrolled, may_pool, batch.smooth
    )
    return warm_up(model, start, Rule(model.beta, fast, fixed, whole_factors(model, fixed)))


def _fit_group(
    model: Equations,
    batch: Batch,
    options: Options,
    restarts: Sequence[int],
    on_check: Callable[[int, float], None] | None = None,
    grad_from: int = 0,
    unrolled: bool = False,
) -> tuple[Fit, Tensor]:
    """Fit items that share their tiles. Also returns those whose plain steps were not finite."""
    data = model.prepare(batch)
    with torch.set_grad_enabled(torch.is_grad_enabled() and grad_from == 0):
        warm = begin(model, data, batch, options, restarts, unrolled)
    rule = (
        replace(warm.rule, fixed=_to_working_units(batch.fixed, data)) if grad_from else warm.rule
    )
    stop = warm.stop if isinstance(options.tol, str) else Stop(options.tol) if options.tol else None

    end = descend(
        model,
        data,
        {
            name: warm.factors.pop(name) for name in list(warm.factors)
        },  # so that the loop can free them
        rule,
        options.n_iter,
        stop=stop,
        on_check=on_check,
        grad_from=grad_from,
    )
    cost = end.history[:, -1] - model.penalty(end.factors, data).detach()
    factors = model.finish(end.factors, rule) if options.n_iter else dict(end.factors)

    gains, top = factors["activations"], torch.finfo(batch.dtype).max
    factors["activations"] = (gains * per_item(data.scale.to(gains.dtype), gains)).clamp_max_(top)
    public = {}
    for name in model.axes:
        value = crop_frames(model, name, factors[name], slice(batch.V.shape[-1]))
        value = value.to(batch.dtype) if value.is_floating_point() else value
        public[name] = overlay(value, batch.fixed[name]) if name in batch.fixed else value
    unit = data.unit
    history = end.history * unit[:, None]
    rejected, warmup = warm.rejected + end.rejected, torch.full_like(end.n_iter, warm.steps)
    records = (cost * unit, history, end.n_iter, data.lengths)
    return Fit(model, public, *records, rejected=rejected, warmup=warmup), warm.failed | end.failed


def _groups(model: Equations, batch: Batch, restarts: int) -> Iterator[tuple[list[int], int, bool]]:
    """Runs (item·restarts + restart) with one schedule that fill a tile.

    Each group comes with its frames, and with whether its items are smooth.
    """
    V, (bins, frames) = batch.V, batch.V.shape[-2:]
    own = torch.full((len(V),), frames, device=V.device) if batch.lengths is None else batch.lengths
    # Near β = 0 the quietest bins count most, and likeness is judged by the loud ones.
    judged = model.beta >= 0.5 and batch.mask is None
    judged = judged and not (V.is_complex() or batch.init or batch.fixed)
    kinds = torch.stack([are_smooth(V, own) if judged else own > 0, own], 1).tolist()
    runs = sorted(range(len(V) * restarts), key=lambda run: kinds[run // restarts], reverse=True)
    budget = tile_budget(V.device) * (_CPU_GROUP if V.is_cpu else 1)
    lanes = torch.get_num_threads() if V.is_cpu else 1
    first = 0
    while first < len(runs):
        smooth, longest = kinds[runs[first] // restarts]
        size = max(1, budget // (bins * longest * model.depth * lanes) * lanes)
        least = [smooth, length_class(longest)]
        group = [run for run in runs[first : first + size] if kinds[run // restarts] >= least]
        yield group, longest, bool(smooth)
        first += len(group)


def _subset(model: Equations, batch: Batch, items: list[int], frames: int) -> Batch:
    # A slice is a view, which spares a copy of a long recording.
    adjacent = items == list(range(items[0], items[0] + len(items)))
    index = slice(items[0], items[-1] + 1) if adjacent else items
    init, fixed = (
        {
            name: crop_frames(model, name, value, slice(frames))[index]
            for name, value in given.items()
        }
        for given in (batch.init, batch.fixed)
    )
    lengths = None if batch.lengths is None else batch.lengths[index]
    mask = None if batch.mask is None else batch.mask[..., :frames][index]
    V = batch.V[..., :frames][index]
    return Batch(
        torch.Size([len(items)]), V, lengths, mask, init, fixed, batch.compiler, batch.smooth
    )


def _fit_runs(
    model: Equations,
    batch: Batch,
    options: Options,
    runs: list[int],
    frames: int,
    on_check: Callable[[int, float], None] | None,
) -> tuple[Fit, Tensor]:
    """Fit one group. For compiled steps, copies of its last run fill it up to a usual size."""
    filled = runs + runs[-1:] * (usual_size(len(runs)) - len(runs)) if batch.compiler else runs
    group = _subset(model, batch, [run // options.restarts for run in filled], frames)
    restarts = [run % options.restarts for run in filled]
    fit, failed = _fit_group(model, group, options, restarts, on_check)
    return fit._map(lambda x: x[: len(runs)]), failed


def _best_runs(model: Equations, batch: Batch, fits: list[Fit], runs: list[int]) -> Fit:
    """Stack the groups' results, and keep each item's best restart."""
    items, frames = len(batch.V), batch.V.shape[-1]
    checks = max(fit.history.shape[-1] for fit in fits)
    history = torch.cat(
        [
            torch.nn.functional.pad(f.history, (0, checks - f.history.shape[-1]), "replicate")
            for f in fits
        ]
    )
    rows = uploaded(torch.tensor(runs, device="cpu").argsort(), history).view(items, -1)
    best = rows.gather(1, history[rows, -1].argmin(1, keepdim=True))[:, 0]
    factors = {}
    for name in model.axes:
        value = torch.cat([resize_frames(model, name, fit.factors[name], frames) for fit in fits])[
            best
        ]
        factors[name] = overlay(value, batch.fixed[name]) if name in batch.fixed else value
    names = ("cost", "n_iter", "lengths", "rejected", "warmup")
    records: dict[str, Any] = {n: torch.cat([getattr(fit, n) for fit in fits])[best] for n in names}
    # The longest run may have been a restart that lost.
    kept = history[best, : checks_in(int(records["n_iter"].max())) if len(runs) > items else None]
    return Fit(model, factors, history=kept, **records)


def _with_leading_axes(fit: Fit, batch: Batch, stft: STFT | None) -> Fit:
    shaped = fit._map(lambda x: x.reshape((*batch.lead, *x.shape[1:])).contiguous())
    return fit.model.result_type(**vars(shaped) | {"stft": stft})


def fit_batch(
    model: Equations,
    batch: Batch,
    options: Options,
    stft: STFT | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> Fit:
    """Fit every item and restart, a group at a time."""
    total = len(batch.V) * options.restarts
    batch = replace(batch, compiler=choose_compiler(model, batch.V, options.compile))
    fits: list[Fit] = []
    failures: list[Tensor] = []
    done: list[int] = []

    latest = Progress(0, 0, math.nan)

    def report(size: int, iteration: int, objective: float) -> None:
        nonlocal latest
        assert progress
        share = (len(done) + size * iteration / options.n_iter) / total
        progress(latest := Progress(share, iteration, objective))

    with torch.no_grad(), full_precision(batch.V.device):
        for runs, frames, smooth in _groups(model, batch, options.restarts):
            on_check = partial(report, len(runs)) if progress else None
            fit, failed = _fit_runs(
                model, replace(batch, smooth=smooth), options, runs, frames, on_check
            )
            fits.append(fit)
            failures.append(failed)
            done += runs
            if progress and not options.n_iter:
                latest = replace(latest, objective=float(fits[-1].history.mean()))
            if progress and latest.iteration < max(options.n_iter, 1):
                progress(replace(latest, fraction=len(done) / total))
        if torch.cat(failures).any():
            warnings.warn(
                f"steps of {type(model).__name__} gave NaN or infinity, with no extrapolation to "
                "blame. They were undone, so the fit is poorer; fit.rejected counts them",
                RuntimeWarning,
                stacklevel=3,
            )
        return _with_leading_axes(_best_runs(model, batch, fits, done), batch, stft)


def unroll(
    model: Equations,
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
    if auto_sizes(model):
        raise InputError("a fixed number of steps needs a fixed size: replace 'auto' by a number")
    options = Options(n_iter, 0.0, seed, updates=updates)
    batch = as_batch(model, V, lengths)
    model = model.adapt(batch.V.shape[1:], stft)
    batch = with_given(model, batch, init, fixed)
    inputs = (batch.V, *batch.init.values(), *batch.fixed.values())
    wants_grad = torch.is_grad_enabled() and any(x.requires_grad for x in inputs)
    last = n_iter if grad_steps is None else whole_number("grad_steps", grad_steps, 1)
    with torch.set_grad_enabled(wants_grad), full_precision(batch.V.device):
        firsts, grad_from = [0] * len(batch.V), max(n_iter - last, 0)
        fit, _ = _fit_group(model, batch, options, firsts, grad_from=grad_from, unrolled=True)
        return _with_leading_axes(fit, batch, stft)
