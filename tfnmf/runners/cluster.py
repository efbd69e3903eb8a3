"""A Ray cluster, with an actor for each worker."""

import itertools
import logging
import math
import os
from collections.abc import Iterator
from concurrent.futures import Future, wait
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec
from typing import Any

import torch

from tfnmf.errors import InputError
from tfnmf.runners.base import (
    Batch,
    BatchResult,
    Budget,
    DeviceFailed,
    Reporter,
    Runner,
    Slot,
    WorkerDied,
    WorkerFactory,
    WorkerPool,
    Workload,
)
from tfnmf.runners.devices import CPU, probe, working_devices
from tfnmf.runners.memory import parse_memory, usable_memory
from tfnmf.runners.pipeline import GPU_DEPTH, Pipeline
from tfnmf.runners.processes import probe_apart
from tfnmf.runners.ray_loopback import loopback_only
from tfnmf.signals import keep_sigterm_handler

_MOST_WORKERS = 1024
_FIRST_WORKER_SECONDS = 1800


@dataclass(frozen=True, kw_only=True)
class RayRunner(Runner):
    """A Ray cluster: an actor for each GPU, or else for each CPU.

    address: a running cluster ("auto" or "host:port"; RAY_ADDRESS counts too). Its nodes need
        tfnmf, and the inputs and the output at the same paths. Without one, a cluster is started
        on this machine's loopback and stopped afterwards.
    memory: the budget of each actor; by default its share of what its device has free.
    """

    address: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.device not in ("auto", "cpu", "cuda"):
            raise InputError(f"on Ray, device is auto, cpu or cuda, not {self.device!r}")
        if find_spec("ray") is None:
            raise InputError("runner=ray needs Ray: pip install ray")

    @property
    def _cluster(self) -> str | None:
        address = self.address or os.environ.get("RAY_ADDRESS")
        return None if address in ("", "local") else address

    def _prepare(self, most_items: int) -> WorkerFactory:
        import ray

        if self._cluster or ray.is_initialized():
            return partial(self._workers_for, True, "")
        found = working_devices(self.device, probe_apart)
        return partial(replace(self, device=found.best.type)._workers_for, False, found.note)

    @contextmanager
    def _workers_for(
        self,
        may_grow: bool,
        note: str,
        workload: Workload,
        items: int,
        cells: int,
        reporter: Reporter,
    ) -> Iterator[WorkerPool]:
        with self._connect() as ray, ExitStack() as stack:
            resources = ray.cluster_resources()
            on_gpu = self.device == "cuda" or (
                self.device == "auto" and resources.get("GPU", 0) > 0
            )
            kind = "GPU" if on_gpu else "CPU"
            present = int(resources.get(kind, 0))
            expected = min(items, self.workers or max(1, present))
            # An autoscaler adds nodes only for actors that wait.
            count = min(items, _MOST_WORKERS) if may_grow and not self.workers else expected
            sharing = math.ceil(expected / present) if on_gpu and present else 1
            memory = parse_memory(self.memory) if self.memory else None
            start = partial(_Actor, workload, on_gpu, memory, sharing, count)
            solo = partial(_Actor, workload, on_gpu, memory, 1, count if on_gpu else 1)

            # Only a worker can tell its memory, by which the batches are sized.
            first = [start()]
            stack.callback(lambda: first.pop().close() if first else None)
            if not present:
                reporter.say(f"The Ray cluster has no {kind} yet; waiting for it to add one")
            if not wait([first[0].ready], _FIRST_WORKER_SECONDS).done:
                raise WorkerDied(
                    f"the Ray cluster gave no {kind} in {_FIRST_WORKER_SECONDS // 60} minutes"
                )
            budget, solo_budget = first[0].ready.result(), first[0].solo_budget
            numbers = itertools.count(1)

            def slots(make: Any, budget: Budget, count: int) -> list[Slot]:
                name = f"Ray's {kind} worker"
                return [Slot(make, budget, f"{name} {next(numbers)}") for _ in range(count)]

            def start_alone() -> _Actor:
                stack.close()  # An unused first actor would keep its device.
                return solo()

            shared = slots(lambda: first.pop() if first else start(), budget, count)
            alone = slots(start_alone, solo_budget, math.ceil(count / sharing) if on_gpu else 1)
            more = ", more as they arrive" * (count > expected)
            description = f"Ray ({expected} {kind} worker{'s' * (expected > 1)}{more})"
            description += f", since {note}" * bool(note)
            yield WorkerPool(
                description, on_gpu, GPU_DEPTH if on_gpu else 2, shared, alone, expected
            )

    @contextmanager
    def _connect(self) -> Iterator[Any]:
        import ray

        def init(address: str, **options: Any) -> None:
            with keep_sigterm_handler():
                ray.init(address, logging_level=logging.ERROR, **options)

        if ray.is_initialized():  # the caller's own connection stays as it is
            yield ray
            return
        with ExitStack() as stack:
            stack.callback(ray.shutdown)
            if address := self._cluster:
                try:
                    init(address)
                except (ConnectionError, ValueError) as error:
                    raise InputError(f"no Ray cluster answers at {address}: {error}") from None
            else:
                stack.enter_context(loopback_only())
                init(
                    "local",
                    num_cpus=self.workers if self.device == "cpu" else None,
                    num_gpus=torch.cuda.device_count() if self.device == "cuda" else 0,
                    resources={"TPU": 0},  # looking for them also asks a metadata service
                    include_dashboard=False,
                    object_store_memory=100 * 2**20,  # only names and rows pass through it
                    log_to_driver=False,
                )
            yield ray


