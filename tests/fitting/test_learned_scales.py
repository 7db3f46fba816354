"""The default fit on wide, sparse and many-level designs, against the truth behind simulated rows and against peers."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.special import expit, log_expit
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.metrics import log_loss

import slabagg
from slabagg import InputError, SlabClassifier, SlabRegressor
from slabagg.fitting.solver import variances


def labels(margins, random):
    return np.where(random.random(len(margins)) < expit(margins), 1, -1)


def expected_loss(scores, margins):
    return -np.mean(expit(margins) * log_expit(scores) + expit(-margins) * log_expit(-scores))


def zipf_levels(random, n, sizes, sds):
    codes = np.column_stack([(size ** random.random(n)).astype(int) for size in sizes])
    effects = [sd * random.normal(size=size + 1) for size, sd in zip(sizes, sds, strict=True)]
    return codes, sum(own[column] for own, column in zip(effects, codes.T, strict=True))


def one_hot(codes):
    columns = (codes + np.r_[0, np.cumsum(codes.max(axis=0) + 1)[:-1]]).ravel()
    return sp.csr_array((np.ones(codes.size), columns, np.arange(len(codes) + 1) * codes.shape[1]))


@pytest.mark.parametrize(("n", "d"), [(60, 500), (150, 100), (80, 3000), (4000, 100)])
@pytest.mark.parametrize("rate", [0.5, 0.15])
def test_on_noise_the_model_is_about_the_base_rate(n, d, rate):
    random = np.random.default_rng(0)
    X, y = random.normal(size=(n + 300, d)), np.arange(n) < rate * n
    truth = np.full(300, np.log(rate / (1 - rate)))
    assert (
        expected_loss(SlabClassifier().fit(X[:n], y).decision_function(X[n:]), truth)
        < expected_loss(truth, truth) + 0.02
    )


@pytest.mark.parametrize("d", [400, 2500])
def test_a_few_columns_are_found_among_more_than_there_are_rows(d):
    random = np.random.default_rng(1)
    X = random.normal(size=(700, d))
    margins = 2 * (X[:, 0] - X[:, 1])
    model = SlabClassifier().fit(X[:200], labels(margins[:200], random))
    assert (
        expected_loss(model.decision_function(X[200:]), margins[200:])
        < expected_loss(margins[200:], margins[200:]) + 0.05
    )
    y = margins + random.normal(size=700)
    ours, ridge = (own.fit(X[:200], y[:200]).score(X[200:], y[200:]) for own in (SlabRegressor(), RidgeCV()))
    assert ours > 0.85 > 0.6 > ridge


@pytest.mark.parametrize("sizes", [(40, 300, 300), (40, 5000, 5000)])
def test_an_idle_category_shrinks_to_nothing_and_leaves_the_others_alone(sizes):
    random = np.random.default_rng(2)
    codes, margins = zipf_levels(random, 30_000, sizes, (0.3, 1.0, 0.0))
    table, y = pd.DataFrame(codes, columns=list("abc")).astype("category"), labels(margins, random)
    model, X = SlabClassifier().fit(table[:20_000], y[:20_000]), one_hot(codes)
    assert model.feature_importances_[2] < 0.03
    with pytest.warns(UserWarning) if sizes[1] > 300 else np.errstate():
        ours = expected_loss(model.decision_function(table[20_000:]), margins[20_000:])
    peers = (LogisticRegression(C=C).fit(X[:20_000], y[:20_000]).decision_function(X[20_000:]) for C in (0.3, 1))
    assert ours < min(expected_loss(scores, margins[20_000:]) for scores in peers)


@pytest.mark.parametrize("loss", ["logistic", "hinge", "squared"])
def test_a_sparse_matrix_is_never_made_dense_and_its_model_is_stored(loss, tmp_path):
    random = np.random.default_rng(3)
    codes, margins = zipf_levels(random, 6000, (30, 50_000), (1.5, 1.0))
    X, y = one_hot(codes), margins + random.normal(size=6000) if loss == "squared" else labels(margins, random)
    model = SlabRegressor() if loss == "squared" else SlabClassifier(loss=loss)
    model.fit(X[:5000], y[:5000])  # loads the compiled code
    tracemalloc.start()
    model.fit(X[:5000], y[:5000])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 5000 * X.shape[1] / 30
    assert model.score(X[5000:], y[5000:]) > (0.45 if loss == "squared" else 0.7)
    assert "No interval is bounded, since there are over 2,000" in model.summary_["diagnostics"]["notices"][-1]
    slabagg.save(model, tmp_path / "model")
    assert np.array_equal(slabagg.load(tmp_path / "model").predict(X[5000:]), model.predict(X[5000:]))
    with pytest.raises(InputError, match="over the limit"):
        model.set_params(prior="paper").fit(X, y)


def word_counts(random, n, n_classes, length, spread):
    """Each class draws its words from Zipf's law, tilted at random."""
    rates = np.exp(spread * random.normal(size=(n_classes, 2500))) / np.arange(1, 2501)
    y = random.integers(n_classes, size=n)
    ends = np.cumsum(rates / rates.sum(axis=1, keepdims=True), axis=1)[:, :-1]
    words = np.concatenate([np.searchsorted(ends[k], random.random(length)) for k in y])
    return sp.csr_array((np.ones(len(words)), (np.arange(n).repeat(length), words)), shape=(n, 2500)), y


