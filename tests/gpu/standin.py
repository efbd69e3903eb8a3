"""A stand-in for CUDA devices: real CPU values, tagged as cuda:N.

It refuses what CUDA refuses, counts what CUDA would wait for, and can inject errors and TF32's
rounding. It says nothing about speed, or about CUDA's own kernels.
"""

import os
import threading
import traceback
import weakref
from collections import Counter
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

needs_no_gpu = pytest.mark.skipif(
    torch.cuda.device_count() > 0 or not torch.backends.cuda.is_built(),
    reason="the stand-in needs a CUDA build of torch, and no real GPU beside it",
)

# Their result's value or shape is read on the host.
WAITING = {
    *("_local_scalar_dense", "equal", "allclose", "nonzero", "masked_select", "bincount"),
    *("_unique2", "unique_dim", "unique_consecutive", "_linalg_check_errors", "_linalg_eigh"),
    *("_linalg_svd", "linalg_eig", "_linalg_eigvals", "linalg_lstsq", "linalg_pinv"),
}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
# The places of the two matrices among a product's arguments.
PRODUCTS = {"mm": 0, "bmm": 0, "addmm": 1, "addmm_": 1, "baddbmm": 1, "baddbmm_": 1}
PRODUCTS["convolution"] = 0


class OnCard(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values, device):
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        self = cls._make_wrapper_subclass(
            cls, values.shape, **layout, dtype=values.dtype, device=device
        )
        self.held = values
        return self

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        raise AssertionError(f"{func} met a stand-in tensor outside its context")

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"can't convert {self.device} device type tensor to numpy")
        return self.cpu().numpy()

    def __repr__(self):
        return f"OnCard({list(self.shape)}, {self.device})"


class Cards:
    """free: each card's bytes. Set `fail` to a function of (card, operation) that may raise."""

    def __init__(self, free):
        self.free, self.fail, self.tf32 = list(free), None, False
        self.waits, self.operations = Counter(), Counter()
        self.bytes_up = self.bytes_down = 0
        self.touched, self.pinned = set(), weakref.WeakSet()
        self.current = threading.local()

    def touch(self, index, name):
        """This process now has a context on that card."""
        if index >= len(self.free):
            raise RuntimeError("CUDA error: invalid device ordinal")
        self.touched.add((os.getpid(), index))
        self.operations[name] += 1
        if self.fail:
            self.fail(index, name)

    def wait(self, why):
        frames = traceback.walk_stack(None)
        ours = (f for f, _ in frames if f.f_globals.get("__name__", "").startswith("tfnmf"))
        frame = next(ours, None)
        place = f"{frame.f_globals['__name__']}:{frame.f_lineno}" if frame else "the caller"
        self.waits[f"{why} in {place}"] += 1

    def index(self, device=None):
        index = device if isinstance(device, int) else torch.device(device or "cuda").index
        return getattr(self.current, "index", 0) if index is None else index

    def mem_get_info(self, device=None):
        self.touch(index := self.index(device), "mem_get_info")
        return self.free[index], max(self.free)

    @contextmanager
    def device(self, device):
        before, self.current.index = self.index(), self.index(device)
        try:
            yield
        finally:
            self.current.index = before


