"""Batch fits under the squared loss."""

import numpy as np
import pytest
from regression_support import issued, linear_data, with_ones
from sklearn.datasets import load_diabetes
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import KFold
from sklearn.utils.estimator_checks import check_estimator

from slabagg import SlabRegressor
from slabagg.design.batch import Batch, Design
from slabagg.design.frame import Frame
from slabagg.design.rows import ArrayRows
from slabagg.errors import InputError
from slabagg.experts.ridge.mixture import RidgeRungs
from slabagg.fitting.conversions.replay import Replay, shuffled
from slabagg.fitting.fit import _learn, fit_model
from slabagg.fitting.solver.units import FeatureGroups
from slabagg.fitting.training import Training
from slabagg.models.model import Model
from slabagg.places import Place
from slabagg.settings import Settings
from slabagg.tables.loading import from_arrays

X, Y = linear_data(30, [0.5, 0.0, -0.3])
TEST = np.array([[0.3, -1.0, 0.5], [9.0, 2.0, -7.0], [0.0, 0.0, 0.0]])


def fit_regression(rows, settings):
    return _learn(rows, Training(rows, FeatureGroups.of_numbers(rows.n_features)), settings)


def predict(predictor, X):
    return predictor.predict(Design.of_dense(X))


def fit(X, y, **options):
    return fit_regression(ArrayRows(X, y), Settings(loss="squared", **options))


class Streamed(ArrayRows):
    """Rows in small chunks that refuse to be gathered."""

    def part(self, index):
        return (Batch.of(start, self.X[start : start + 7], self.y[start : start + 7]) for start in range(0, 30, 7))

    def gather(self):
        raise AssertionError("the rows were gathered")


@pytest.mark.parametrize("average", ["last", "all"])
@pytest.mark.parametrize("algorithm", ["aggregate", "clipped"])
@pytest.mark.parametrize("options", [{"prior": "paper"}, {"prior": "inductive", "radius": 2}], ids=str)
def test_the_rank_one_shortcut_equals_running_the_rounds_again(options, algorithm, average):
    def widened(rows):
        return np.c_[rows, rows[:, 0] + rows[:, 1], np.ones(len(rows))]

    # The last two rows leave the span of the training rows.
    test = np.vstack([widened(TEST), [1, 1, 1, 0, 1], [1, 1, 1, 2, 3]])
    y = np.where(np.arange(30) == 4, np.nan, Y)
    found = fit(widened(X), y, bound=1, algorithm=algorithm, average=average, **options)
    labelled = shuffled(np.delete(widened(X), 4, axis=0), np.delete(y, 4), 0)
    replay = Replay(np.vstack([labelled[0], widened(X)[4]]), np.r_[labelled[1], np.nan], found.settings)
    np.testing.assert_allclose(predict(found.predictor, test), predict(replay, test), atol=1e-9)


@pytest.mark.parametrize("algorithm", ["aggregate", "clipped"])
def test_the_adaptive_average_is_the_online_mixture_with_the_test_point_in_the_papers_prior(algorithm, monkeypatch):
    found = fit(X, Y, bound=1, average="all", algorithm=algorithm)
    predictions = predict(found.predictor, TEST)
    rungs = RidgeRungs.of(Frame.of(ArrayRows(X, Y), intercept=True))
    monkeypatch.setattr(RidgeRungs, "of", lambda frame: rungs)  # the ladder is standardized on the training rows
    np.testing.assert_allclose(predictions, predict(Replay(*shuffled(X, Y, 0), found.settings), TEST), atol=1e-9)


def test_the_excess_risk_bound_holds_where_least_squares_fails():
    """x is mostly tiny and now and then 1, so least squares extrapolates wildly from samples that miss the 1."""
    random, points, masses, T = np.random.default_rng(0), np.array([[1e-4], [1.0]]), np.array([0.95, 0.05]), 15
    ours, plain = [], []
    for _ in range(40):
        sample, y = points[random.choice(2, T, p=masses)], random.choice([-1.0, 1.0], T)
        predictor = fit(sample, y, prior="paper", average="all", bound=1, intercept=False).predictor
        ours.append(masses @ predict(predictor, points) ** 2)  # the best θ is 0
        plain.append(masses @ (points @ np.linalg.lstsq(sample, y)[0]) ** 2)
    assert np.mean(ours) <= (1 + np.log(T + 2)) / (T + 1) < np.mean(plain)


