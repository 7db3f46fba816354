import numpy as np
import pytest
from quadrature import aggregate, ewa, logistic_sample, under_paper_prior, uniform_slab_experts, with_intercept
from scipy.special import expit, log_expit
from sklearn.linear_model import LogisticRegression

from slabagg import InputError, SlabClassifier
from slabagg.fitting import averaging
from slabagg.fitting.conversions.replay import shuffled
from slabagg.fitting.conversions.rounds import snapshot_rounds


def positive(model, X):
    return model.predict_proba(np.asarray(X, float))[:, 1]


def converted(X, y, x, predict_last):
    """The paper's conversion to the letter: each round's vote on x, with x in the design from the start."""
    X, y = shuffled(X, y, 0)
    return [predict_last(np.vstack([X[:t], x, X[t:]]), np.r_[y[:t], 1, y[t:]], t) for t in range(len(y) + 1)]


@pytest.mark.parametrize("average", ["last", "all"])
@pytest.mark.parametrize("x", [0.3, -40.0])
def test_the_rank_one_change_equals_training_again_with_the_test_point(average, x):
    X, y = logistic_sample(1, 12, [1.5])
    votes = converted(
        X, y, [x], lambda A, b, t: ewa(under_paper_prior(with_intercept(A), 13)[: t + 1], b[: t + 1])[0][t]
    )
    model = SlabClassifier(prior="paper", particles=8192, average=average).fit(X, y)
    assert positive(model, [[x]])[0] == pytest.approx(np.mean(votes) if average == "all" else votes[-1], abs=0.03)


def test_a_far_test_point_narrows_the_gaussian_posterior_as_training_again_would():
    X, y = logistic_sample(2, 25, [0.4])
    far = 3e3  # far enough that the prior, not the data, bounds the margin there
    design = under_paper_prior(with_intercept(np.vstack([X, [far]])), 26)
    exact = ewa(design, np.r_[y, 1], angles=3000)[0][-1]
    model = SlabClassifier(prior="paper").fit(X, y)
    assert positive(model, [[far]])[0] == pytest.approx(exact, abs=0.03)
    assert abs(positive(model, [[30.0]])[0] - exact) > 0.1


def test_a_test_point_outside_the_span_gets_one_half_from_the_papers_expert():
    X, y = logistic_sample(3, 50, [3.0])
    model = SlabClassifier(prior="paper").fit(np.column_stack([X, X]), y)
    inside, outside = positive(model, [[2, 2], [2, 2.5]])
    assert inside > 0.9 and outside == pytest.approx(0.5)


def test_enumeration_replays_with_the_test_point_in_the_design():
    X, y = np.array([[0.0], [1], [2], [3]]), np.array([-1.0, 1, -1, 1])
    votes = converted(X, y, [2.5], lambda A, b, t: aggregate(with_intercept(A), b, uniform_slab_experts(A))[0][t])
    model = SlabClassifier(method="enumerate", prior="paper", average="all").fit(X, y)
    assert positive(model, [[2.5]])[0] == pytest.approx(np.mean(votes), abs=0.02)


def test_the_kept_rounds_average_a_learning_curve():
    counts, shares = snapshot_rounds(100_000, "all")
    assert shares.sum() == pytest.approx(1) and len(counts) < 300
    assert shares @ (1 / np.sqrt(counts + 1)) == pytest.approx(np.mean(np.arange(1, 100_002) ** -0.5), rel=1e-3)


@pytest.mark.parametrize("n_rows", [300, 80_000])
@pytest.mark.parametrize("loss", ["logistic", "hinge"])
def test_sorting_the_rows_by_label_changes_nothing(n_rows, loss):
    X, y = logistic_sample(4, n_rows, [1.0, -2.0], offset=-1)
    order = np.argsort(y, kind="stable")
    mixed, by_label = (SlabClassifier(loss=loss).fit(X[rows], y[rows]) for rows in (slice(None), order))
    np.testing.assert_allclose(by_label.decision_function(X[:50]), mixed.decision_function(X[:50]), atol=5e-3)
    assert mixed.score(X, y) > 0.78


def test_many_rows_give_maximum_likelihood_and_its_standard_errors_in_the_users_units():
    X, y = logistic_sample(5, 70_000, [1.0, -2.0], offset=0.5)
    reference = LogisticRegression(C=np.inf, tol=1e-10, solver="newton-cholesky").fit(X + [100, 0], y)
    design, p = with_intercept(X + [100, 0]), reference.predict_proba(X + [100, 0])[:, 1]
    errors = np.sqrt(np.diag(np.linalg.inv((design.T * p * (1 - p)) @ design)))
    units = np.array([1, 1e-150, 1e150])

    table = SlabClassifier().fit((X + [100, 0]) * units[1:], y).coefficients_

    gaps = table["estimate"].to_numpy() * units - np.r_[reference.intercept_, reference.coef_[0]]
    assert np.abs(gaps / errors).max() < 0.1
    np.testing.assert_allclose(table["sd"].to_numpy() * units, errors, rtol=0.01)


def test_the_two_fitting_paths_agree_where_they_meet(monkeypatch):
    X, y = logistic_sample(6, 1000, [1.0, -2.0, 0.0])
    by_propagation = positive(SlabClassifier().fit(X, y), X)
    monkeypatch.setattr(averaging, "FRAME_ROWS", 1)
    np.testing.assert_allclose(positive(SlabClassifier().fit(X, y), X), by_propagation, atol=0.01)


