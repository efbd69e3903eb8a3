"""What every model promises, as checks that its author can run."""

import math
import pickle
import random
import tempfile
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from tfnmf.engine import Fit, Model, fitting
from tfnmf.engine.equations import auto_sizes, objective
from tfnmf.engine.inputs import COMPONENT_AXES, as_batch, mean_power
from tfnmf.engine.loop import iterate, nesterov
from tfnmf.engine.rule import Factors, Rule, corner
from tfnmf.engine.tiles import Tiles
from tfnmf.engine.warmup import WarmStart
from tfnmf.errors import InputError
from tfnmf.models.registry import MODELS, load, register
from tfnmf.ops.divergence import beta_divergence

BETAS = (-1, 0, 0.5, 1, 1.5, 2, 3)


def check_model(model: Model | type[Model]) -> None:
    """Try a model, or a class with its default settings, on small matrices and one large one.

    Raises an AssertionError that names each promise which it breaks.
    """
    model = model() if isinstance(model, type) else model
    if not isinstance(model, Model) or auto_sizes(model):
        raise InputError(f"expected a model with no size of 'auto', or its class; got {model!r}")
    broken: dict[str, str] = {}
    for check in checks(model):
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "steps of .* gave NaN")  # `kept_steps` says so.
                check()
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            where = f" ({place.filename}:{place.lineno})" * (place.filename != __file__)
            found = f"At beta={check.args[0].beta:g}, {type(error).__name__}: {error}{where}"
            broken.setdefault(str(check.func.__doc__), found)
    if broken:
        lines = (f"- {promise}\n  {found}" for promise, found in broken.items())
        raise AssertionError("\n".join([f"{model} breaks the contract:", *lines]))


def checks(model: Model) -> Iterator["partial[None]"]:
    """Each promise, at the model's own β and at each other that matters and that it accepts."""
    for promise, betas in PROMISES.items():
        for beta in dict.fromkeys((model.beta, *betas)):
            try:
                variant = replace(model, beta=beta)
            except ValueError:
                continue
            yield partial(promise, variant)


def example(*shape: int, seed: int = 0, dtype: torch.dtype = torch.float32) -> Tensor:
    """A low-rank matrix with noise, over a few orders of magnitude."""
    generator = torch.Generator("cpu").manual_seed(seed)

    def draw(*size: int) -> Tensor:
        return torch.rand(size, generator=generator, dtype=torch.float64, device="cpu")

    *lead, bins, frames = shape
    clean = draw(*lead, bins, 4) ** 3 @ draw(*lead, 4, frames) ** 3
    return (clean * (0.5 + draw(*shape)) + 1e-3).to(dtype)


