"""Learning one dictionary from more frames than fit in memory."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from tfnmf.audio.stft import STFT
from tfnmf.engine.axes import crop_frames, position
from tfnmf.engine.equations import auto_sizes
from tfnmf.engine.fitting import Options, begin
from tfnmf.engine.inputs import as_batch, check_values, with_given
from tfnmf.engine.loop import descend, iterate
from tfnmf.engine.model import Model
from tfnmf.engine.precision import full_precision
from tfnmf.engine.result import Fit
from tfnmf.engine.rule import Factors, Rule
from tfnmf.errors import InputError

_FIRST_FIT = 100  # iterations on the first mini-batch, as a whole fit
_ACTIVATION_STEPS = 20
_JOINT_STEPS = 10
_FORGETTING = 3  # After n mini-batches, the k-th weighs (k/n) to this power.

Sums = dict[str, tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class _RememberingRule(Rule):
    """Minimises the bound on this mini-batch's cost plus the bounds kept from earlier ones.

    θ ← ((A + w·θ^(1/γ)·negative) / (B + w·positive))^γ          (Lefèvre, Bach, Févotte, 2011)
    """

    weight: float = 1.0
    past: Sums = field(default_factory=dict)
    present: Sums = field(default_factory=dict)

    def update(self, name: str, factor: Tensor, negative: Tensor, positive: Tensor) -> Tensor:
        if name == "activations":
            return super().update(name, factor, negative, positive)
        above, below = self.past.get(name, (0, 0))
        above = above + self.weight * factor.double() ** (1 / self.exponent) * negative
        below = below + self.weight * positive.double()
        self.present[name] = above, below
        best = ((above / below) ** self.exponent).to(factor.dtype)
        return self.move(name, factor, best.where(below > 0, factor))


class DictionaryLearner:
    """Online updates of a model's factors that have no time axis.

    Call `update` with each mini-batch of frames, in random order and over one or more passes,
    and then `result`.

    Args:
        fixed: as in `Model.fit`.
        memory: for an endless input: it forgets as if only so many mini-batches had come.
    """

    def __init__(
        self,
        model: Model,
        *,
        stft: STFT | None = None,
        seed: int = 0,
        fixed: Mapping[str, Tensor] | None = None,
        memory: int | None = None,
    ) -> None:
        if auto_sizes(model):
            raise InputError("learning a dictionary needs a fixed size: replace 'auto' by a number")
        self._model, self._stft, self._options = model, stft, Options(seed=seed)
        self._factors: Factors = {}
        self._sums: Sums = {}
        self._fixed = fixed
        self._costs: deque[Tensor] = deque(maxlen=memory)
        self._first_scale = 0.0

    def update(self, V: Any, fitted: Factors | None = None) -> None:
        """Learn from the frames V [F, T].

        fitted: all factors for these frames, if the caller has fitted their activations already.
        """
        model = self._model
        dictionary = {name: v[0] for name, v in self._shared.items() if name in model.axes}
        batch = with_given(model, as_batch(model, V), fitted or dictionary, self._fixed)
        if batch.lead:
            raise InputError(f"a mini-batch is one matrix [bins, frames], got {list(V.shape)}")
        check_values(model, batch)
        self._model = model = model.adapt(batch.V.shape[1:], self._stft)
        with torch.no_grad(), full_precision(batch.V.device):
            data = model.prepare(batch)
            if (scale := float(data.scale)) == 0:
                return
            self._first_scale = self._first_scale or scale
            warm = begin(model, data, batch, self._options, [0])
            factors, rule = warm.factors, warm.rule
            if self._shared and not fitted:
                factors |= self._shared
                rule = replace(rule, frozen=frozenset(self._shared))
            if not fitted:
                steps = _ACTIVATION_STEPS if self._shared else _FIRST_FIT
                factors = descend(model, data, factors, rule, steps).factors

            kept = (1 - 1 / (len(self._costs) + 1)) ** _FORGETTING
            online = _RememberingRule(
                model.beta,
                fast=model.beta != 2,  # Exact least-squares steps would bypass the sums.
                fixed=rule.fixed,
                frozen=warm.rule.frozen,
                weight=(scale / self._first_scale) ** model.beta,
                past={name: (kept * a, kept * b) for name, (a, b) in self._sums.items()},
            ).floored_for(factors)
            assert isinstance(online, _RememberingRule)
            factors, _ = iterate(model, data, factors, online, range(_JOINT_STEPS))
            cost = model.divergence(factors, data)[0] * scale**model.beta / V.shape[-1]

        self._factors, self._sums = factors, online.present
        self._costs.append(cost)

    @property
    def _shared(self) -> Factors:
        """What one mini-batch hands to the next."""
        model = self._model
        declared = {*model.axes, *model.state_axes}
        return {
            k: v
            for k, v in self._factors.items()
            if k in declared and not position(model, k, "time")
        }

    def state(self) -> dict[str, Tensor]:
        """All that `restored` needs to go on, once there has been an update."""
        numbers = torch.tensor(
            [self._options.seed, self._first_scale], dtype=torch.float64, device="cpu"
        )
        state = {"numbers": numbers, "costs": torch.stack([*self._costs])}
        state |= {f"factor.{name}": value for name, value in self._factors.items()}
        for name, (above, below) in self._sums.items():
            state |= {f"above.{name}": above, f"below.{name}": below}
        return state

    @classmethod
    def restored(cls, model: Model, stft: STFT, state: dict[str, Tensor]) -> "DictionaryLearner":
        def named(kind: str) -> Factors:
            return {k.partition(".")[2]: v for k, v in state.items() if k.startswith(f"{kind}.")}

        (seed, first_scale), factors = state["numbers"].tolist(), named("factor")
        model = model.adapt((stft.bins, factors["activations"].shape[-1]), stft)
        learner = cls(model, stft=stft, seed=int(seed))
        learner._factors, learner._costs = factors, deque(state["costs"])
        learner._sums = {name: (x, named("below")[name]) for name, x in named("above").items()}
        learner._first_scale = first_scale
        return learner

    def result(self) -> Fit:
        """A fit of no frames, whose `history` is each mini-batch's cost a frame."""
        if not self._costs:
            raise InputError("there is nothing to learn from: the input is empty or silent")
        model = self._model
        done = model.finish(self._factors, Rule(model.beta, fast=True))
        factors = {
            name: crop_frames(model, name, done[name][0], slice(0)).contiguous()
            for name in model.axes
        }
        history = torch.stack([*self._costs])
        count = torch.tensor(len(history), device=history.device)
        return model.result_type(model, factors, history[-1], history, count, count * 0, self._stft)


def links_frames(model: Model) -> bool:
    """Whether, even with its dictionary fixed, the fit of a frame may depend on other frames."""
    is_penalised = getattr(model, "penalised", type(model).penalty is not Model.penalty)
    has_path = "integer" in model.domains.values() or hasattr(model, "smoothing_ms")
    return bool(model.memory or has_path or is_penalised)


def without_frames(fit: Fit) -> Fit:
    """One item's fit as a dictionary, whose `history` is its cost a frame."""
    factors = {
        name: crop_frames(fit.model, name, value, slice(0)).clone()
        for name, value in fit.factors.items()
    }
    cost, one = fit.cost / fit.lengths, torch.ones_like(fit.n_iter)
    records: dict[str, Any] = {"history": cost[None], "n_iter": one, "lengths": one * 0}
    return replace(fit, factors=factors, cost=cost, **records)