class _Mode(TorchDispatchMode):
    def __init__(self, cards):
        super().__init__()
        self.cards = cards

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        cards, name, kwargs = self.cards, func.overloadpacket.__name__, dict(kwargs or {})
        if name == "is_pinned":
            return args[0].untyped_storage() in cards.pinned
        if name == "_pin_memory" or kwargs.pop("pin_memory", False):
            result = args[0].clone() if name == "_pin_memory" else func(*args, **kwargs)
            cards.pinned.add(result.untyped_storage())
            return result
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        places = {x.device for x in tensors if isinstance(x, OnCard)}
        target = kwargs.get("device")
        if target is not None and target.type == "cuda":
            target = torch.device("cuda", cards.index(target))
        elif not places:
            return func(*args, **kwargs)
        if name == "copy_":
            target = args[0].device
            self._copy(args[1], target, len(args) > 2 and args[2], args[0])
        elif name == "_to_copy":
            self._copy(args[0], target or args[0].device, kwargs.get("non_blocking"))
        else:
            self._check(name, func, args, tensors, places)
        target = target or next(iter(places))
        for place in places | {target} - {torch.device("cpu")}:
            cards.touch(place.index, name)

        plain, options = tree_map_only(OnCard, lambda x: x.held, (list(args), kwargs))
        options |= {"device": torch.device("cpu")} if "device" in options else {}
        if cards.tf32 and name in PRODUCTS:
            pair = slice(PRODUCTS[name], PRODUCTS[name] + 2)
            plain[pair] = map(rounded_as_tf32, plain[pair])
        if name == "_conj":  # Below this mode, kernels would ignore the mark of a lazy conjugate.
            return OnCard(plain[0].conj_physical(), target)
        result = func(*plain, **options)
        if target.type == "cpu":
            return result
        result = tree_map_only(torch.Tensor, lambda x: OnCard(x, target), result)
        return return_and_correct_aliasing(func, args, kwargs, result)

    def _copy(self, source, target, non_blocking, into=None):
        cards = self.cards
        if source.device.type == target.type:
            return
        up = target.type == "cuda"
        cards.bytes_up += source.nbytes * up
        cards.bytes_down += source.nbytes * (not up)
        host = source if up else into  # torch pins a new target itself
        if not (non_blocking and (host is None or host.untyped_storage() in cards.pinned)):
            cards.wait("upload" if up else "download")

    def _check(self, name, func, args, tensors, places):
        indices = [x for x in args[1] if x is not None] if name in INDEXING else []
        if indices and not isinstance(args[0], OnCard):
            raise RuntimeError("indices should be on the cpu, as the indexed tensor is")
        strays = [
            x for x in tensors if not isinstance(x, OnCard) and all(x is not i for i in indices)
        ]
        writes_host = func._schema.is_mutable and not isinstance(args[0], OnCard | list)
        if len(places) > 1 or any(x.ndim for x in strays) or (writes_host and name.endswith("_")):
            found = sorted({str(x.device) for x in tensors})
            raise RuntimeError(f"{name} expected all tensors on the same device, got {found}")
        masked = any(x.dtype == torch.bool or not isinstance(x, OnCard) for x in indices)
        if name in WAITING or masked or func is torch.ops.aten.repeat_interleave.Tensor:
            self.cards.wait(name)


def rounded_as_tf32(x):
    """Ten bits of mantissa."""
    if x.dtype != torch.float32:
        return x
    return ((x.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


@contextmanager
def standing_in(*free):
    """Cards with so many bytes free, for this thread and for threads and forks that it starts."""
    cards, run = Cards(free or [8 * 10**9]), threading.Thread.run

    def run_with_cards(thread):
        with _Mode(cards):
            torch._C._set_only_lift_cpu_tensors(True)
            run(thread)

    replaced = {
        "_lazy_init": lambda: None,
        "is_available": lambda: True,
        "device_count": lambda: len(cards.free),
        "current_device": cards.index,
        "device": cards.device,
        "mem_get_info": cards.mem_get_info,
        "memory_reserved": lambda device=None: 0,
        "memory_allocated": lambda device=None: 0,
        "synchronize": lambda device=None: cards.wait("synchronize"),
        "get_device_name": lambda device=None: "stand-in",
        "is_bf16_supported": lambda *_, **__: True,
    }
    with ExitStack() as stack:
        # The two switches by which torch's own fake tensors do without a driver.
        torch._C._ensureCUDADeviceGuardSet()
        stack.callback(torch._C._set_only_lift_cpu_tensors, torch._C._only_lift_cpu_tensors())
        torch._C._set_only_lift_cpu_tensors(True)
        stack.enter_context(patch.multiple(torch.cuda, **replaced))
        stack.enter_context(patch.object(threading.Thread, "run", run_with_cards))
        stack.enter_context(_Mode(cards))
        yield cards