def _input(model: Model, *shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
    """An example of what the model fits: for several channels, two sources mixed in each."""
    if len(model.input_axes) == 2:
        return example(*shape, dtype=dtype)
    magnitudes = example(2, *shape, dtype=dtype).sqrt()
    sources = torch.polar(magnitudes, 1000 * example(2, *shape, seed=1, dtype=dtype))
    angles = np.linspace(0.3, 1.3, model.sizes()[model.input_axes[0]])
    return torch.stack([math.cos(a) * sources[0] + math.sin(a) * sources[1] for a in angles], -3)


def _begin(model: Model, V: Tensor, updates: str) -> tuple[Model, Tiles, WarmStart]:
    batch = as_batch(model, V)
    model = model.adapt(batch.V.shape[1:])
    data = model.prepare(batch)
    options = fitting.Options(updates=updates)
    return model, data, fitting.begin(model, data, batch, options, [0] * len(batch.V))


def _require(holds: Any, otherwise: str) -> None:
    if not holds:
        raise AssertionError(otherwise)


def _near(what: str, actual: Tensor, expected: Tensor, tolerance: float) -> None:
    shapes = f"{list(actual.shape)} and {list(expected.shape)}"
    _require(actual.shape == expected.shape, f"{what} have the shapes {shapes}")
    error = (actual.double() - expected).abs().max() / expected.abs().max()
    _require(error <= tolerance, f"{what} differ by {error:.2g} of the largest value")


def _sound(fit: Fit) -> None:
    for name, value in (fit.factors | {"L": fit.reconstruct(), "history": fit.history}).items():
        _require(value.isfinite().all(), f"{name} is not finite")
    _require((fit.history.diff() <= 0).all(), "the objective rose")


def _improved(fit: Fit, V: Tensor, mask: Tensor | None = None) -> None:
    _sound(fit)
    # A warm-up may have converged before the history begins.
    fell = (fit.history[..., -1] < fit.history[..., 0]) | (fit.rejected < fit.warmup)
    _require(fell.all(), "the objective did not fall")
    if V.is_complex():  # Its cost depends on more than the mean power that it reconstructs.
        return
    costs = beta_divergence(V.double(), fit.reconstruct().double(), fit.model.beta)
    costs = (costs if mask is None else costs.where(mask, 0)).sum((-2, -1))
    _near("the cost and the reconstruction's divergence", fit.cost, costs, 1e-3)


def consistent(model: Model) -> None:
    """The components sum to the reconstruction, and the cost is its divergence."""
    V = _input(model, 2, 20, 30) * 7
    fit = model.fit(V, n_iter=25, tol=0)
    _improved(fit, V)
    sizes = model.sizes() | {"bins": 20, "time": 30}
    for name, axes in model.axes.items():
        got, wanted = list(fit.factors[name].shape), [2, *(sizes[axis] for axis in axes)]
        _require(got == wanted, f"{name} has the shape {got}, but its axes call for {wanted}")
    parts = fit.components()
    _near("the components' sum and the reconstruction", parts.sum(1), fit.reconstruct(), 1e-5)
    _near("frames alone and in the whole", fit.components(slice(7, 19)), parts[..., 7:19], 1e-5)


def descends(model: Model) -> None:
    """A step does not raise the objective, and leaves the factors that it is given alone."""

    class Watched:
        extrapolated: ClassVar = model.extrapolated

        def step(self, factors: Factors, data: Tiles, rule: Rule) -> Factors:
            copies = {name: x.clone() for name, x in factors.items() if name in model.axes}
            after = model.step(factors, data, rule)
            for name, copy in copies.items():
                _require(torch.equal(factors[name], copy), f"it changed {name} in place")
            old, new = (float(objective(model, x, data)) for x in (factors, after))
            _require(new <= old * (1 + 1e-9), f"it went from {old:g} to {new:g}")
            return after

    V = _input(model, 20, 30, dtype=torch.float64)
    for updates in ("plain", "fast"):
        with torch.no_grad():
            model, data, warm = _begin(model, V, updates)
            weights = nesterov(torch.arange(12, device="cpu")).double() if warm.rule.fast else None
            rule = warm.rule.floored_for(warm.factors, model.domains)
            iterate(Watched(), data, warm.factors, rule, range(12), weights)


def kept_steps(model: Model) -> None:
    """Steps are kept: none of the plain ones is rejected, and not all of the fast ones."""
    V = _input(model, 20, 30, dtype=torch.float64)
    plain, fast = (
        model.fit(V, n_iter=10 * n, tol=0, updates=u) for n, u in ((1, "plain"), (3, "fast"))
    )
    _require(plain.rejected == 0, f"{int(plain.rejected)} plain steps were rejected")
    _require(fast.rejected < fast.n_iter + fast.warmup, "every fast step was rejected")


def every_stage(model: Model) -> None:
    """A matrix of 257 bins by 530 frames, which reaches every stage of a schedule, is fitted."""
    V = _input(model, 257, 530)
    with suppress(InputError):
        _improved(model.fit(V, n_iter=20, tol=0), V)


def silence(model: Model) -> None:
    """Silent frames, bins and items give finite factors and stay silent."""
    V = _input(model, 3, 20, 30)
    V[0, ..., 10:16], V[1], V[2, ..., 3, :] = 0, 0, 0
    _sound(fit := model.fit(V, n_iter=30))
    L, V = fit.reconstruct(), mean_power(V) if V.is_complex() else V
    _require(L[1].max() == 0 and L[0, :, 12:14].max() < 0.02 * V.max(), "silence was filled")


def hidden_bins(model: Model) -> None:
    """The cost counts only the bins that a mask shows, unless masks are refused."""
    V, mask = (
        _input(model, 20, 30),
        torch.from_numpy(np.random.default_rng(9).random((20, 30)) > 0.2),
    )
    mask[3], mask[:, 4] = False, False
    with suppress(InputError):
        _improved(model.fit(V, mask=mask, n_iter=20), V, mask)


def batches(model: Model) -> None:
    """An item gives the same alone as in a padded batch."""
    V, lengths = _input(model, 3, 20, 45, dtype=torch.float64), [45, 17, 30]
    for start in ("auto", "nndsvd"):
        fit = partial(model.fit, n_iter=40, tol=2e-2, start=start, restarts=2)
        batch = fit(V, lengths=lengths)
        for item, frames in enumerate(lengths):
            alone = fit(V[item, ..., :frames])
            _require((batch.reconstruct()[item, :, frames:] == 0).all(), "padding is not silent")
            _near("the reconstructions", batch[item].reconstruct(), alone.reconstruct(), 1e-6)
            _near("the histories", batch[item].history, alone.history, 1e-6)


def tiny_matrices(model: Model) -> None:
    """A matrix of one or two bins or frames is fitted, or refused with an InputError."""
    for shape in ((20, 1), (1, 20), (1, 1), (2, 2), (4, 2)):
        for start in ("auto", "nndsvd"):
            with suppress(InputError):
                _sound(model.fit(_input(model, *shape), n_iter=20, start=start))


def given_zeros(model: Model) -> None:
    """Zeros in `init` stay zero."""
    V, name = (
        _input(model, 20, 30),
        next(name for name, axes in model.axes.items() if "bins" in axes),
    )
    first = model.fit(V, n_iter=1).factors
    spectra, activations = first[name].clone(), first["activations"].clone()
    spectra[5:9, 0], spectra[2], activations[0, ..., :10] = 0, 0, 0
    given = {name: spectra, "activations": activations}
    _sound(fit := model.fit(V, n_iter=30, init=given))
    for name, value in given.items():
        _require((fit.factors[name][value == 0] == 0).all(), f"a zero of {name} moved")


def fixed_factors(model: Model) -> None:
    """A factor in `fixed`, or its first component, stays as it is while the rest is learned."""
    V = _input(model, 2, 20, 30) * 3
    for name, value in model.fit(V * 1.7, n_iter=3, seed=5).factors.items():
        axis = 2 if model.axes[name][0] == "bins" else 1
        divisible = set(model.axes[name][axis - 1 : axis]) & set(COMPONENT_AXES)
        for part in (value, value.narrow(axis, 0, 1)) if divisible else (value,):
            fit = model.fit(V, n_iter=15, fixed={name: part})
            kept = fit.factors[name][corner(part)]
            _require(torch.equal(kept, part), f"{name} moved")
            _improved(fit, V)


def resumes(model: Model) -> None:
    """A fit that starts from another's factors starts at its objective."""
    V = _input(model, 20, 30) * 50
    first = model.fit(V, n_iter=20)
    second = model.fit(V, n_iter=10, init=first.factors)
    _near("the objectives", second.history[0], first.history[-1], 1e-3)


def seeded(model: Model) -> None:
    """The seed decides the result, and a fit changes neither its inputs nor any global state."""

    def state() -> tuple[Any, ...]:
        flags = (torch.is_grad_enabled(), torch.get_num_threads(), torch.get_default_dtype())
        numpy_state = pickle.dumps(np.random.get_state())
        return flags, torch.get_rng_state().tolist(), numpy_state, random.getstate()

    V, before = _input(model, 20, 32), state()
    init = model.fit(V, n_iter=1).factors
    copies = [x.clone() for x in (V, *init.values())]
    model.fit(V, n_iter=12, init=init)
    first, again = (model.fit(V, n_iter=3, seed=1).reconstruct() for _ in range(2))
    _require(state() == before, "a global flag or random state changed; draw from `start.noise`")
    _require(all(map(torch.equal, (V, *init.values()), copies)), "an input changed")
    _require(torch.equal(first, again), "one seed gave two results")


def stays_on_device(model: Model) -> None:
    """A step makes its tensors on the data's device, and reads none of their values."""
    model, data, warm = _begin(model, _input(model, 2, 20, 30).to("meta"), "plain")
    rule = warm.rule.floored_for(warm.factors, model.domains)
    objective(model, model.step(warm.factors, data, rule), data)


def differentiable(model: Model) -> None:
    """Autograd's gradient through the steps agrees with finite differences."""
    if len(model.input_axes) > 2:  # No layer takes complex spectra.
        return
    V = _input(model, 20, 7, dtype=torch.float64).add(0.1).requires_grad_()

    def activations(V: Tensor) -> Tensor:
        return fitting.unroll(model, V, n_iter=3).factors["activations"]

    with torch.enable_grad(), torch.random.fork_rng([]):
        torch.manual_seed(0)
        torch.autograd.gradcheck(activations, V, fast_mode=True, atol=1e-6, rtol=1e-4)


def stored(model: Model) -> None:
    """It can be registered, and a saved fit loads as it was."""
    fit = model.fit(_input(model, 2, 1, 20, 30), n_iter=5, lengths=[[30], [12]])
    known = dict(MODELS.registered)
    try:
        with tempfile.TemporaryDirectory() as folder:
            register(type(model))
            fit.save(path := Path(folder, "fit.safetensors"))
            loaded = load(path)
    finally:
        MODELS.registered = known
    _require(loaded.model == fit.model, f"the model came back as {loaded.model}")
    _require(type(loaded) is type(fit), f"the fit came back as a {type(loaded).__name__}")
    _require(torch.equal(loaded.history, fit.history), "the history changed")
    _require(torch.equal(loaded.components(), fit.components()), "the components changed")


PROMISES: dict[Callable[[Model], None], tuple[float, ...]] = {
    consistent: BETAS,
    descends: BETAS,
    kept_steps: (),
    every_stage: (),
    silence: BETAS,
    hidden_bins: (0.5, 1, 2),
    batches: (),
    tiny_matrices: (),
    given_zeros: (0, 1, 2),
    fixed_factors: (1, 2),
    resumes: (),
    seeded: (),
    stays_on_device: (),
    differentiable: (),
    stored: (),
}