class _RemoteWorker:
    """`sharing` actors have one GPU. The run has at most `count` actors."""

    def __init__(
        self, workload: Workload, on_gpu: bool, memory: int | None, sharing: int, count: int
    ) -> None:
        import ray

        here = ray.get_runtime_context().get_node_id()
        node = next(node["Resources"] for node in ray.nodes() if node["NodeID"] == here)
        neighbours = max(1, min(count, int(node["GPU"] * sharing if on_gpu else node["CPU"])))
        device = torch.device("cuda", 0) if on_gpu else CPU  # Ray shows an actor only its own.
        self._pipeline = Pipeline(workload, device, max(1, int(node["CPU"]) // neighbours))
        host = usable_memory(CPU)
        free = probe(device) if on_gpu else host
        # A card that does not work says so with its first batch, and is then retired.
        self._fault, free = (free, host) if isinstance(free, str) else ("", free)
        if on_gpu:
            share = Budget(memory or free // sharing, host // neighbours)
            self._budgets = share, Budget(memory or free, share.host * sharing)
        else:
            self._budgets = Budget(memory or host // neighbours), Budget(memory or host)

    def budgets(self) -> tuple[Budget, Budget]:
        """Its own, and that of an actor which had its device alone."""
        return self._budgets

    def process(self, batch: Batch) -> BatchResult:
        if self._fault:
            raise DeviceFailed(self._fault)
        return self._pipeline.submit(batch).result()


class _Actor:
    solo_budget: Budget

    def __init__(
        self, workload: Workload, on_gpu: bool, memory: int | None, sharing: int, count: int
    ) -> None:
        import ray

        share = math.floor(1e4 / sharing) / 1e4  # Ray counts in ten-thousandths.
        needs: Any = {"num_cpus": share, "num_gpus": share * on_gpu}
        remote = ray.remote(**needs | {"max_concurrency": GPU_DEPTH if on_gpu else 1})
        kind: Any = remote(_RemoteWorker)
        self._actor = kind.remote(workload, on_gpu, memory, sharing, count)
        self.ready = _as_future(self._actor.budgets.remote(), self._keep_budgets)

    def _keep_budgets(self, budgets: tuple[Budget, Budget]) -> Budget:
        own, self.solo_budget = budgets
        return own

    def submit(self, batch: Batch) -> Future[BatchResult]:
        return _as_future(self._actor.process.remote(batch))

    def close(self) -> None:
        import ray

        ray.kill(self._actor)


def _as_future(reference: Any, convert: Any = lambda result: result) -> Future[Any]:
    """A future that raises the worker's own error, or WorkerDied for any of Ray's."""
    from ray.exceptions import RayTaskError

    future: Future[Any] = Future()

    def settle(done: Future[Any]) -> None:
        error = done.exception()
        if error is None:
            future.set_result(convert(done.result()))
        elif isinstance(error, RayTaskError):
            future.set_exception(error.cause)
        else:
            future.set_exception(WorkerDied(str(error).strip().splitlines()[-1]))

    reference.future().add_done_callback(settle)
    return future
