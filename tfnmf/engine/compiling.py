"""Whether a fit's steps are compiled, and the sizes that let many fits share a compiled step."""

import warnings
from collections.abc import Callable
from typing import Any

import torch

from tfnmf.engine import graphs
from tfnmf.errors import CannotCompile

LEAST_WORK = 2**30
"""The bins × frames × depth from which "auto" compiles on a CPU: minutes of steps."""


class Compiler:
    """Runs one fit's steps as compiled graphs. Unless it is `required`, it gives up quietly."""

    def __init__(self, device: str, required: bool) -> None:
        self._device, self._required, self._failed = device, required, False

    def run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """The function must read no values on the host, and change no tensor that it is given."""
        if self._failed:
            return function(*arguments)
        try:
            return graphs.run(function, *arguments)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:
            # A fault of the step itself, or of the device, is raised here as it is.
            result = function(*arguments)
            cause = next(iter(str(error).strip().splitlines()), type(error).__name__)
            if self._required:
                needs = "a C++ compiler" + " and Triton" * (self._device == "cuda")
                raise CannotCompile(
                    f"cannot compile the fit on {self._device} ({cause}). That needs {needs}; "
                    "to go without, set fit.compile=false, or compile=False in Python"
                ) from error
            self._failed = True
            return result


def choose_compiler(model: Any, V: torch.Tensor, option: bool | str) -> Compiler | None:
    """What the `compile` option means for this model's fit of V.

    On a GPU "auto" never compiles: a corpus of clips has some twenty shapes, each a long stall.
    """
    # A user's model may name its devices in the class itself.
    devices, device = getattr(model, "compiled_on", model.preset.compiled_on), V.device.type
    if option is True and not devices:
        warnings.warn(f"compile is ignored: model {model.name} has no compiled steps", stacklevel=4)
        return None
    repays = device == "cpu" and device in devices and V.numel() * model.depth >= LEAST_WORK
    if option is True or (option == "auto" and repays):
        return Compiler(device, required=option is True)
    return None


def usual_size(size: int) -> int:
    """The least of 1, 2, 3, 4, 6, 8, 12, 16, … that holds `size`."""
    step = 1 << max((size - 1).bit_length() - 2, 0)
    return -(-size // step) * step
