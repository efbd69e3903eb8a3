"""tfnmf's NMF as a scikit-learn transformer."""

import math
import warnings
from typing import Any, Self

import numpy as np
import torch
from scipy.sparse import issparse

from tfnmf import models
from tfnmf.engine import Fit, Model, Progress
from tfnmf.engine.inputs import as_tensor
from tfnmf.engine.settings import one_of, real_number, whole_number
from tfnmf.errors import InputError
from tfnmf.models.nmf.elastic import ElasticNMF

try:
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils import check_array, check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "tfnmf.sklearn needs scikit-learn 1.6 or later: pip install 'tfnmf[sklearn]'"
    ) from error

__all__ = ["NMF", "non_negative_factorization"]

MAX_SPARSE_ENTRIES = 2**27
"""The most entries, zeros included, of a sparse matrix: it is made dense."""

_BETAS = {"frobenius": 2.0, "kullback-leibler": 1.0, "itakura-saito": 0.0}
_INITS = (None, "random", "nndsvd", "nndsvda", "nndsvdar", "custom")
_ORIGINAL = "use sklearn.decomposition.NMF for that"
# The original's tol is relative to its start. Times this, it ends near the original's error.
_TOL_SCALE = 100
_NEGLIGIBLE = 1e-12  # of X's peak; the engine stops at a floor below this, and not at zero
_SMALL = 2**12  # entries, up to which float64 costs no time