@pytest.mark.parametrize(("n", "n_classes", "length", "spread"), [(500, 4, 30, 0.7), (2000, 2, 8, 1.2)])
def test_word_counts_are_near_the_best_ridge_in_hindsight(n, n_classes, length, spread):
    X, y = word_counts(np.random.default_rng(10), n + 2000, n_classes, length, spread)
    models = SlabClassifier(), *(LogisticRegression(C=C) for C in (1, 3, 10))
    ours, *theirs = (log_loss(y[n:], model.fit(X[:n], y[:n]).predict_proba(X[n:])) for model in models)
    assert ours < 1.03 * min(theirs)


def test_a_few_words_that_decide_the_label_keep_variances_of_their_own():
    random = np.random.default_rng(11)
    X = word_counts(random, 3500, 1, 25, 0.0)[0]
    y = labels(X[:, :20] @ (4 * random.normal(size=20)), random)
    models = SlabClassifier(), *(LogisticRegression(C=C, max_iter=300) for C in (1, 10))
    ours, *theirs = (log_loss(y[1500:], model.fit(X[:1500], y[:1500]).predict_proba(X[1500:])) for model in models)
    assert ours < 0.85 * min(theirs)


@pytest.mark.parametrize(("n", "d"), [(100, 5), (50, 200), (4000, 150), (3000, 6000), (70_000, 10)])
def test_the_order_of_rows_and_columns_and_their_storage_change_nothing(n, d):
    random = np.random.default_rng(4)
    X = sp.random_array((n, d), density=min(1, 30 / d), rng=random, format="csr")
    y, rows, columns = labels(X @ random.normal(size=d), random), random.permutation(n), random.permutation(d)
    moved = X[rows][:, columns] if d > 2000 else X[rows][:, columns].toarray()
    first, second = SlabClassifier().fit(X, y), SlabClassifier().fit(moved, y[rows])
    np.testing.assert_allclose(second.predict_proba(moved[:500]), first.predict_proba(X[rows[:500]]), atol=1e-5)


def test_no_scale_is_too_large():
    random = np.random.default_rng(5)
    X, w = random.normal(size=(12_000, 4)), np.full(4, 0.5)
    X -= np.outer(X @ w * (1 - 10 ** random.uniform(-12, 0, len(X))), w)
    margins = X @ w * 1e11
    scores = SlabClassifier().fit(X[:8000], labels(margins[:8000], random)).decision_function(X[8000:])
    assert expected_loss(scores, margins[8000:]) < expected_loss(margins[8000:], margins[8000:]) + 0.002


def test_the_difference_of_two_timestamps_is_found_among_many_rows():
    random = np.random.default_rng(6)
    start, wait = np.round(1.7e15 + random.uniform(0, 1e11, 8000)), np.round(random.uniform(200, 5000, 8000))
    X, margins = np.c_[start, start + wait, random.normal(size=8000)], (wait - 2600) / 1000
    scores = SlabClassifier().fit(X, labels(margins, random)).decision_function(X)
    assert expected_loss(scores, margins) < expected_loss(margins, margins) + 0.002


def test_the_experts_keep_a_share_on_few_rows_and_it_is_stored(tmp_path):
    random = np.random.default_rng(7)
    X = random.normal(size=(80, 3))
    model = SlabClassifier().fit(X, labels(X.sum(axis=1), random))
    assert 0.2 < model._model.predictor.experts_share < 0.95
    slabagg.save(model, tmp_path / "model")
    assert np.array_equal(slabagg.load(tmp_path / "model").predict_proba(X), model.predict_proba(X))


def settled_means(z):
    """The posterior means of independent coefficients, each observed once as z with unit noise."""
    scales = variances.GroupVariances(np.arange(len(z)), np.zeros(len(z), int), np.ones(len(z)))
    for _ in range(12):
        shrink = scales.prior() / (1 + scales.prior())
        scales.update(shrink * np.r_[0, z], shrink, 1.0)
    return (shrink * np.r_[0, z])[1:]


def test_the_learned_variances_give_the_hierarchys_posterior_mean():
    z, random = np.array([0.3, -1.0, 6.0]), np.random.default_rng(8)

    def sech(*shape):
        return np.log(np.tan(np.pi / 2 * random.random(shape)))

    count = 400_000
    logs = (
        -np.log(3)
        + variances.CENTRE_WIDTH * sech(count, 1)
        + random.choice(variances.WIDTHS, (count, 1)) * sech(count, 3)
    )
    v = np.exp(logs)
    weights = np.exp(-(np.log1p(v) + z**2 / (1 + v)).sum(axis=1) / 2)
    np.testing.assert_allclose(settled_means(z), weights @ (z * v / (1 + v)) / weights.sum(), atol=0.02)


def test_the_table_for_very_many_features_agrees_with_each_on_its_own(monkeypatch):
    z = np.random.default_rng(9).standard_t(3, 500)
    exact = settled_means(z)
    monkeypatch.setattr(variances, "MOST_EXACT_GROUPS", 10)
    assert 0 < np.abs(settled_means(z) - exact).max() < 0.1
