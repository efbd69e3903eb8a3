"""Compiled steps on a GPU."""

import torch

import tfnmf
from tests.models.cases import assert_near, data
from tfnmf.engine import graphs


def test_steps_are_not_replayed_as_cuda_graphs_which_are_bound_to_a_thread(card, monkeypatch):
    asked = []

    def compile(graph, **options):
        asked.append(options)
        return graph

    monkeypatch.setattr(graphs, "_graphs", {})
    monkeypatch.setattr(torch, "compile", compile)
    # When it traces, torch 2.11 would start the real CUDA behind the stand-in.
    monkeypatch.setattr("torch._subclasses.fake_tensor.init_gpu_context", lambda device: None)
    V, model = data(20, 30, dtype=torch.float64), tfnmf.NMF(2)
    compiled = model.fit(V.cuda(), n_iter=12, compile=True).to("cpu")
    assert asked == [{"fullgraph": True, "dynamic": False}]
    assert_near(compiled.reconstruct(), model.fit(V, n_iter=12).reconstruct(), 1e-9)
