"""FastMNMF against its equations, planted sources, and what the other models promise."""

import itertools

import numpy as np
import pytest
import torch

import tfnmf
from tests.models.cases import assert_near, assert_sound
from tests.rooms import RATE, heard, in_room, steps, talkers, worst_sdr
from tfnmf import FastMNMF, InputError
from tfnmf.engine import fitting, tiles
from tfnmf.evaluation.measures import best_order
from tfnmf.models.fastmnmf import channels
from tfnmf.ops.hermitian import inverse_and_log_det

STFT = tfnmf.STFT(256, 128, sample_rate=RATE)


def noise(*shape, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(shape, dtype=torch.complex128, generator=generator)


def any_factors(sources, count, bins, frames, rank=2):
    return {
        "templates": noise(bins, sources, rank, seed=1).abs(),
        "activations": noise(sources, rank, frames, seed=2).abs(),
        "weights": noise(bins, sources, count, seed=3).abs(),
        "mixing": torch.view_as_real(noise(bins, count, count, seed=4)),
    }


def unpacked(factors):
    W, H, g = (factors[name].numpy() for name in ("templates", "activations", "weights"))
    return W, H, g, np.linalg.inv(torch.view_as_complex(factors["mixing"]).numpy())


def literal_model(W, H, g):
    return np.einsum("fnm,fnr,nrt->mft", g, W, H)


def literal_cost(x, W, H, g, Q):
    V, L = abs(np.einsum("fmc,cft->mft", Q, x)) ** 2, literal_model(W, H, g)
    return (V / L + np.log(L)).sum() - x.shape[-1] * np.log(abs(np.linalg.det(Q)) ** 2).sum()


def literal_step(x, W, H, g, Q, gamma, learned):
    V = abs(np.einsum("fmc,cft->mft", Q, x)) ** 2

    def growth(pattern, L, negative, positive):
        top, bottom = np.einsum(pattern, *negative, V / L**2), np.einsum(pattern, *positive, 1 / L)
        return (top / bottom) ** gamma

    if "activations" in learned:
        H = H * growth("fnm,fnr,mft->nrt", literal_model(W, H, g), (g, W), (g, W))
    L, before = literal_model(W, H, g), W
    if "templates" in learned:
        W = W * growth("fnm,nrt,mft->fnr", L, (g, H), (g, H))
    if "weights" in learned:
        g = g * growth("fnr,nrt,mft->fnm", L, (before**2 / W, H), (W, H))
    if "mixing" in learned:
        Q, L = Q.copy(), literal_model(W, H, g)
        for f, m in np.ndindex(Q.shape[:2]):
            U = (x[:, f] / L[m, f]) @ x[:, f].conj().T / x.shape[-1]
            q = np.linalg.inv(Q[f] @ U)[:, m]
            Q[f, m] = q.conj() / np.sqrt((q.conj() @ U @ q).real)
    return W, H, g, Q


def covariances(W, H, g, Q):
    """Of each source in each bin and frame. Rescaling the factors leaves them as they are."""
    A = np.linalg.inv(Q)
    return torch.from_numpy(np.einsum("fcm,fnm,fdm,fnr,nrt->nftcd", A, g, A.conj(), W, H))


@pytest.mark.parametrize(("sources", "count"), [(3, 2), (2, 4)])
@pytest.mark.parametrize(("updates", "gamma"), [("plain", 0.5), ("fast", 1)])
@pytest.mark.parametrize("learned", [*zip(FastMNMF.axes), tuple(FastMNMF.axes)], ids="+".join)
def test_each_update_is_its_equation(sources, count, updates, gamma, learned, monkeypatch):
    monkeypatch.setattr(channels, "_LOAD", 1e-14)
    monkeypatch.setattr(channels, "_QUIET", 1e-14)
    x, first = 3 * noise(count, 5, 21), any_factors(sources, count, 5, 21)
    fixed = {name: value for name, value in first.items() if name not in learned}
    fit = FastMNMF(sources, 2).fit(x, n_iter=1, init=first, fixed=fixed, updates=updates)
    expected = literal_step(x.numpy(), *unpacked(first), gamma, learned)
    found, wanted = covariances(*unpacked(fit.factors)), covariances(*expected)
    assert_near(torch.view_as_real(found), torch.view_as_real(wanted), 1e-7)
    assert all(torch.equal(fit.factors[name], value) for name, value in fixed.items())
    fall = literal_cost(x.numpy(), *unpacked(first)) - literal_cost(x.numpy(), *expected)
    assert fall > 0
    assert float(-fit.history.diff()) == pytest.approx(fall)


def test_images_and_components_are_those_of_the_covariances():
    x, factors = noise(3, 5, 9), any_factors(2, 3, 5, 9)
    fit = FastMNMF(2, 2).fit(x, n_iter=0, init=factors)
    R = covariances(*unpacked(factors))
    wiener = R @ torch.linalg.solve(R.sum(0), x.permute(1, 2, 0))[..., None]
    expected = torch.view_as_real(wiener[..., 0].permute(0, 3, 1, 2))
    assert_near(torch.view_as_real(fit.images(x)), expected, 1e-9)
    assert_near(
        torch.view_as_real(fit.images(x[..., 2:5], slice(2, 5))), expected[..., 2:5, :], 1e-9
    )
    powers = R.diagonal(dim1=-2, dim2=-1).real.mean(-1)
    assert_near(fit.components(), powers, 1e-9)
    assert_near(fit.energies(), powers.sum((1, 2)), 1e-9)


def test_elimination_inverts_as_lapack_does():
    root = noise(2, 7, 5, 9)
    found, log_det = inverse_and_log_det(root @ root.mH)
    torch.testing.assert_close(found, (root @ root.mH).inverse())
    torch.testing.assert_close(log_det, (root @ root.mH).logdet().real)


def fitted(images, **options):
    x = STFT.complex(images.sum(0))
    fit = FastMNMF(len(images)).fit(x, **{"n_iter": 20, "stft": STFT} | options)
    true, found = (torch.view_as_real(y) for y in (STFT.complex(images), fit.images(x)))
    return fit, true, found


@pytest.mark.parametrize(
    ("sources", "count", "margin"), [(2, 2, 3), (3, 3, 3), (3, 2, -2), (2, 4, 3), (3, 8, 3)]
)
def test_planted_sources_and_their_delays_are_recovered(sources, count, margin):
    """Beside the best mask, which only as many channels as sources can beat."""
    fit, true, found = fitted(in_room(sources, count, echo=0.1, seconds=2))
    assert_sound(fit)
    powers = true.square().sum(-1, True) + 1e-20
    assert worst_sdr(true, found) > worst_sdr(true, true.sum(0) * powers / powers.sum(0)) + margin
    delays = fit.places().delays[best_order(true.flatten(1), found.flatten(1))]
    assert (delays * RATE - steps(sources)[:, None] * torch.arange(count)).abs().max() < 0.2


def test_levels_and_opposite_polarity_are_recovered():
    gains = torch.tensor([[1, 0.5, 0], [0.4, -1, 0.3]])
    fit, true, found = fitted(heard(talkers(2), gains))
    assert worst_sdr(true, found) > 20
    shares, delays = (x[best_order(true.flatten(1), found.flatten(1))] for x in fit.places())
    assert_near(shares, gains.square() / gains.square().sum(1, True), 0.02)
    assert delays[:, :2].abs().max() * RATE < 0.05


def test_the_directions_make_a_better_start_than_chance():
    images = in_room(3, 3)
    assert worst_sdr(*fitted(images)[1:]) > worst_sdr(*fitted(images, start="random")[1:]) + 5


def _hard_spectra():
    one, other = STFT.complex(talkers(2, 0.5))
    gaps = STFT.complex(in_room(seconds=0.5).sum(0) * (torch.arange(4000) % 2000 < 900))
    return {
        "ordinary": torch.stack([one + other, one - 0.5j * other]),
        "identical": torch.stack([one, one, one]),
        "opposite": torch.stack([one, -one]),
        "a silent channel": torch.stack([0 * one, one + other, one - other]),
        "gaps": gaps * (torch.arange(129) < 60)[:, None],
        "silence": 0 * gaps,
        "one frame": torch.stack([one, other, one + other, one])[..., 9:10],
        "one bin": torch.stack([one, other])[:, 9:10],
    }


@pytest.mark.parametrize("name", _hard_spectra())
def test_no_step_raises_the_cost_even_of_hard_input(name, monkeypatch):
    x, costs, step = _hard_spectra()[name], [], FastMNMF.step

    def watched(model, factors, data, rule):
        after = step(model, factors, data, rule)
        costs.append([float(model.divergence(f, data)) for f in (factors, after)])
        return after

    monkeypatch.setattr(FastMNMF, "step", watched)
    fit = FastMNMF(2, 3).fit(x, n_iter=12, tol=0)
    rounding = 1e-5 * x.numel()  # The cost is a sum over bins in float32, and may reach 0.
    assert all(0 <= after <= before + rounding for before, after in costs)
    assert costs[-1][1] < costs[0][0] or not x.any()
    assert_sound(fit)
    assert (fit.images(x).sum(0) - x).abs().max() <= 1e-5 * x.abs().max()
    assert fit.images(x).abs().max() <= 10 * x.abs().max()


@pytest.fixture(scope="module")
def clips():
    images = (in_room(seconds=0.7, seed=seed) for seed in range(3))
    return torch.stack([STFT.complex(x.sum(0).double()) for x in images])


@pytest.mark.parametrize(("budget", "lanes"), [(2**19, 1), (2**12, 1), (2**19, 2)])
def test_an_item_is_the_same_alone_padded_or_in_tiles(clips, budget, lanes, monkeypatch):
    model, lengths, options = FastMNMF(2, 3), [44, 30, 37], {"n_iter": 60, "tol": 4e-3}
    alone = [model.fit(x[..., :n], **options) for x, n in zip(clips, lengths, strict=True)]
    assert len({int(fit.n_iter) for fit in alone}) > 1
    monkeypatch.setattr(tiles, "tile_budget", lambda device: budget)
    if lanes > 1:
        monkeypatch.setattr(tiles, "_plan", lambda *_: (lanes, 16))
    padded = clips.clone()
    padded[1, ..., 30:] = torch.nan
    together = model.fit(padded, lengths=lengths, **options)
    for index, fit in enumerate(alone):
        assert together[index].n_iter == fit.n_iter
        assert_near(together[index].components(), fit.components(), 1e-5)
        assert_near(together[index].history, fit.history, 1e-6)


def test_level_changes_nothing_but_the_activations(clips):
    x = clips[0].cfloat()
    usual, quiet, loud = (FastMNMF(2, 3).fit(x * k, n_iter=10) for k in (1, 2**-30, 2**30))
    for fit, gain in ((quiet, 2.0**60), (loud, 2.0**-60)):
        assert_near(fit.components() * gain, usual.components(), 1e-4)
        assert_near(fit.cost, usual.cost, 1e-6)


def test_restarts_run_as_one_batch_and_the_best_is_kept(clips, monkeypatch):
    groups, fit_group = [], fitting._fit_group
    monkeypatch.setattr(
        fitting, "_fit_group", lambda *given: groups.append(fit_group(*given)) or groups[-1]
    )
    fit = FastMNMF(2, 3).fit(clips[0], n_iter=10, restarts=3)
    ((runs, _),) = groups
    assert all(a != b for a, b in itertools.combinations(runs.cost, 2))
    assert fit.cost == runs.cost.min()


def test_stored_factors_give_the_same_images_and_go_on_from_their_cost(clips, tmp_path):
    x = clips[0].cfloat()
    fit = FastMNMF(2, 3).fit(x, n_iter=10, stft=STFT)
    fit.save(tmp_path / "fit.safetensors")
    stored = tfnmf.load(tmp_path / "fit.safetensors")
    assert stored.model == FastMNMF(2, 3, channels=2)
    assert torch.equal(stored.images(x), fit.images(x))
    resumed = stored.model.fit(x, n_iter=10, init=stored.factors)
    assert_near(resumed.history[0], fit.cost, 1e-4)
    assert resumed.cost < fit.cost


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (noise(2, 5, 9).abs(), {}, "complex spectra"),
        (noise(1, 5, 9), {}, "mono"),
        (noise(9, 5, 9), {}, "9 channels"),
        (noise(2, 5, 9) * torch.nan, {}, "NaN"),
        (noise(2, 5, 9), {"mask": torch.ones(5, 9, dtype=torch.bool)}, "mask"),
        (noise(2, 5, 9), {"stft": tfnmf.STFT(8, 2, power=1)}, "power=2"),
        (noise(2, 5, 9), {"init": {"mixing": torch.ones(5, 2, 2, 2)}}, "singular"),
    ],
)
def test_refusals(x, options, message):
    with pytest.raises(InputError, match=message):
        FastMNMF().fit(x, **options)


def test_a_layer_refuses_it_with_the_way_out():
    spectra = torch.ones(1, 2, 9, 20, dtype=torch.cfloat)
    with pytest.raises(InputError, match="only through its own `fit`"):
        tfnmf.nn.Factorize(FastMNMF(), n_iter=1)(spectra)