def test_many_rows_with_wild_ones_among_them():
    X, y = logistic_sample(7, 8000, [2.0, -1.0])
    tame = X.copy()
    X[::50] *= 1e20
    y[::50] = np.sign(X[::50] @ [2, -1])
    assert np.abs(positive(SlabClassifier().fit(X, y), tame) - expit(tame @ [2, -1])).max() < 0.05


@pytest.mark.parametrize("n_rows", [1000, 8000])
@pytest.mark.parametrize("code", [999_999_999, 3.4e38, -1e308])
def test_a_huge_code_on_rows_of_both_classes_does_no_harm(n_rows, code):
    X, y = logistic_sample(7, n_rows, [2.0, 0.0])
    X[::20, 1] = code
    assert np.abs(positive(SlabClassifier().fit(X, y), X) - expit(2 * X[:, 0])).mean() < 0.04


def test_intervals_cover_the_truth_about_95_times_in_100():
    covered = []
    for seed in range(25):
        table = SlabClassifier().fit(*logistic_sample(seed, 200, [1.0, -1.0, 0.5], offset=0.3)).coefficients_
        truth = np.array([0.3, 1.0, -1.0, 0.5])
        covered += list((table["low"].to_numpy() < truth) & (truth < table["high"].to_numpy()))
    assert 0.86 <= np.mean(covered) < 1


@pytest.mark.parametrize("n_rows", [200, 6000])
def test_separating_columns_are_named(n_rows):
    X, y = logistic_sample(8, n_rows, [1.0, 1.0, 0.0])

    def found(X, y):
        facts = SlabClassifier().fit(X, y).summary_["diagnostics"]
        return facts["separating_columns"], facts["separable"], " ".join(facts["notices"])

    assert found(X, y) == ([], False, "")
    assert found(X, X[:, 1] < 0.3)[:2] == (["x1"], True)
    assert found(np.column_stack([X, (y > 0) & (X[:, 2] > 1)]), y)[:2] == (["x3"], False)
    columns, separable, notice = found(X, X[:, 0] > X[:, 1])
    assert not columns and separable and "together" in notice


@pytest.mark.parametrize("norm", [1.0, 300.0, 1e12])
def test_algorithm_3_has_small_excess_risk_at_any_norm(norm):
    theta, T = np.array([0.6, 0.8, 0.0]) * norm, 4000
    (X, y), (fresh, _) = logistic_sample(9, 2 * T, theta), logistic_sample(10, 4000, theta)
    model = SlabClassifier(algorithm="pretrained", fit_intercept=False).fit(X, y)
    margins, p = fresh @ theta, positive(model, fresh)
    excess = expit(margins) * (log_expit(margins) - np.log(p)) + expit(-margins) * (log_expit(-margins) - np.log1p(-p))

    assert excess.mean() < (3 + np.log(T)) * np.log(T) / T
    facts = model.summary_["diagnostics"]
    assert facts["pretraining_separable"] == (norm == 1e12)
    assert facts["alpha"] > facts["paper_alpha"] == pytest.approx((T + 1.0) ** -9, abs=0)


def test_algorithm_3_matches_quadrature_on_a_few_rows():
    X, y = logistic_sample(11, 12, [1e6])
    (first, second), (labels, later) = (np.split(own, 2) for own in shuffled(X, y, 0))
    x, sign = 0.05, np.sign(later @ second[:, 0])
    design = under_paper_prior(np.vstack([first, [x]]), 7) * 7**3  # α = 7⁻⁹
    votes = []
    for t in range(7):
        own, gains = ewa(design[[*range(t), 6]], np.r_[labels[:t], 1])
        weights = np.exp(
            [gains[:t].sum(), np.log(np.where(labels[:t] * first[:t, 0] * sign > 0, 11 / 12, 1 / 12)).sum()]
        )
        votes.append(weights @ [own[t], 11 / 12 if sign > 0 else 1 / 12] / weights.sum())
    model = SlabClassifier(algorithm="pretrained", fit_intercept=False).fit(X, y)
    assert positive(model, [[x]])[0] == pytest.approx(np.mean(votes), abs=0.05)
    with pytest.raises(InputError, match="at least 4"):
        SlabClassifier(algorithm="pretrained").fit([[0], [1]], [0, 1])


def test_algorithm_3_gives_its_separator_the_weight_that_it_earns():
    X, y = np.tile([[1.0, 1.0], [-1.0, -1.0]], (4, 1)), np.tile([1.0, -1.0], 4)
    # After t ≥ 1 of the T = 4 rows, the EWA's evidence is ½ and the separator's (7/8)ᵗ.
    separator = (7 / 8) ** np.arange(5)
    weights = separator / (separator + np.r_[1, np.full(4, 0.5)])
    model = SlabClassifier(algorithm="pretrained", fit_intercept=False).fit(X, y)
    # Off the rows' span the EWA votes ½, so the rest is the separator's doing.
    assert positive(model, [[1.0, 3.0]])[0] == pytest.approx(np.mean((1 - weights) / 2 + weights * 7 / 8), abs=0.02)
    assert model.summary_["diagnostics"]["separator_weight"] == pytest.approx(weights[-1], abs=0.06)
