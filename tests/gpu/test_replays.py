"""Compiled steps on a GPU are replayed as CUDA graphs, which write to the same memory each time."""

import torch

import tfnmf
from tests.models.cases import assert_near, data
from tfnmf.engine import graphs


def test_a_fit_survives_outputs_that_the_next_replay_overwrites(card, monkeypatch):
    modes, outputs = [], []

    def compile(graph, mode, **options):
        def replay(*inputs):
            results = graph(*inputs)
            for old in outputs:
                old.fill_(float("nan"))
            outputs[:] = results
            return results

        modes.append(mode)
        return replay

    monkeypatch.setattr(graphs, "_graphs", {})
    monkeypatch.setattr(torch, "compile", compile)
    # When it traces, torch 2.11 would start the real CUDA behind the stand-in.
    monkeypatch.setattr("torch._subclasses.fake_tensor.init_gpu_context", lambda device: None)
    V, model = data(20, 30, dtype=torch.float64), tfnmf.NMF(2)
    replayed = model.fit(V.cuda(), n_iter=12, compile=True).to("cpu")
    assert modes == ["reduce-overhead"]
    assert_near(replayed.reconstruct(), model.fit(V, n_iter=12).reconstruct(), 1e-9)
