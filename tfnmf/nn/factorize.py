"""A fixed number of a model's updates, as a differentiable layer."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from tfnmf.audio import STFT
from tfnmf.engine import Fit, Model
from tfnmf.engine.axes import whole_factors
from tfnmf.engine.equations import auto_sizes
from tfnmf.engine.fitting import Options, unroll
from tfnmf.engine.inputs import as_batch, as_tensor, check_values, with_given
from tfnmf.engine.rule import Factors
from tfnmf.engine.settings import one_of, whole_number
from tfnmf.errors import InputError
from tfnmf.models import load
from tfnmf.nn.padding import item_lengths
from tfnmf.nn.traced import masks, packed, traced_output
from tfnmf.nn.transforms import is_vmapped

OUTPUTS = ("activations", "components", "masks", "reconstruction", "factors")
_TRACED_ONLY = (
    "Factorize is traced only with a fixed dictionary of all the model's spectra, "
    'updates="plain", and a model that is traceable'
)

Dictionary = str | os.PathLike[str] | Fit | Mapping[str, Any] | Tensor | np.ndarray


class Factorize(nn.Module):
    """Factorize each item of V [..., F, T] by exactly `n_iter` steps, on V's device.

    If V or the dictionary requires a gradient, it flows through the updates.

    Args:
        model: any model; by default the dictionary's own.
        output: what `forward` returns.
            "activations": [..., features, T], with a model's several gain axes flattened to one.
            "components": [..., components, F, T].
            "masks": the same, divided by their sum.
            "reconstruction": [..., F, T].
            "factors": a dict, as `Fit.factors`.
        dictionary: spectra that all items share: a factor file, a `Fit`, a dict of factors, or
            templates. If the model has more components, each item learns the rest for itself.
        trainable: makes the dictionary a parameter. Its absolute value is used, so it stays
            non-negative under any optimizer.
        grad_steps: backpropagate through only the last so many steps.
        seed, updates, stft: as in `Model.fit`. `stft` is by default the dictionary's, and
            `updates` is "plain" if every spectrum is given, and otherwise "fast".
    """

    _packed: str | None = None  # the model, if the layer can be traced

    def __init__(
        self,
        model: Model | None = None,
        n_iter: int = 50,
        *,
        output: str = "activations",
        dictionary: Dictionary | None = None,
        trainable: bool = False,
        grad_steps: int | None = None,
        seed: int = 0,
        updates: str | None = None,
        stft: STFT | None = None,
    ) -> None:
        super().__init__()
        if isinstance(dictionary, str | os.PathLike):
            dictionary = load(dictionary)
        if isinstance(dictionary, Fit):
            model = dictionary.model if model is None else model
            if stft and dictionary.stft and stft != dictionary.stft:
                raise InputError(f"the dictionary was learned with {dictionary.stft}, not {stft}")
            stft, dictionary = stft or dictionary.stft, dictionary.dictionary
        if not isinstance(model, Model):
            raise InputError(
                f"model must be one such as tfnmf.NMF(rank=8), got {model!r}; "
                "it may be left out only with a dictionary= that is a factor file or a Fit"
                + '. Hydra passes it whole with _convert_="object"'
                * isinstance(model, Mapping)
            )
        if auto_sizes(model):
            raise InputError("a layer needs a fixed size: replace 'auto' by a number")
        if len(model.input_axes) > 2:
            raise InputError(
                f"{type(model).__name__} fits complex spectra only through its own `fit`"
            )
        if trainable and dictionary is None:
            raise InputError("trainable=True needs a dictionary= to start from")
        one_of("output", output, OUTPUTS)
        if grad_steps is not None:
            whole_number("grad_steps", grad_steps, 1)

        spectra = {} if dictionary is None else _checked_spectra(model, dictionary, stft)
        for name, value in spectra.items():
            if trainable:
                self.register_parameter(name, nn.Parameter(value))
            else:
                self.register_buffer(name, value)
        self._names = tuple(spectra)
        whole = whole_factors(model, {name: value[None] for name, value in spectra.items()})
        self._knows_all = whole == set(_timeless(model))
        self.model, self.stft, self.output = model, stft, output
        self.n_iter, self.grad_steps, self.seed = n_iter, grad_steps, seed
        self.updates = updates or ("plain" if self._knows_all else "fast")
        Options(n_iter, seed=seed, updates=self.updates)
        if self._knows_all and self.updates == "plain":
            self._packed = packed(model)

    @property
    def dictionary(self) -> Factors:
        """The spectra in use, by factor name."""
        return {name: getattr(self, name).abs() for name in self._names}

    @property
    def n_features(self) -> int:
        """The height of the activations."""
        sizes = self.model.sizes()
        return torch.Size(sizes[axis] for axis in self.model.axes["activations"][:-1]).numel()

    def forward(self, V: Tensor, lengths: Tensor | None = None) -> Any:
        """`lengths`, for V's first axes, gives the unpadded frames. Activations are 0 past them."""
        needed_for = self._needs_one_graph(V, lengths)
        if needed_for and not self._packed:
            raise InputError(f"this layer cannot be {needed_for}: {_TRACED_ONLY}")
        if not (
            needed_for or (torch.compiler.is_compiling() and self._packed and not self._learns)
        ):
            return self._eager(V, lengths)
        self._check(V)
        lengths = None if lengths is None else item_lengths(lengths, V)
        grad_from = max(self.n_iter - (self.grad_steps or self.n_iter), 0)
        return traced_output(
            self._packed, V, lengths, self.dictionary, self.n_iter, grad_from, self.output
        )

    def _needs_one_graph(self, V: Tensor, lengths: Tensor | None) -> str | None:
        """What the caller is doing, if the engine's tiles, which follow V's size, cannot serve."""
        if torch.compiler.is_exporting():
            return "exported"
        if torch.jit.is_tracing():
            return "traced, by torch.jit.trace or by torch.export"
        if is_vmapped(V, lengths, *(getattr(self, name) for name in self._names)):
            return "mapped by torch.vmap, though it takes any leading axes as a batch"
        return None

    @property
    def _learns(self) -> bool:
        return any(getattr(self, name).requires_grad for name in self._names)

    # Tracing would unroll every tile of every step, for code slower than the eager tiles.
    @torch.compiler.disable(reason=_TRACED_ONLY)
    def _eager(self, V: Tensor, lengths: Tensor | None) -> Any:
        self._check(V := as_tensor("V", V))
        fit = self._fit(V, None if lengths is None else item_lengths(lengths, V))
        if self.output == "activations":
            return flat_activations(fit)
        if self.output == "factors":
            return fit.factors
        if self.output == "reconstruction":
            return fit.reconstruct()
        return fit.components() if self.output == "components" else masks(fit.components())

    def _check(self, V: Tensor) -> None:
        for spectra in (getattr(self, n) for n in self._names if "bins" in self.model.axes[n]):
            if V.ndim < 2 or V.shape[-2] != len(spectra):
                made_by = f" (it was learned with {self.stft})" if self.stft else ""
                raise InputError(
                    f"expected V [..., {len(spectra)}, frames] for this dictionary{made_by}, "
                    f"got {list(V.shape)}"
                )
            if V.device != spectra.device:
                raise InputError(
                    f"expected V on {spectra.device}, where the dictionary is, got it on "
                    f"{V.device}; move one of them with .to()"
                )

    def _fit(self, V: Tensor, lengths: Tensor | None) -> Fit:
        if V.device.type == "cpu":  # Anywhere else, reading a value would wait for the device.
            check_values(self.model, as_batch(self.model, V.detach(), lengths))
        return unroll(
            self.model,
            V,
            n_iter=self.n_iter,
            grad_steps=self.grad_steps,
            lengths=lengths,
            fixed=self.dictionary,
            seed=self.seed,
            updates=self.updates,
            stft=self.stft,
        )

    def save_dictionary(self, path: str | os.PathLike[str]) -> None:
        """Write the dictionary as a factor file, like one from `tfnmf learn`."""
        if not self._knows_all:
            raise InputError(
                f"a dictionary file holds all the spectra of {self.model}, and this layer learns "
                "some anew for each item; store its state_dict() instead"
            )
        model, sizes = self.model, self.model.sizes() | {"time": 0}
        wide = torch.float64 in {value.dtype for value in self.dictionary.values()}
        dtype = torch.float64 if wide else torch.float32
        factors = {name: value.to("cpu", dtype) for name, value in self.dictionary.items()}
        for name in model.axes.keys() - factors.keys():
            shape = [sizes[axis] for axis in model.axes[name]]
            kind = torch.int64 if model.domains.get(name) == "integer" else dtype
            factors[name] = torch.zeros(shape, dtype=kind, device="cpu")
        cost, none = (torch.zeros((), dtype=x, device="cpu") for x in (torch.float64, torch.int64))
        Fit(model, factors, cost, cost[None], none, none, self.stft).save(path)

    def extra_repr(self) -> str:
        return f"{self.model}, n_iter={self.n_iter}, output={self.output!r}"


