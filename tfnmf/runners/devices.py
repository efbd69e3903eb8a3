"""Which devices work, and which errors are a device's."""

import re
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch

from tfnmf.errors import InputError
from tfnmf.runners.memory import is_out_of_memory, usable_memory

CPU = torch.device("cpu")

_OF_THE_DEVICE = (
    r"CUDA (driver |kernel |unknown )?error|CU(BLAS|SOLVER|DNN)_STATUS|CUFFT_|ECC error"
)
_TOO_OLD = r"driver|kernel image|not compatible|compute capability"
_OLDER_BUILD = (
    "install PyTorch's build for CUDA 12.6, which also runs on drivers from 525 and on cards from "
    "sm_50: pip install --force-reinstall torch torchaudio "
    "--index-url https://download.pytorch.org/whl/cu126"
)

Probe = Callable[[Sequence[torch.device]], Sequence[int | str]]


class Devices(NamedTuple):
    """The usable bytes of each device that works, most first; and why any others are left out."""

    usable_bytes: dict[torch.device, int]
    note: str = ""

    @property
    def best(self) -> torch.device:
        return next(iter(self.usable_bytes))


def check_name(name: str | torch.device) -> None:
    if not re.fullmatch(r"auto|cpu|cuda(:\d+)?", str(name)):
        raise InputError(f"unknown device {str(name)!r}; choose from auto, cpu, cuda, cuda:N")


def working_devices(name: str | torch.device = "auto", apart: Probe | None = None) -> Devices:
    """The devices that `name` stands for and that work: `auto` and `cuda` mean every GPU.

    `apart` probes them all in other processes. Without it, this process takes the first that works.
    """
    name, found = str(name), dict[torch.device, int | str]()
    cards = visible_cards(name)
    if apart and cards:
        found = dict(zip(cards, apart(cards), strict=True))
    else:
        for card in cards:
            found[card] = probe(card)
            if isinstance(found[card], int):
                break
    memory = {card: free for card, free in found.items() if isinstance(free, int)}
    reasons = {card: reason for card, reason in found.items() if isinstance(reason, str)}
    told = "; ".join(
        f"{', '.join(str(card) for card in reasons if reasons[card] == reason)} failed: {reason}"
        for reason in dict.fromkeys(reasons.values())
    )
    if memory:
        return Devices(dict(sorted(memory.items(), key=lambda x: -x[1])), told)
    advice = _OLDER_BUILD if re.search(_TOO_OLD, told) else ""
    if name.startswith("cuda"):
        raise InputError(
            f"device={name} needs a GPU that runs PyTorch {torch.__version__}, and {told}. "
            f"Use device=cpu{advice and ', or '}{advice}"
        )
    if name == "auto":
        told = f"{told}{advice and '. To use it, '}{advice}" or "no GPU was found"
    return Devices({CPU: usable_memory(CPU)}, told)


def visible_cards(name: str) -> list[torch.device]:
    """By NVML's count, which starts no CUDA and so says nothing of whether CUDA can start."""
    check_name(name)
    count = 0 if name == "cpu" else torch.cuda.device_count()
    if name.startswith("cuda") and not count:
        raise InputError(f"device={name} needs a GPU, and PyTorch sees none; use device=cpu")
    if ":" not in name:
        return [torch.device("cuda", index) for index in range(count)]
    if (index := int(name.removeprefix("cuda:"))) >= count:
        raise InputError(f"device={name} does not exist; the last GPU is cuda:{count - 1}")
    return [torch.device("cuda", index)]


def probe(card: torch.device) -> int | str:
    """A card's usable bytes once a small kernel has run on it, or else why none can."""
    try:
        with warnings.catch_warnings(action="ignore"), torch.cuda.device(card):
            ones = torch.ones(4, 4, device=card)
            return usable_memory(card) if float((ones @ ones).sum()) == 64 else "it miscalculates"
    except Exception as error:
        return first_sentence(error)


def first_sentence(error: BaseException) -> str:
    """CUDA's errors go on for lines with advice on debugging."""
    return re.split(r"\n|\. ", str(error).strip())[0].rstrip(".") or type(error).__name__


def is_device_failure(error: BaseException) -> bool:
    return not is_out_of_memory(error) and (
        isinstance(error, torch.AcceleratorError)
        or (isinstance(error, RuntimeError) and re.search(_OF_THE_DEVICE, str(error)) is not None)
    )
