"""The base class of all models, with the `fit` method that they share."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from tfnmf.audio.stft import STFT
from tfnmf.engine.equations import Equations, auto_sizes
from tfnmf.engine.fitting import Options, Progress, fit_batch
from tfnmf.engine.inputs import as_batch, check_values, with_given
from tfnmf.engine.result import Fit
from tfnmf.engine.sizing import choose_size, resized
from tfnmf.errors import InputError


@dataclass(frozen=True)
class Model(Equations):
    """Settings only: immutable and reusable.

    Users need `fit` alone. The other members are the model's side of the engine.
    """

    result_type: ClassVar[type[Fit]] = Fit

    def fit(
        self,
        V: Any,
        *,
        n_iter: int = Options.n_iter,
        tol: float | str = Options.tol,
        seed: int = Options.seed,
        restarts: int = Options.restarts,
        lengths: Any = None,
        mask: Any = None,
        init: Mapping[str, Any] | None = None,
        fixed: Mapping[str, Any] | None = None,
        start: str = Options.start,
        updates: str = Options.updates,
        compile: bool | str = Options.compile,
        stft: STFT | None = None,
        progress: Callable[[Progress], None] | None = None,
    ) -> Fit:
        """Factorize V, on its device.

        Args:
            V: non-negative tensor or array [..., F, T]. Leading axes are independent items.
            n_iter: the most iterations to run.
            tol: an item stops once ten iterations lower its objective by less than this
                fraction. 0 runs all `n_iter`. "auto" suits the fraction to the model and the start.
            seed: with the item itself, decides its start.
            restarts: how many starts to try; each item keeps its best.
            lengths: the frames of each padded item, for V's leading axes or the first of them.
            mask: [..., F, T], true where a bin is observed.
            init: factor name → starting value, for all or the first few components.
            fixed: the same, for values that stay as given.
            start: "random", "nndsvd", or "auto", which also lets the model warm up on pooled
                bins and frames before the `n_iter` iterations.
            updates: "fast" (extrapolated), or "plain" for the papers' updates.
            compile: True fuses the steps with `torch.compile`, and False never does. "auto"
                does on a CPU, if the model asks for it and this call is long enough.
            stft: the transform that made V. It gives the result its axes in Hz and seconds.
            progress: called with a `Progress` at each check.
        """
        options = Options(n_iter, tol, seed, restarts, start, updates, compile)
        if auto_sizes(self) and (init or fixed):
            raise InputError(
                "a size of 'auto' cannot be combined with given factors: give a number"
            )
        batch = as_batch(self, V, lengths, mask)
        *shape, frames = batch.V.shape[1:]
        shortest = frames if batch.lengths is None else max(int(batch.lengths.min()), 1)
        model = self.adapt((*shape, shortest), stft)
        batch = with_given(resized(model), batch, init, fixed)
        check_values(resized(model), batch)
        if auto_sizes(model):
            model = choose_size(model, batch, seed, stft)
        return fit_batch(model, batch, options, stft, progress)
