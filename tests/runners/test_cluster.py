"""What is asked of Ray, seen by a pretended cluster whose actors run in this process."""

import os
import sys
from concurrent.futures import Future
from types import SimpleNamespace

import pytest

from tests.corpus.helpers import corpus
from tests.gpu.standin import needs_no_gpu, standing_in
from tfnmf import NMF, STFT, InputError
from tfnmf.corpus import RayRunner, decompose
from tfnmf.runners.ray_loopback import loopback_only

pytest.importorskip("ray.exceptions")


class Cluster:
    """It has `resources` now, and gives a node to each of the first `most` actors."""

    def __init__(self, resources, most):
        self.resources, self.most, self.asked, self.killed, self.busy = (
            resources,
            most,
            [],
            0,
            set(),
        )
        self.__spec__ = sys.modules["ray"].__spec__

    def is_initialized(self):
        return True

    def cluster_resources(self):
        return self.resources

    def get_runtime_context(self):
        return SimpleNamespace(get_node_id=lambda: "node")

    def nodes(self):
        return [{"NodeID": "node", "Resources": {"CPU": 2, "GPU": 1}}]

    def kill(self, actor):
        self.killed += 1

    def remote(self, **needs):
        return lambda kind: SimpleNamespace(remote=lambda *given: self._actor(needs, kind, given))

    def _actor(self, needs, kind, given):
        self.asked.append(needs)
        actor = kind(*given) if len(self.asked) <= self.most else None

        def call(name, *arguments):
            future = Future()
            if actor:
                self.busy |= {actor} if arguments else set()
                future.set_result(getattr(actor, name)(*arguments))
            return SimpleNamespace(future=lambda: future)

        return SimpleNamespace(
            budgets=SimpleNamespace(remote=lambda: call("budgets")),
            process=SimpleNamespace(remote=lambda batch: call("process", batch)),
        )


def run(monkeypatch, folder, cluster, files=12, **runner):
    monkeypatch.setitem(sys.modules, "ray", cluster)
    options = {"stft": STFT(256, 64), "n_iter": 1, "runner": RayRunner(**runner), "progress": True}
    assert not decompose(corpus(folder / "in", files), folder / "out", NMF(2), **options).failed
    assert cluster.killed == len(cluster.asked)


def test_a_cluster_at_zero_is_asked_until_it_gives_no_more(monkeypatch, tmp_path, capsys):
    cluster = Cluster({}, most=2)
    run(monkeypatch, tmp_path, cluster, 40, memory="1MB")
    assert len(cluster.busy) == 2 < len(cluster.asked)
    assert "waiting for it" in capsys.readouterr().err


@needs_no_gpu
@pytest.mark.parametrize(("resources", "share"), [({"GPU": 1, "CPU": 2}, 0.25), ({}, 1)])
def test_workers_share_the_gpus_that_there_are(monkeypatch, tmp_path, resources, share):
    cluster = Cluster(resources, most=4)
    with standing_in():
        run(monkeypatch, tmp_path, cluster, device="cuda", workers=4)
    assert [needs["num_gpus"] for needs in cluster.asked] == [share] * 4


def test_the_loopback_guard_puts_ray_back_as_it_was(monkeypatch):
    from ray._private import node, ray_constants

    def state():
        switches = {name: value for name, value in os.environ.items() if name.startswith("RAY_")}
        return ray_constants.ENABLE_RAY_CLUSTER, node.Node.start_api_server, switches

    monkeypatch.setenv("RAY_USAGE_STATS_ENABLED", "1")
    before = state()
    with loopback_only():
        is_open, server, switches = state()
        assert (is_open, switches["RAY_USAGE_STATS_ENABLED"]) == (False, "0")
        assert server is not before[1]
    assert state() == before


def test_a_ray_that_cannot_be_guarded_is_refused(monkeypatch):
    monkeypatch.delattr("ray._private.node.Node.start_api_server")
    with pytest.raises(InputError, match="cannot be kept to this machine"), loopback_only():
        pass