@pytest.mark.parametrize("options", [{}, {"prior": "paper"}, {"prior": "inductive", "radius": 2}], ids=str)
def test_the_last_round_streams(options):
    streamed = fit_regression(Streamed(X, Y), Settings(loss="squared", **options))
    np.testing.assert_allclose(predict(streamed.predictor, TEST), predict(fit(X, Y, **options).predictor, TEST))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"average": "all"},
        {"prior": "paper", "algorithm": "clipped"},
        {"sparsity": 2, "particles": 16},
        {"sparsity": 2, "particles": 16, "prior": "paper"},
        {"sparsity": "screening", "prior": "paper"},
        {"sparsity": "screening", "prior": "paper", "average": "all"},
    ],
    ids=str,
)
def test_a_model_ignores_row_order_and_survives_its_folder(options, tmp_path):
    model = fit_model(from_arrays(X, Y, regression=True), Settings(loss="squared", **options))
    predictions = model.predict(TEST)
    np.testing.assert_allclose(predict(fit(X[::-1], Y[::-1], **options).predictor, TEST), predictions, atol=1e-9)
    model.write(Place.of(str(tmp_path)))
    np.testing.assert_allclose(Model.read(Place.of(str(tmp_path))).predict(TEST), predictions, atol=1e-12)
    assert ("importance" in model.details["coefficients"].column_names) == ("sparsity" in options)


def test_a_sparse_fit_under_the_papers_prior_is_the_last_round():
    found = fit(X, Y, sparsity="screening", prior="paper", bound=1)
    rows, y = shuffled(X, Y, 0)
    expected = issued(np.vstack([rows, TEST[0]]), np.r_[y, np.nan], sparsity="screening", prior="paper", bound=1)[-1]
    assert predict(found.predictor, TEST[:1])[0] == pytest.approx(expected, abs=0.01)  # the priors differ by one row


@pytest.mark.parametrize("options", [{}, {"sparsity": 3, "particles": 16}], ids=str)
def test_coefficients_and_their_errors_are_those_of_least_squares_when_the_signal_is_clear(options):
    random = np.random.default_rng(0)
    features = random.normal(size=(40, 3)) * [1, 100, 0.01] + [5, -300, 0]
    y = 1e4 + features @ [2, 0.02, -200] + 0.1 * random.normal(size=40)
    theta, residual = np.linalg.lstsq(with_ones(features), y)[:2]
    sd = np.sqrt(residual / 36 * np.diag(np.linalg.inv(with_ones(features).T @ with_ones(features))))
    coefficients = fit(features, y, **options).coefficients
    assert np.all(np.abs(coefficients.estimate - theta) < 0.1 * sd)
    np.testing.assert_allclose(coefficients.sd, sd, rtol=0.1)


def test_the_default_extrapolates_and_a_bound_clips():
    assert predict(fit(X, Y).predictor, TEST)[1] > 4
    assert predict(fit(X, Y, bound=1).predictor, TEST)[1] == 1
    assert predict(fit(X, Y, algorithm="clipped").predictor, TEST)[1] == pytest.approx(Y.max())


def test_the_default_keeps_up_with_cross_validated_ridge():
    features, y = load_diabetes(return_X_y=True)
    ours = theirs = 0.0
    for train, test in KFold(5, shuffle=True, random_state=0).split(y):
        ours += np.sum((predict(fit(features[train], y[train]).predictor, features[test]) - y[test]) ** 2)
        peer = RidgeCV(np.logspace(-6, 6, 25)).fit(features[train], y[train])
        theirs += np.sum((peer.predict(features[test]) - y[test]) ** 2)
    assert ours <= 1.02 * theirs


def test_a_fit_needs_a_response():
    with pytest.raises(InputError, match="no row has a response"):
        fit(X, np.full(30, np.nan))


def test_the_estimator_passes_scikit_learns_checks():
    results = check_estimator(SlabRegressor(), on_skip=None, on_fail=None)
    assert {result["check_name"]: result["exception"] for result in results if result["status"] == "failed"} == {}
    assert sum(result["status"] == "passed" for result in results) > 40
