"""The notice of rows that drift in file order."""

import numpy as np
import pytest
from scipy.special import expit

from slabagg import SlabClassifier, SlabRegressor
from slabagg.fitting.order import DRIFTING, _p_value


def fitted(loss, X, scores, random, order=slice(None)):
    if loss == "squared":
        y = scores + random.normal(size=len(X))
    else:
        y = np.digitize(scores + random.logistic(size=len(X)), [0] if loss == "logistic" else [-1, 1])
    order = np.argsort(y) if isinstance(order, str) else order
    return (SlabRegressor() if loss == "squared" else SlabClassifier()).fit(X[order], y[order])


def drifts(model):
    return DRIFTING in model.summary_["diagnostics"]["notices"]


@pytest.mark.parametrize("loss", ["logistic", "squared", "softmax"])
@pytest.mark.parametrize("what", ["level", "slope"])
def test_a_drift_brings_a_notice_and_changes_no_model(loss, what):
    X = np.random.default_rng(0).normal(size=(4000, 3))
    scores = X[:, 0] + np.linspace(-1, 1, 4000) * (1 if what == "level" else X[:, 1])
    in_order = fitted(loss, X, scores, np.random.default_rng(2))
    shuffled = fitted(loss, X, scores, np.random.default_rng(2), np.random.default_rng(1).permutation(4000))
    assert drifts(in_order) and not drifts(shuffled)
    np.testing.assert_allclose(in_order.coef_, shuffled.coef_, atol=1e-9)


@pytest.mark.parametrize("loss", ["logistic", "squared", "softmax"])
def test_rows_that_are_sorted_by_their_label_or_by_a_feature_do_not_drift(loss):
    random = np.random.default_rng(3)
    X = np.sort(random.normal(size=(4000, 1)), axis=0)
    assert not drifts(fitted(loss, X, X[:, 0], random, "label"))
    assert not drifts(fitted(loss, X, X[:, 0] / 2, random))


@pytest.mark.parametrize("pulls", ["normal", "heavy", "rare", "uneven"])
def test_the_p_value_is_not_too_small_when_the_order_means_nothing(pulls):
    random = np.random.default_rng(4)
    draw = {
        "normal": lambda: random.normal(size=(300, 5)),
        "heavy": lambda: random.standard_cauchy((300, 2)),
        "rare": lambda: (random.random((300, 1)) < 0.02) - 0.02,
        "uneven": lambda: random.normal(size=(300, 2)) * expit(np.linspace(-20, 3, 300))[:, None],
    }[pulls]
    p_values = np.array([_p_value(draw()) for _ in range(500)])
    assert np.mean(p_values < 0.01) < 0.025 and p_values.min() > 1e-5
    assert np.mean(p_values < 0.5) > 0.25
