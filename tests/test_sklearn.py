import librosa
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from sklearn import decomposition
from sklearn.datasets import load_digits
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import RidgeClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from scripts.benchmarks.transformer import objective
from tests.models.cases import data
from tfnmf import InputError
from tfnmf.sklearn import NMF, non_negative_factorization

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
X = data(40, 12).double().numpy()


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_passes_check_estimator():
    assert len(check_estimator(NMF(2, max_iter=50))) > 40


def test_has_the_originals_arguments_and_defaults():
    assert NMF().get_params() == decomposition.NMF().get_params() | {"device": "cpu"}
    assert NMF(max_iter=2).fit(X).n_components_ == 12


@pytest.mark.parametrize(
    ("solver", "loss"), [("cd", "frobenius"), ("mu", "kullback-leibler"), ("mu", 0), ("mu", 1.5)]
)
def test_fits_as_well_and_reports_the_same_error(solver, loss):
    theirs, ours = (kind(4, solver=solver, beta_loss=loss) for kind in (decomposition.NMF, NMF))
    W = ours.fit_transform(X)
    error = decomposition._nmf._beta_divergence(X, W, ours.components_, loss, square_root=True)
    assert ours.reconstruction_err_ == pytest.approx(error, rel=1e-6)
    assert error < 1.02 * theirs.fit(X).reconstruction_err_


def test_transform_solves_non_negative_least_squares():
    nmf, new = NMF(4, tol=0).fit(X), data(9, 12, seed=1).double().numpy()
    exact = np.array([scipy.optimize.nnls(nmf.components_.T, row)[0] for row in new])
    W = nmf.transform(scipy.sparse.csc_matrix(new))
    np.testing.assert_allclose(W, exact, atol=1e-6)
    assert (exact == 0).any()
    assert np.array_equal(W == 0, exact == 0)


@pytest.mark.parametrize(("solver", "moves"), [("cd", True), ("mu", False)])
def test_a_custom_start_keeps_its_zeros_as_the_original_does(solver, moves):
    W, H = np.ones((40, 2)), np.ones((2, 12))
    H[:, 0], H[0, 1:6] = 0, 2
    nmf = NMF(init="custom", solver=solver).fit(X, W=W, H=H)
    assert nmf.n_components_ == 2
    assert (nmf.components_[:, 0].max() > 0.01) == moves


@pytest.mark.parametrize("scale", [1, 1e3])
@pytest.mark.parametrize("l1_ratio", [0, 0.5, 1])
@pytest.mark.parametrize(("solver", "beta"), [("cd", 2), ("mu", 1), ("mu", 0.5)])
def test_penalties_end_where_the_originals_objective_is_flat(solver, beta, l1_ratio, scale):
    alphas = {"alpha_W": 0.01 * scale ** (beta - 1), "alpha_H": 0.002 * scale ** (beta - 1)}
    arguments = {"solver": solver, "beta_loss": beta, "l1_ratio": l1_ratio, **alphas}
    nmf, Y = NMF(2, tol=0, max_iter=200, **arguments), scale * (X + 0.01)
    W, H = nmf.fit_transform(Y), nmf.components_
    slope = (W @ H) ** (beta - 1) - Y * (W @ H) ** (beta - 2)
    for x, pull, weight in (
        (W, slope @ H.T, 12 * alphas["alpha_W"]),
        (H, W.T @ slope, 40 * alphas["alpha_H"]),
    ):
        push = weight * (l1_ratio + (1 - l1_ratio) * x)
        assert abs(x * (pull + push)).sum() < 0.03 * (x * push).sum()
    theirs = decomposition.NMF(2, **arguments)
    assert objective(nmf, Y, W) < 1.001 * objective(theirs, Y, theirs.fit_transform(Y))
    error = decomposition._nmf._beta_divergence(Y, W, H, beta, square_root=True)
    assert nmf.reconstruction_err_ == pytest.approx(error, rel=1e-5)