def flat_activations(fit: Fit) -> Tensor:
    """[..., features, T]."""
    return fit.factors["activations"].flatten(fit.cost.ndim, -2)


def _timeless(model: Model) -> list[str]:
    return [name for name, axes in model.axes.items() if "time" not in axes]


def _checked_spectra(model: Model, dictionary: Any, stft: STFT | None) -> Factors:
    """Copies of the given factors, each [bins, ...]."""
    given = dictionary if isinstance(dictionary, Mapping) else {"templates": dictionary}
    if not given or not given.keys() <= set(_timeless(model)):
        raise InputError(
            f"expected a dictionary of {' or '.join(_timeless(model))} for "
            f"{type(model).__name__}, got {', '.join(map(str, given)) or 'an empty one'}"
        )
    spectra = {}
    for name, value in given.items():
        tensor, axes = as_tensor(f"the dictionary's {name}", value).detach(), model.axes[name]
        if tensor.ndim != len(axes):
            raise InputError(
                f"expected the dictionary's {name} as [{', '.join(axes)}], got "
                f"{list(tensor.shape)}"
                + "; from the fit of a batch, pick one item, as in fit[0]"
                * (tensor.ndim > len(axes))
            )
        whole_numbers = not (tensor.is_floating_point() or tensor.is_complex())
        spectra[name] = tensor.float() if whole_numbers else tensor.clone()
    first = spectra[max(spectra, key=lambda name: "bins" in model.axes[name])]
    try:
        batch = with_given(
            model, as_batch(model, torch.ones(len(first), 1, device=first.device)), None, spectra
        )
        if not first.is_meta:
            check_values(model, batch)
    except InputError as error:
        raise InputError(str(error).replace("fixed[", "dictionary[")) from None
    if stft and stft.bins != len(first):
        raise InputError(f"the dictionary has {len(first)} bins, but its STFT gives {stft.bins}")
    return spectra
