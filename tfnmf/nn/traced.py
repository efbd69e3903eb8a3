"""The plain updates for a fixed dictionary, in a form that torch.compile and torch.export trace.

The engine plans its tiles by the number of frames, and reuses buffers. Here the same model takes
the same steps on one unpadded tile, so the graph holds for any number of items and frames.
"""

import pickle
from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from tfnmf.engine import Model
from tfnmf.engine.axes import whole_factors
from tfnmf.engine.loop import iterate
from tfnmf.engine.precision import full_precision
from tfnmf.engine.rule import TINY, Factors, Rule, per_item
from tfnmf.engine.start import Start
from tfnmf.engine.tiles import FLOOR, Tiles


class _OneTile(Tiles):
    def split(self, x: Tensor) -> Sequence[Tensor]:
        return (x,)

    def join(self, pieces: Iterable[Tensor], into: Tensor | None = None) -> Tensor:
        return next(iter(pieces))

    def buffer(self, *_: Any, **__: Any) -> None:
        return None

    def models(self, atoms: Tensor, gains: Tensor) -> Iterator[Tensor]:
        yield torch.bmm(atoms.mT, gains) + FLOOR


class _Start(Start):
    def noise(self, label: str, *shape: int) -> Tensor:
        return super().noise(label, *shape).expand(self.data.valid.shape[0], *shape)

    def impose(self, name: str, factor: Tensor) -> Tensor:
        """What is given is whole. It is not written into `factor`, which vmap could refuse."""
        return self.given.get(name, factor)


def _one_tile(V: Tensor, lengths: Tensor | None, beta: float) -> Tiles:
    """As `Tiles.of`, for V [B, F, T]."""
    items, bins, frames = V.shape
    own = torch.full((items,), frames, device=V.device) if lengths is None else lengths
    valid = torch.arange(frames, device=V.device) < own[:, None, None]
    V = V.where(valid, 0)
    scale = V.sum((1, 2), dtype=torch.float64) / (own * bins)
    values = V / per_item(scale.where(scale > 0, 1), V).to(V.dtype) + FLOOR
    ragged = lengths is not None
    return _OneTile([values], [None], 1, own, valid.to(V.dtype), scale, beta, frames, ragged)


def packed(model: Model) -> str | None:
    """The model as a string, which a graph can hold; or None if it cannot be traced."""
    try:
        return pickle.dumps(model).hex() if model.traceable else None
    except (pickle.PicklingError, AttributeError):  # a class defined inside a function
        return None


# Dynamo leaves the Python below to the tracer that follows it, which runs it as it is.
@torch.compiler.allow_in_graph
def traced_output(
    packed_model: str,
    V: Tensor,
    lengths: Tensor | None,
    dictionary: Factors,
    n_iter: int,
    grad_from: int,
    output: str,
) -> Any:
    """What `Factorize` returns for V [..., F, T]."""
    model, lead = pickle.loads(bytes.fromhex(packed_model)), V.shape[:-2]
    dtype = torch.float64 if V.dtype == torch.float64 else torch.float32
    V = V.reshape(-1, *V.shape[-2:]).to(dtype if 0 <= model.beta <= 3 else torch.float64)
    # Without gradients, the updates would split the frames as suits the tracer's example.
    recording = torch.enable_grad() if torch.jit.is_tracing() else nullcontext()
    with full_precision(V.device), recording:
        data = _one_tile(V, None if lengths is None else lengths.flatten(), model.beta)
        fixed = {name: x.to(V).expand(V.shape[0], *x.shape) for name, x in dictionary.items()}
        start = _Start(data, "auto", False, 0, [0], fixed)  # What is given replaces all noise.
        factors = model.start(start)
        # Plain steps cannot raise the cost, so they need none of the loop's checks.
        rule = Rule(model.beta, False, fixed, whole_factors(model, fixed)).floored_for(factors)
        if grad_from:
            factors, _ = iterate(model, data, factors, rule, range(grad_from))
            factors = {name: x.detach() for name, x in factors.items()} | fixed
        factors = iterate(model, data, factors, rule, range(grad_from, n_iter))[0] | fixed
        gains = factors["activations"]
        factors["activations"] = gains * per_item(data.scale.to(gains), gains)
        factors = {
            name: x.to(dtype) if (x := factors[name]).is_floating_point() else x
            for name in model.axes
        }
        if output == "factors":
            return {name: x.reshape(*lead, *x.shape[1:]) for name, x in factors.items()}
        result = _rendered(model, factors, data.valid.to(dtype), output)
    return result.reshape(*lead, *result.shape[1:])


def _rendered(model: Model, factors: Factors, valid: Tensor, output: str) -> Tensor:
    if output == "activations":
        return factors["activations"].flatten(1, -2)
    if output == "reconstruction":
        return model.spectrogram(factors) * valid
    parts = [model.component(factors, index) * valid for index in range(model.n_components)]
    return torch.stack(parts, 1) if output == "components" else masks(torch.stack(parts, 1))


def masks(components: Tensor) -> Tensor:
    """Each component's share of [..., components, F, T]; equal shares where all are silent."""
    total = components.sum(-3, keepdim=True)
    return (components / total.clamp_min(TINY)).where(total > TINY, 1 / components.shape[-3])