def test_transform_with_l1_has_the_originals_zeros():
    arguments = {"alpha_W": 0.02, "l1_ratio": 0.9, "update_H": False, "tol": 0, "H": X[:4]}
    ours = non_negative_factorization(X, **arguments)[0]
    theirs = decomposition.non_negative_factorization(X, max_iter=2000, **arguments)[0]
    np.testing.assert_allclose(ours, theirs, atol=1e-5)
    assert 0.1 < (theirs == 0).mean() < 0.9
    assert np.array_equal(ours == 0, theirs == 0)


@pytest.mark.parametrize("alpha_H", [0, "same"])
def test_a_huge_l1_leaves_zeros(alpha_H):
    nmf = NMF(3, alpha_W=1e3, alpha_H=alpha_H, l1_ratio=1)
    assert not nmf.fit_transform(X).any()
    assert not nmf.transform(X).any()
    assert not nmf.components_.any()


def test_components_have_unit_norm_only_without_a_penalty():
    plain, penalised = (NMF(3, alpha_H=x, shuffle=True).fit(X).components_ for x in (0, 0.01))
    np.testing.assert_allclose(np.linalg.norm(plain, axis=1), 1)
    np.testing.assert_allclose(np.linalg.norm(NMF(2).fit(0 * X).components_, axis=1), 1)
    assert abs(np.linalg.norm(penalised, axis=1) - 1).min() > 0.01


def test_a_start_that_is_wrong_or_unused_is_reported():
    W, H = np.ones((40, 2), np.float32), np.ones((2, 12))
    for start, message in (((W[1:], H), "shapes"), ((W, -H), "Negative"), ((0 * W, H), "zeros")):
        with pytest.raises(ValueError, match=message):
            non_negative_factorization(X, *start, init="custom")
    for update_H in (True, False):
        with pytest.warns(RuntimeWarning, match="ignored"):
            non_negative_factorization(X, W, H, 2, update_H=update_H, max_iter=1)
    with pytest.raises(InputError, match="H has 2 rows"):
        non_negative_factorization(X, None, H, 3, update_H=False)


def test_zeros_do_no_harm_at_a_beta_below_zero():
    assert np.isfinite(NMF(2, beta_loss=-0.6).fit_transform(X * (X.mean() < X))).all()


def test_in_a_pipeline_and_a_grid_search():
    images, digits = load_digits(return_X_y=True)
    grid = {"nmf__n_components": np.array([1, 12]), "nmf__beta_loss": np.array(["frobenius"])}
    search = GridSearchCV(make_pipeline(NMF(max_iter=20), RidgeClassifier()), grid, cv=2)
    search.fit(images[:400], digits[:400])
    assert search.best_params_["nmf__n_components"] == 12
    assert search.best_score_ > 0.7


def test_as_librosas_transformer():
    S = X.T.astype(np.float32)
    spectra, activations = librosa.decompose.decompose(S, transformer=NMF(4))
    assert (spectra.shape, activations.dtype) == ((12, 4), np.float32)
    assert np.linalg.norm(spectra @ activations - S) < 0.3 * np.linalg.norm(S)


def test_it_says_when_it_has_not_settled(capsys):
    with pytest.warns(ConvergenceWarning):
        nmf = NMF(4, max_iter=10, verbose=1).fit(X)
    assert f"Iteration 10: error {nmf.reconstruction_err_:.6g}" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"alpha_W": -0.1}, "alpha_W"),
        ({"alpha_H": "other"}, "alpha_H"),
        ({"shuffle": "yes"}, "shuffle"),
        ({"solver": "als"}, "cd, mu"),
        ({"beta_loss": "kl"}, "kullback-leibler"),
        ({"init": "custom"}, "both W and H"),
        ({"init": "nndsvd", "n_components": 13}, "at most 12"),
        ({"n_components": 0}, "n_components"),
        ({"max_iter": 0}, "max_iter"),
        ({"device": "gpu"}, "device='gpu'"),
    ],
)
def test_what_it_cannot_honour_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        NMF(**arguments).fit(X)


def test_a_huge_sparse_matrix_is_refused():
    with pytest.raises(InputError, match="made dense"):
        NMF(2).fit(scipy.sparse.csr_matrix((20_000, 20_000)))
