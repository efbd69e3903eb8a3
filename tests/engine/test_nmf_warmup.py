"""NMF's default start and stop, on spectrograms with enough bins to be pooled."""

import pytest
import torch
from sklearn.decomposition import NMF as PeerNMF

import tfnmf
from tests.models.cases import assert_near, assert_sound, data, divergence
from tests.recordings import INSTRUMENTS, melody
from tfnmf.engine import fitting, tiles
from tfnmf.engine.bands import Bands

BETAS = [0, 0.5, 1, 2]


@pytest.fixture(scope="module")
def music():
    """[257, 301], with its bins last in memory."""
    audio = torch.from_numpy(sum(melody(name, 2.4) for name in INSTRUMENTS))
    noise = torch.randn(len(audio), generator=torch.Generator().manual_seed(0))
    return tfnmf.STFT(512, 128, power=1.0)(audio + 0.01 * noise).double()


@pytest.mark.filterwarnings("ignore:Maximum number of iterations")
@pytest.mark.parametrize("beta", BETAS)
def test_a_few_steps_reach_the_cost_of_scikit_learns_default_call(music, beta):
    peer = PeerNMF(4, solver="cd" if beta == 2 else "mu", beta_loss=beta, random_state=0)
    L = torch.from_numpy(peer.fit_transform(music.numpy()) @ peer.components_)
    fit = tfnmf.NMF(4, beta=beta).fit(music)
    assert fit.n_iter <= 20
    assert (
        divergence(music, fit.reconstruct(), beta).sum() < 1.005 * divergence(music, L, beta).sum()
    )


@pytest.mark.parametrize("beta", [0, 1, 2])
def test_an_item_gets_its_own_fit_whatever_its_batch_and_tiles(music, beta, monkeypatch):
    model, lengths = tfnmf.NMF(4, beta=beta), [301, 257, 131, 50, 3]
    alone = [model.fit(music[:, :frames].contiguous(), restarts=2) for frames in lengths]
    for module in (tiles, fitting):
        monkeypatch.setattr(module, "tile_budget", lambda device: 50_000)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    batch = model.fit(music.expand(5, -1, -1), lengths=lengths, restarts=2)
    for item, own in enumerate(alone[:-1]):  # Three frames fit exactly, and then rounding decides.
        assert batch.n_iter[item] == own.n_iter
        assert_near(batch[item].reconstruct(), own.reconstruct(), 1e-6)
        assert_near(batch[item].history, own.history, 1e-6)
    assert_sound(batch)


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_scale_changes_nothing_else(music, scale):
    plain, scaled = (tfnmf.NMF(4).fit(music.float() * s) for s in (1, scale))
    assert plain.n_iter == scaled.n_iter
    assert_near(scaled.reconstruct() / scale, plain.reconstruct(), 2e-3)


@pytest.mark.parametrize("beta", [*BETAS, 1.5])
def test_silence_and_extremes(beta):
    V = data(6, 130, 70)
    V[0, :, 20:50], V[0, 60:], V[1], V[2], V[3] = 0, 0, 0, 0, 1
    V[2, 100, 5], V[4] = 1, 10 ** (V[4].clamp_max(1) * 30 - 20)
    fit = tfnmf.NMF(5, beta=beta).fit(V, lengths=[70] * 5 + [1])
    assert_sound(fit)
    L = fit.reconstruct()
    assert L[1].max() == 0
    assert max(L[0, :, 20:50].max(), L[0, 60:].max()) < 1e-3 * V[0].max()
    assert (fit.cost[2:4] < 1e-3 * V[0].numel()).all()
    assert L[2].argmax() == V[2].argmax()
    assert_near(L[5, :, 0], V[5, :, 0], 1e-2)


def test_an_explicit_tol_is_tested_every_ten_steps(music):
    model = tfnmf.NMF(8)
    auto, loose, tight = (model.fit(music, tol=tol) for tol in ("auto", 0.9, 1e-4))
    assert (auto.n_iter, loose.n_iter) == (3, 10)
    assert tight.n_iter > 10
    assert auto.history.shape == loose.history.shape == (2,)
    assert tight.cost < loose.cost < auto.cost


def test_a_fit_that_goes_on_keeps_a_history_of_every_ten_steps():
    generator = torch.Generator().manual_seed(0)
    W, H = (torch.rand(shape, generator=generator) ** 4 for shape in ((200, 4), (4, 90)))
    auto = tfnmf.NMF(4).fit(W @ H, n_iter=30)
    assert auto.n_iter == 30
    assert_near(auto.history, tfnmf.NMF(4).fit(W @ H, n_iter=30, tol=0).history, 1e-5)


@pytest.mark.parametrize("beta", [0.5, 1, 2])
def test_a_bands_cost_stands_for_its_bins(beta):
    bands = Bands.of(300, 16, beta)
    count = sum(count for count, _ in bands.runs)
    V, L = data(2, count, 16, dtype=torch.float64)
    wide_V, wide_L = (bands.widen(x[None], 1) for x in (V, L))
    assert wide_V.shape[1] == 300 > 2 * count
    assert_near(divergence(wide_V, wide_L, beta).sum(), divergence(V, L, beta).sum(), 1e-6)
    tiled = tiles.Tiles.of(wide_V, None, None, beta=beta, dtype=V.dtype)
    assert_near(tiled.pool_bins(bands, 1).values[0][0] * tiled.scale, V, 1e-6)


@pytest.mark.parametrize("beta", [1, 2])
@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize(("bins", "frames", "rank"), [(10, 15, 5), (40, 600, 5), (300, 200, 8)])
def test_the_default_start_finds_every_block(bins, frames, rank, ordered, beta):
    generator = torch.Generator().manual_seed(0)

    def owners(count):
        blocks = (torch.rand(6, count, generator=generator).argsort() % rank).sort()
        one_hot = torch.eye(rank)[
            blocks.values if ordered else blocks.values.gather(1, blocks.indices)
        ]
        return one_hot * (0.5 + torch.rand(6, count, 1, generator=generator))

    V = owners(bins) @ owners(frames).mT
    error = tfnmf.NMF(rank, beta=beta).fit(V).reconstruct() - V
    assert (error.norm(dim=(1, 2)) < 0.05 * V.norm(dim=(1, 2))).all()


def test_only_an_item_whose_neighbours_are_alike_is_pooled(music):
    scattered = music * (torch.rand(music.shape, generator=torch.Generator().manual_seed(0)) < 0.2)
    fit = tfnmf.NMF(4).fit(torch.stack([scattered, music, scattered]), n_iter=1)
    assert (fit.warmup > 0).tolist() == [False, True, False]
