"""The installed scikit-learn's tests of NMF, with our class and function in place of its own."""

import importlib
import inspect
from unittest.mock import patch

import pytest
from sklearn import decomposition

from tfnmf.sklearn import NMF, non_negative_factorization

_WORDING = "the wording of a message"
_REFUSAL = "a refusal that we need not make"
EXCUSED = {
    "test_convergence_warning": _WORDING,
    "test_nmf_custom_init_shape_error": _WORDING,
    "test_nmf_w_h_not_used_warning": _WORDING,
    "test_non_negative_factorization_checking": _WORDING,
    "test_parameter_checking": f"{_REFUSAL}: any solver takes any beta_loss; and {_WORDING}",
    "test_nmf_negative_beta_loss": f"{_REFUSAL}: zeros in X do no harm at any beta_loss",
    "test_nmf_custom_init_dtype_error": f"{_REFUSAL}: a start is converted to X's dtype",
    "test_nmf_n_components_auto": "the private name _n_components",
    "test_nmf_minibatchnmf_equivalence": "it asks for the same numbers as MiniBatchNMF's",
}
"""Tests that must fail, with the reason. tests/test_sklearn.py checks what they are about."""

_OURS = {"NMF": NMF, "non_negative_factorization": non_negative_factorization}
with patch.multiple(decomposition, **_OURS):
    suite = importlib.import_module("sklearn.decomposition.tests.test_nmf")

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def _concerns_us(test):
    """The others test scikit-learn's private functions, or MiniBatchNMF alone."""
    words = inspect.getsource(test).replace("MiniBatchNMF", "")
    return any(name in words for name in _OURS)


@pytest.fixture(autouse=True)
def _excuse(request):
    if getattr(request.node, "callspec", None) and (
        request.node.callspec.params.get("Estimator") is decomposition.MiniBatchNMF
    ):
        pytest.skip("tfnmf has no MiniBatchNMF")
    if reason := EXCUSED.get(request.node.originalname):
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))


globals().update(
    {name: x for name, x in vars(suite).items() if name.startswith("test_") and _concerns_us(x)}
)


def test_the_suite_runs_on_our_class():
    assert suite.NMF is NMF is not decomposition.NMF
    assert "test_nmf_regularization" in globals()
