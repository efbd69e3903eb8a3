"""A Ray cluster, with an actor for each worker."""

import logging
import os
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from typing import Any
from unittest.mock import patch

import torch

from tfnmf.errors import InputError
from tfnmf.runners.base import Batch, Heartbeat, Runner, Start, Task, WorkerDied, Workers
from tfnmf.runners.devices import choose_devices, parse_memory, usable_memory
from tfnmf.runners.pipeline import GPU_DEPTH, Pipeline

_PRIVATE_CLUSTER = {
    # Despite its name, this switch keeps Ray on loopback on every system.
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "RAY_USAGE_STATS_ENABLED": "0",
}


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

    @contextmanager
    def _workers_for(
        self, task: Task, items: int, cells: int, progress: Heartbeat
    ) -> Iterator[Workers]:
        with self._connected() as ray:
            resources = ray.cluster_resources()
            on_gpu = self.device != "cpu" and resources.get("GPU", 0) >= 1
            if self.device == "cuda" and not on_gpu:
                raise InputError("device=cuda needs a GPU, and the Ray cluster has none")
            slots = int(resources.get("GPU" if on_gpu else "CPU", 0))
            count = min(items, self.workers or max(1, slots))
            needs = {"num_cpus": 1, "num_gpus": int(on_gpu)}
            if self.memory:
                memory = solo_memory = parse_memory(self.memory)
            elif on_gpu:
                probe = ray.remote(**needs)(_gpu_memory)
                memory = solo_memory = ray.get(probe.remote())
            else:
                nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
                nodes = [node for node in nodes if node.get("CPU")] or [{"memory": 2e9, "CPU": 1}]
                memory = int(min(node["memory"] / min(node["CPU"], count) for node in nodes))
                solo_memory = int(min(node["memory"] for node in nodes))
            starts: list[Start] = [partial(_Actor, task, needs)] * count
            description = f"Ray ({count} {'GPU' if on_gpu else 'CPU'} workers)"
            solo_starts = starts if memory == solo_memory else starts[:1]
            depth = GPU_DEPTH if on_gpu else 2
            yield Workers(description, on_gpu, depth, starts, memory, solo_starts, solo_memory)

    @contextmanager
    def _connected(self) -> Iterator[Any]:
        address = self.address or os.environ.get("RAY_ADDRESS")
        private = address in (None, "", "local")
        if private and self.device == "cuda":
            choose_devices("cuda")
        import ray

        if ray.is_initialized():  # the caller's own connection stays as it is
            yield ray
            return
        with ExitStack() as stack:
            stack.callback(ray.shutdown)
            if private:
                stack.enter_context(patch.dict(os.environ, _PRIVATE_CLUSTER))
                stack.enter_context(patch("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False))
                # With the dashboard and statistics off, this server's only act is to ask three
                # cloud providers' metadata services where it runs. Ray has no setting against it.
                stack.enter_context(patch("ray._private.node.Node.start_api_server"))
                ray.init(
                    "local",
                    num_cpus=self.workers,
                    resources={"TPU": 0},  # looking for them also asks a metadata service
                    include_dashboard=False,
                    object_store_memory=100 * 2**20,  # only names and rows pass through it
                    logging_level=logging.ERROR,
                    log_to_driver=False,
                )
            else:
                try:
                    ray.init(address, logging_level=logging.ERROR)
                except (ConnectionError, ValueError) as error:
                    raise InputError(f"no Ray cluster answers at {address}: {error}") from None
            yield ray


def _gpu_memory() -> int:
    return usable_memory(torch.device("cuda"))


class _RemoteWorker:
    def __init__(self, task: Task, device: str) -> None:
        self._pipeline = Pipeline(task, torch.device(device))

    def ready(self) -> None:
        pass

    def process(self, batch: Batch) -> Any:
        return self._pipeline.submit(batch).result()


class _Actor:
    def __init__(self, task: Task, needs: dict[str, int]) -> None:
        import ray

        device, at_once = ("cuda", GPU_DEPTH) if needs["num_gpus"] else ("cpu", 1)
        remote: Any = ray.remote(max_concurrency=at_once, **needs)  # type: ignore[call-overload]
        self._actor = remote(_RemoteWorker).remote(task, device)
        self.ready = _as_future(self._actor.ready.remote())

    def submit(self, batch: Batch) -> Future[Any]:
        return _as_future(self._actor.process.remote(batch))

    def close(self) -> None:
        import ray

        ray.kill(self._actor)


def _as_future(reference: Any) -> Future[Any]:
    """A future that raises the worker's own error, or WorkerDied for any of Ray's."""
    from ray.exceptions import RayTaskError

    future: Future[Any] = Future()

    def settle(done: Future[Any]) -> None:
        error = done.exception()
        if error is None:
            future.set_result(done.result())
        elif isinstance(error, RayTaskError):
            future.set_exception(error.cause)
        else:
            future.set_exception(WorkerDied(str(error).strip().splitlines()[-1]))

    reference.future().add_done_callback(settle)
    return future
