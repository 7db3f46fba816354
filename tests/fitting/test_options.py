"""Weights, offsets, many classes and curves, against independent solvers and the truth behind simulated rows."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import sklearn
from scipy.optimize import minimize
from scipy.special import expit, log_expit, log_softmax, softmax
from sklearn.datasets import load_wine
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import slabagg
from slabagg import InputError, SlabClassifier, SlabRegressor
from slabagg.fitting.fit import fit_model
from slabagg.settings import Settings
from slabagg.tables.loading import open_training
from slabagg.tables.options import Columns, TextOptions

pytestmark = pytest.mark.filterwarnings("ignore:column ", "ignore:The weights")


def estimator(loss, **options):
    return SlabRegressor(**options) if loss == "squared" else SlabClassifier(loss=loss, **options)


def response(loss, margins, random):
    noise = random.normal(size=len(margins)) if loss == "squared" else random.logistic(size=len(margins))
    return margins + noise if loss == "squared" else np.sign(margins + noise)


def classes_from(scores, random):
    return (scores + random.gumbel(size=scores.shape)).argmax(axis=1)


def scores_of(model, X, **offset):
    return getattr(model, "decision_function", model.predict)(X, **offset)


@pytest.mark.parametrize("curves", [False, True])
@pytest.mark.parametrize("n", [60, 6000])
@pytest.mark.parametrize("loss", ["logistic", "hinge", "squared", "softmax"])
def test_whole_weights_are_repeated_rows(loss, n, curves):
    random = np.random.default_rng(0)
    X, counts = pd.DataFrame(random.normal(size=(n, 2)), columns=["a", "b"]), random.integers(4, size=n)
    X["g"], X.loc[::7, "b"] = random.choice(list("pqrs"), n), np.nan
    y = classes_from(np.outer(X.a, [-1, 0, 1]), random) if loss == "softmax" else response(loss, X.a.to_numpy(), random)
    weighted, repeated = (estimator("logistic" if loss == "softmax" else loss, curves=curves) for _ in range(2))
    weighted.fit(X, y, sample_weight=counts)
    repeated.fit(X.loc[X.index.repeat(counts)], y.repeat(counts))
    np.testing.assert_allclose(scores_of(weighted, X), scores_of(repeated, X), atol=1e-6)
    np.testing.assert_allclose(weighted.coefficients_["sd"], repeated.coefficients_["sd"], rtol=1e-5)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("loss", ["logistic", "squared"])
def test_fractional_weights_and_an_offset_give_the_weighted_optimum(loss, sparse):
    random = np.random.default_rng(1)
    X, weights = random.normal(size=(30_000, 3)) * (random.random((30_000, 3)) < 0.4), random.exponential(size=30_000)
    offset = X[:, 0] + random.normal(size=30_000)
    y = response(loss, 0.5 + X @ [-1, 1, 0.5] + offset + (weights > 1) * X[:, 1], random)

    def mean_loss(theta):
        scores = theta[0] + X @ theta[1:] + offset
        return np.average((y - scores) ** 2 if loss == "squared" else -log_expit(y * scores), weights=weights)

    best = minimize(mean_loss, np.zeros(4), tol=1e-10).x
    model = estimator(loss).fit(sp.csr_array(X) if sparse else X, y, sample_weight=weights, offset=offset)
    for column, errors in ("estimate", 0.05), ("model", 0.2):
        assert np.abs((model.coefficients_[column].to_numpy() - best) / model.coefficients_["sd"]).max() < errors
    np.testing.assert_allclose(scores_of(model, X, offset=offset), best[0] + X @ best[1:] + offset, atol=0.02)


def test_the_hinges_offset_is_in_the_units_of_its_score():
    random = np.random.default_rng(2)
    X = random.normal(size=(8000, 2))
    y = response("hinge", X @ [2, -1], random)
    plain, shifted = SlabClassifier(loss="hinge", margin=3).fit(X, y), SlabClassifier(loss="hinge", margin=3)
    shifted.fit(X, y, offset=2 * X[:, 0])
    np.testing.assert_allclose(shifted.coef_ + [2, 0], plain.coef_, atol=0.02)
    np.testing.assert_allclose(shifted.decision_function(X, 2 * X[:, 0]), plain.decision_function(X), atol=0.05)


@pytest.mark.parametrize("n", [8000, 70_000])
def test_the_softmax_gives_maximum_likelihood_and_its_standard_errors(n):
    random = np.random.default_rng(3)
    X, names = random.normal(size=(n, 3)) * [1, 10, 0.1] + [0, 30, 0], np.array(["b", "Z", "a", "10"])
    y = names[classes_from((X - [0, 30, 0]) / [1, 10, 0.1] @ random.normal(size=(3, 4)), random)]
    peer = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-10).fit(X, y)
    model, p, Z = SlabClassifier().fit(X, y), peer.predict_proba(X), np.c_[np.ones(n), X]
    assert model.classes_.tolist() == peer.classes_.tolist()
    np.testing.assert_allclose(model.predict_proba(X), p, atol=0.005)
    np.testing.assert_allclose(softmax(X @ model.coef_.T + model.intercept_, axis=1), p, atol=0.005)

    hessian = np.block([[Z.T * (p[:, k] * ((k == m) - p[:, m])) @ Z for m in range(4)] for k in range(4)])
    errors = np.sqrt(np.linalg.pinv(hessian, 1e-13, hermitian=True).diagonal()).reshape(4, 4)
    theta, table = (
        np.c_[peer.intercept_, peer.coef_],
        model.coefficients_.to_pandas().set_index("class").loc[peer.classes_],
    )
    assert np.abs((table.estimate.to_numpy().reshape(4, 4) - theta + theta.mean(axis=0)) / errors).max() < 0.1
    np.testing.assert_allclose(table.sd.to_numpy().reshape(4, 4), errors, rtol=0.02)


def test_separated_classes_have_finite_coefficients_and_their_model_is_stored(tmp_path):
    X = np.random.default_rng(4).normal(size=(300, 2))
    y = np.digitize(X[:, 0], [-0.5, 0.5])
    model = SlabClassifier(curves=True).fit(X, y)
    assert (
        model.score(X, y) == 1 and np.isfinite(model.coefficients_["high"]).all() and model.predict_proba(X).min() > 0
    )
    slabagg.save(model, tmp_path / "model")
    assert np.array_equal(slabagg.load(tmp_path / "model").predict_proba(X), model.predict_proba(X))


@pytest.mark.parametrize("d", [800, pytest.param(5000, marks=pytest.mark.slow)])
def test_a_wide_softmax_is_near_the_best_ridge_in_hindsight(d):
    random = np.random.default_rng(5)
    X = sp.random_array((5000, d), density=20 / d, rng=random, format="csr")
    y = classes_from(X @ random.normal(size=(d, 4)), random)
    models = SlabClassifier(), *(LogisticRegression(C=C) for C in (0.3, 1, 3))
    ours, *theirs = (
        -np.log(own.fit(X[:4000], y[:4000]).predict_proba(X[4000:])[range(1000), y[4000:]]).mean() for own in models
    )
    assert ours < 1.04 * min(theirs) < 0.95 * np.log(4)


@pytest.mark.parametrize("loss", ["logistic", "squared"])
def test_a_curve_is_found_where_there_is_one_and_a_line_stays_straight(loss):
    random = np.random.default_rng(6)
    X = random.normal(size=(6000, 2))
    y = response(loss, np.abs(X[:, 0]) + X[:, 1], random)
    model = estimator(loss, curves=True).fit(X, y)
    curves = model._model.details["curves"].to_pandas().set_index("column")
    bent, straight = curves.loc["x0"], curves.loc["x1"]
    truth = np.abs(bent.x) - np.abs(X[:, 0]).mean()
    assert np.mean((bent.low < truth) & (truth < bent.high)) > 0.7 and (bent.high - bent.low).median() < 0.4
    bends = [np.std(own.effect - np.polyval(np.polyfit(own.x, own.effect, 1), own.x)) for own in (straight, bent)]
    assert bends[0] < bends[1] / 5 and bends[0] < (straight.high - straight.low).mean() / 2
    ends = scores_of(model, np.c_[bent.x, np.zeros(len(bent))])
    assert np.ptp(ends - bent.effect) < 1e-9


@pytest.mark.parametrize("loss", ["logistic", "squared", pytest.param("softmax", marks=pytest.mark.slow)])
def test_the_estimate_for_new_rows_is_nearer_to_their_loss_than_the_fitted_rows_are(loss):
    random, estimates = np.random.default_rng(7), []
    for _ in range(4):
        X, theta = random.normal(size=(5000, 120)), random.normal(size=(120, 3)) / 8
        y = classes_from(X @ theta, random) if loss == "softmax" else response(loss, X @ theta[:, 0], random)
        model = estimator("logistic" if loss == "softmax" else loss).fit(X[:600], y[:600])
        scores = scores_of(model, X)
        if loss == "softmax":
            losses = -log_softmax(scores, axis=1)[range(5000), y]
        else:
            losses = (y - scores) ** 2 if loss == "squared" else -np.log(expit(y * scores))
        estimates.append([model.summary_["diagnostics"]["new_rows"]["loss"], losses[600:].mean(), losses[:600].mean()])
    estimate, held_out, fitted = np.mean(estimates, axis=0)
    assert abs(estimate - held_out) < (held_out - fitted) / 3


def test_nearly_separated_classes_get_no_estimate_for_new_rows():
    facts = SlabClassifier().fit(*load_wine(return_X_y=True)).summary_["diagnostics"]
    assert "new_rows" not in facts and "nearly separated" in " ".join(facts["notices"])


def test_levels_are_compared_with_their_reference(tmp_path):
    random = np.random.default_rng(8)
    level = random.integers(3, size=9000)
    y = level + random.normal(size=9000)
    pd.DataFrame({"g": np.array(list("abc"))[level], "y": y}).to_csv(tmp_path / "rows.csv", index=False)
    dataset = open_training(
        str(tmp_path / "rows.csv"), Columns(label="y", reference=("g=b",)), TextOptions(), regression=True
    )
    model, means = fit_model(dataset, Settings(loss="squared")), np.bincount(level, y) / np.bincount(level)
    np.testing.assert_allclose(model.details["coefficients"]["estimate"], np.r_[means[1], means - means[1]], atol=1e-9)
    np.testing.assert_allclose(
        model.details["coefficients"]["sd"][1:], np.array([1, 0, 1]) * (2 / 3000) ** 0.5, rtol=0.05, atol=1e-9
    )
    assert model.summary["diagnostics"]["compared_with"] == {"g": "b"}


@pytest.mark.skipif(sklearn.__version__.startswith("1.7."), reason="its Pipeline.score routes no weights to any model")
def test_weights_are_routed_through_a_pipeline_and_cross_validation():
    random = np.random.default_rng(9)
    X, weights = random.normal(size=(200, 1)), np.tile([1.0, 0.0], 100)
    y = (X[:, 0] > 0) == (weights > 0)
    with sklearn.config_context(enable_metadata_routing=True):
        model = SlabClassifier().set_fit_request(sample_weight=True).set_score_request(sample_weight=True)
        found = cross_validate(
            make_pipeline(FunctionTransformer(), model), X, y, params={"sample_weight": weights}, cv=2
        )
    assert found["test_score"].min() > 0.9


def test_what_cannot_be_done_is_refused():
    X, y, ones = np.arange(12.0)[:, None], np.arange(12) % 2, np.ones(12)
    refusals = {
        "prior paper takes no weights": lambda: SlabClassifier(prior="paper").fit(X, y, ones),
        "average all takes no offset": lambda: SlabRegressor(average="all").fit(X, y, offset=ones),
        "method mcmc takes no third class": lambda: SlabClassifier(method="mcmc").fit(X, np.arange(12) % 3),
        "sparsity takes no curves": lambda: SlabRegressor(sparsity=1, curves=True).fit(X, y),
        "Only binary": lambda: SlabClassifier(loss="hinge").fit(X, np.arange(12) % 3),
        "many classes have one each": lambda: SlabClassifier().fit(X, np.arange(12) % 3, offset=ones),
        "row 3.*negative": lambda: SlabClassifier().fit(X, y, np.r_[ones[:3], -ones[3:]]),
        "needs one": lambda: SlabClassifier().fit(X, y, offset=ones).predict(X),
        "takes none": lambda: SlabClassifier().fit(X, y).predict(X, offset=ones),
        "offset, row 0": lambda: SlabClassifier().fit(X, y, offset=ones).predict(X, offset=ones * np.nan),
    }
    for message, attempt in refusals.items():
        with pytest.raises(InputError, match=message):
            attempt()


@pytest.mark.parametrize("option", ["weights", "offset", "third class", "curves"])
def test_particles_refuse_what_their_sampler_would_drop(option):
    X, y = np.arange(12.0)[:, None], np.arange(12) % (3 if option == "third class" else 2)
    given = {"weights": {"sample_weight": np.ones(12)}, "offset": {"offset": np.ones(12)}}.get(option, {})
    with pytest.raises(InputError, match=f"particles takes no {option}"):
        SlabClassifier(particles=64, curves=option == "curves").fit(X, y, **given)


@pytest.mark.parametrize("flag", [0, 1])
def test_a_whole_number_for_the_intercept_is_its_truth_value(flag):
    X = np.random.default_rng(0).normal(size=(40, 2))
    fits = [SlabClassifier(fit_intercept=own).fit(X, X[:, 0] > 0) for own in (flag, bool(flag))]
    assert np.array_equal(fits[0].coef_, fits[1].coef_)
    with pytest.raises(InputError, match="intercept must be True or False"):
        SlabClassifier(fit_intercept="no").fit(X, X[:, 0] > 0)
