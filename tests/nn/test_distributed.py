import os
import socket
import sys
from datetime import timedelta

import torch
from torch import distributed, nn

import tfnmf
from tests.nn.test_factorize import data
from tfnmf.nn import BetaDivergence, Factorize

BATCHES = data(2, 4, 9, 12)


def network(seed):
    def layer(**settings):
        templates = data(9, 3, seed=seed)
        return Factorize(
            tfnmf.NMF(3), 12, dictionary=templates, output="reconstruction", **settings
        )

    return nn.Sequential(layer(), layer(trainable=True, grad_steps=4))


def train(model, batches):
    optimizer = torch.optim.SGD(model.parameters(), 1.0)
    for V in batches:
        optimizer.zero_grad()
        BetaDivergence()(model(V), V).backward()
        optimizer.step()


def replica(rank, folder):
    loopback = next(name for _, name in socket.if_nameindex() if name in ("lo", "lo0"))
    os.environ["GLOO_SOCKET_IFNAME"] = loopback
    distributed.init_process_group(
        "gloo", (folder / "store").as_uri(), timedelta(minutes=3), world_size=2, rank=rank
    )
    model = network(seed=rank)  # Rank 0's dictionaries, frozen or not, must reach rank 1.
    train(nn.parallel.DistributedDataParallel(model), BATCHES[:, rank::2])
    torch.save(model.state_dict(), folder / f"{rank}.pt")
    distributed.destroy_process_group()
    assert "torchaudio" not in sys.modules  # Only a fresh process can show that none is needed.


def test_two_processes_train_like_one(tmp_path):
    torch.multiprocessing.spawn(replica, (tmp_path,), nprocs=2)
    alone = network(seed=0)
    train(alone, BATCHES)
    assert not torch.allclose(alone[1].templates, alone[0].templates, atol=1e-3)
    for rank in range(2):
        torch.testing.assert_close(torch.load(tmp_path / f"{rank}.pt"), alone.state_dict())
