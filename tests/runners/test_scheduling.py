"""The scheduler, with workers that are only pretended."""

from concurrent.futures import Future
from typing import NamedTuple

import pytest

from tfnmf.runners.base import BatchResult, Budget, DeviceFailed, Slot, WorkerDied
from tfnmf.runners.scheduling import Scheduler


class Item(NamedTuple):
    name: str
    device_bytes: int = 1
    host_bytes: int = 1


class Pretended:
    """It dies, with all that it holds, on meeting the item `poison`."""

    def __init__(self, name="", error=None, arrives=True):
        self.ready, self.name, self.error = Future(), name, error
        if arrives:
            self.ready.set_result(None)

    def submit(self, batch):
        if Item("poison") in batch:
            self.error = WorkerDied()
        future = Future()
        if self.error:
            future.set_exception(self.error)
        else:
            future.set_result(BatchResult(self.name, {}))
        return future

    def close(self):
        pass


def slot(name, budget=(100,), **options):
    return Slot(lambda: Pretended(name, **options), Budget(*budget), name)


def run(batches, slots, expected=None, depth=1, said=None):
    """Each finished batch's names, with the worker that did it."""
    seen = []
    with Scheduler(
        slots, expected or len(slots), [].append if said is None else said.append
    ) as pool:
        pool.run(
            batches, depth, lambda b, done: seen.append(([x.name for x in b], done and done[0]))
        )
    return seen


def test_an_item_that_kills_workers_fails_alone():
    names = ["a", "poison", *"bcdefghijk"]
    seen = run([list(map(Item, names[n : n + 3])) for n in range(0, 12, 3)], [slot("w")], depth=2)
    found = sorted((name, worker) for batch, worker in seen for name in batch)
    assert found == sorted((name, None if name == "poison" else "w") for name in names)


def test_workers_that_cannot_start_stop_the_run():
    def stillborn():
        worker = Pretended(arrives=False)
        worker.ready.set_exception(WorkerDied("no torch"))
        return worker

    with pytest.raises(WorkerDied, match="could not start: no torch"):
        run([[Item("a")]], [Slot(stillborn, Budget(1))])


def test_a_failed_devices_work_goes_to_the_others():
    batches, said = [[Item(str(n))] for n in range(12)], []
    seen = run(batches, [slot("bad", error=DeviceFailed("ECC")), slot("good")], depth=3, said=said)
    assert sorted(seen) == sorted(([str(n)], "good") for n in range(12))
    assert said == ["warning: bad failed (ECC); the other devices take its work"]


@pytest.mark.parametrize("awaited", [0, 3])
def test_the_run_stops_when_no_device_is_left(awaited):
    slots = [slot(name, error=DeviceFailed(name.upper())) for name in "ab"]
    with pytest.raises(DeviceFailed, match=r"left \(a failed: A; b failed: B\)"):
        run([[Item(str(n))] for n in range(9)], slots + [slot("", arrives=False)] * awaited, 2)


@pytest.mark.parametrize("small", [(2, 100), (100, 2)], ids=["device", "host"])
def test_each_worker_gets_what_its_own_budget_holds(small):
    batches = [[Item("large", 50, 50)]] + [[Item(f"{n}{m}") for m in range(5)] for n in range(4)]
    seen = run(batches, [slot("small", small), slot("roomy")])
    assert (["large"], "roomy") in seen
    sizes = {name: max(len(b) for b, worker in seen if worker == name) for _, name in seen}
    assert sizes["small"] == 2 < sizes["roomy"]
    assert len({name for batch, _ in seen for name in batch}) == 21


def test_more_workers_are_asked_for_as_some_arrive():
    asked = []

    def start():
        asked.append(Pretended(str(len(asked)), arrives=len(asked) < 3))
        return asked[-1]

    seen = run([[Item(str(n))] for n in range(40)], [Slot(start, Budget(1))] * 100, expected=1)
    assert len(asked) == 6
    assert {worker for _, worker in seen} == {"0", "1", "2"}