class NMF(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """X [samples, features] ≈ W·H, with the arguments of `sklearn.decomposition.NMF`.

    `fit_transform` returns W, and H is `components_`, whose rows have unit norm if there is no
    penalty. The other attributes are `n_components_`, `n_iter_` and `reconstruction_err_`, which
    is √(2·divergence).

    These arguments differ from the original's:
        solver: either one takes any `beta_loss`, and gets tfnmf's steps for it.
        init: the three forms of NNDSVD are one, which fills its zeros with faint noise.
        tol: the fit stops once ten iterations lower the objective by less than 100·tol of it.
        shuffle: has no effect.
        device: where torch does the work. The results are NumPy arrays.
    """

    def __init__(
        self,
        n_components: int | str | None = "auto",
        *,
        init: str | None = None,
        solver: str = "cd",
        beta_loss: str | float = "frobenius",
        tol: float = 1e-4,
        max_iter: int = 200,
        random_state: Any = None,
        alpha_W: float = 0.0,
        alpha_H: float | str = "same",
        l1_ratio: float = 0.0,
        verbose: int = 0,
        shuffle: bool = False,
        device: str | torch.device = "cpu",
    ) -> None:
        self.n_components = n_components
        self.init = init
        self.solver = solver
        self.beta_loss = beta_loss
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state
        self.alpha_W = alpha_W
        self.alpha_H = alpha_H
        self.l1_ratio = l1_ratio
        self.verbose = verbose
        self.shuffle = shuffle
        self.device = device

    def fit(self, X: Any, y: Any = None, **params: Any) -> Self:
        """Learn `components_`. `params` are W and H, for `init="custom"`."""
        self.fit_transform(X, **params)
        return self

    def fit_transform(self, X: Any, y: Any = None, W: Any = None, H: Any = None) -> np.ndarray:
        """Learn `components_`, and return W [samples, components]."""
        self._check_arguments()
        X = self._checked(X, reset=True)
        rank, given = X.shape[1], {}
        if self.init == "custom":
            if W is None or H is None:
                raise InputError('init="custom" needs both W and H')
            given = {"activations": self._start("W", W).T, "templates": self._start("H", H).T}
            rank = len(H) if self.n_components == "auto" else rank
        elif W is not None or H is not None:
            message = 'W and H are ignored: they are a start only with init="custom"'
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        if self.n_components not in ("auto", None):
            rank = whole_number("n_components", self.n_components, 1)
        wanted = (len(X), rank), (rank, X.shape[1])
        if given and (got := (np.shape(W), np.shape(H))) != wanted:
            raise InputError(f"W and H must have the shapes {wanted}, got {got}")

        too_many = rank > min(X.shape)
        if too_many and str(self.init).startswith("nndsvd"):
            raise InputError(f"init={self.init!r} gives at most {min(X.shape)} components here")
        random = self.init in ("random", "custom") or too_many
        # As in the original, only a random start differs from run to run.
        state = 0 if self.random_state is None and not random else self.random_state
        seed = int(check_random_state(state).randint(2**31 - 1))
        start = "random" if random else "nndsvd" if self.init else "auto"
        fit = self._solve(X, rank, init=given, seed=seed, start=start)
        W, self.components_ = self._arrays(fit, X)
        self.n_components_, self.n_iter_ = rank, int(fit.n_iter)
        self.reconstruction_err_ = math.sqrt(2 * max(float(fit.cost), 0))
        return W

    def transform(self, X: Any) -> np.ndarray:
        """W [samples, components] for the learned `components_`."""
        check_is_fitted(self)
        return self._fit_activations(X, self.components_)[0]

    def _fit_activations(self, X: Any, H: np.ndarray) -> tuple[np.ndarray, int]:
        """W, and the iterations that it took."""
        self._check_arguments()
        X = self._checked(X, reset=False)
        fit = self._solve(X, len(H), fixed={"templates": H.T})
        return self._arrays(fit, X)[0], int(fit.n_iter)

    def inverse_transform(self, X: Any) -> np.ndarray:
        """W·H, for X = W [samples, components]."""
        check_is_fitted(self)
        return X @ self.components_

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _check_arguments(self) -> None:
        for name, choices in (("init", _INITS), ("solver", ("cd", "mu"))):
            value = getattr(self, name)  # A grid that is an array holds NumPy's strings.
            one_of(name, value and str(value), choices)
        real_number("l1_ratio", self.l1_ratio, 0, 1)
        one_of("shuffle", self.shuffle, (True, False))

    def _model(self, X: np.ndarray, rank: int, learns_H: bool) -> Model:
        """The original weighs W's penalty by the features, and H's by the samples."""
        alpha_W = real_number("alpha_W", self.alpha_W, 0)
        alpha_H = alpha_W if self.alpha_H == "same" else real_number("alpha_H", self.alpha_H, 0)
        on_W, on_H = (
            (alpha * self.l1_ratio, alpha * (1 - self.l1_ratio))
            for alpha in (alpha_W * X.shape[1], alpha_H * len(X) * learns_H)
        )
        if not any(on_W + on_H):
            return models.NMF(rank, beta=self._beta())
        return ElasticNMF(rank, beta=self._beta(), on_activations=on_W, on_templates=on_H)

    def _beta(self) -> float:
        if not isinstance(self.beta_loss, str):
            return real_number("beta_loss", self.beta_loss, -10, 10)
        one_of("beta_loss", str(self.beta_loss), _BETAS)
        return _BETAS[self.beta_loss]

    def _checked(self, X: Any, reset: bool) -> np.ndarray:
        if issparse(X) and math.prod(X.shape) > MAX_SPARSE_ENTRIES:
            raise InputError(
                f"a sparse matrix is made dense, and {X.shape} is above the limit of "
                f"{MAX_SPARSE_ENTRIES} entries; {_ORIGINAL}"
            )
        kinds = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}
        X = validate_data(self, X, reset=reset, ensure_non_negative=True, **kinds)
        return X.toarray() if issparse(X) else X

    def _start(self, name: str, factor: Any) -> np.ndarray:
        factor = check_array(factor, dtype=np.float64, ensure_non_negative=True, input_name=name)
        if not factor.any():
            raise InputError(f"{name} is all zeros")
        # Coordinate descent can leave a zero, where tfnmf's steps keep it.
        return factor.clip(min=1e-6 * factor.mean()) if self.solver == "cd" else factor

    def _solve(self, X: np.ndarray, rank: int, **options: Any) -> Fit:
        """Samples are frames, so that V = Xᵀ."""
        max_iter = whole_number("max_iter", self.max_iter, 1)
        tol = _TOL_SCALE * real_number("tol", self.tol, 0)
        try:
            V = as_tensor("X", X).to(self.device).T
        except (RuntimeError, AssertionError, TypeError) as error:
            raise InputError(f"device={self.device!r} cannot be used: {error}") from error
        model = self._model(X, rank, learns_H="fixed" not in options)
        if isinstance(model, ElasticNMF) and self.solver == "mu" and options.get("init"):
            options["updates"] = "plain"  # From a known start, the original's own steps.
        fit = model.fit(
            V.double() if X.size <= _SMALL else V,
            n_iter=max_iter,
            tol=tol,
            progress=_print if self.verbose else None,
            **options,
        )
        if tol and fit.n_iter == max_iter:
            message = f"Maximum number of iterations {max_iter} reached before the error settled."
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return fit

    def _arrays(self, fit: Fit, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """W and H, with zeros for the entries that add nothing to their product."""
        W, H = (
            np.ascontiguousarray(fit.factors[name].cpu().numpy().T, dtype=X.dtype)
            for name in ("activations", "templates")
        )
        if fit.model.beta >= 1:  # Below that, the faintest entries of X count as well.
            least = _NEGLIGIBLE * X.max()
            W[W * H.max(1) <= least] = 0
            peaks = W.max(0)[:, None]
            unused = (peaks == 0) & isinstance(fit.model, models.NMF)  # It keeps its unit norm.
            H[(H * peaks <= least) & ~unused] = 0
        return W, H


def non_negative_factorization(
    X: Any,
    W: Any = None,
    H: Any = None,
    n_components: int | str | None = "auto",
    *,
    update_H: bool = True,
    **arguments: Any,
) -> tuple[np.ndarray, np.ndarray, int]:
    """W, H and the iterations run, as from scikit-learn's function of this name.

    update_H: if false, H stays as it is given, and only W is fitted.
    arguments: those of `NMF`.
    """
    nmf = NMF(n_components, **arguments)
    if update_H:
        return nmf.fit_transform(X, W=W, H=H), nmf.components_, nmf.n_iter_
    if H is None:
        raise InputError("update_H=False needs H")
    if W is not None:
        warnings.warn("W is ignored with update_H=False", RuntimeWarning, stacklevel=2)
    H = check_array(H, dtype=[np.float64, np.float32], ensure_non_negative=True, input_name="H")
    if n_components not in ("auto", None, len(H)):
        raise InputError(f"n_components is {n_components}, but H has {len(H)} rows")
    W, n_iter = nmf._fit_activations(X, H)
    return W, H, n_iter


def _print(progress: Progress) -> None:
    print(f"Iteration {progress.iteration}: error {math.sqrt(2 * max(progress.objective, 0)):.6g}")
