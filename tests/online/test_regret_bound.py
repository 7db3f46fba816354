"""The watch's figure against planted and exact answers, and what it costs on ordinary rows."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from quadrature import logistic_sample, with_intercept
from scipy.optimize import linprog
from scipy.special import expit, log_expit
from scipy.stats import ortho_group
from sklearn.linear_model import LogisticRegression

import slabagg
from slabagg.design.batch import Batch
from slabagg.design.frame import Frame
from slabagg.design.rows import ArrayRows
from slabagg.experts.shard import LocalShards
from slabagg.losses.hinge import HingeLoss
from slabagg.losses.logistic import LogisticLoss
from slabagg.numerics.arrays import unnest
from slabagg.online.engine.coordinator import Coordinator
from slabagg.online.engine.watch import Watch
from slabagg.online.planning.plans import make_plan
from slabagg.settings import Settings


def new_watch(X, y, loss=LogisticLoss):
    return Watch(Frame.of(ArrayRows(X, y), True), loss(len(y)))


def lower_bounds(watch, X, y, losses, step=1):
    """The watch's lower bound after every `step` labels, with each check made when it is due."""
    found = []
    for stop in range(step, len(y) + 1, step):
        while watch.labels < stop:
            rest = slice(watch.labels, stop)
            if watch.follow(X[rest], y[rest], losses[rest]) is not None:
                watch.check(ArrayRows(X[: watch.labels], y[: watch.labels]))
        found.append(watch.lower)
    return np.array(found)


def staged_sample(seed, width, n_stages):
    """In each stage every one of some random directions has a scale of its own, which may be zero.

    The planted θ is large enough for the thinnest stage of each direction to matter.
    """
    rng = np.random.default_rng(seed)
    scales = 10.0 ** -rng.choice([0, 0, 3, 6, 9], size=(n_stages, width))
    sizes = rng.integers(100, 300, n_stages)
    is_present = rng.random(scales.shape) < 0.8
    Z = rng.normal(size=(sizes.sum(), width)) * np.repeat(scales * is_present, sizes, axis=0)
    scores = Z @ (5 * rng.normal(size=width) / scales.min(axis=0))
    orders = [np.arange(len(Z)), np.argsort(np.abs(scores)), np.argsort(-np.abs(scores))]
    order = orders[rng.choice(3, p=[0.6, 0.2, 0.2])]
    rotation = ortho_group.rvs(width, random_state=seed) if rng.random() < 0.7 else np.eye(width)
    y = np.where(rng.random(len(Z)) < expit(scores), 1.0, -1.0)
    return Z[order] @ rotation, y[order], scores[order]


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 2**30), st.integers(2, 4), st.integers(2, 4))
def test_as_scales_change_in_stages_the_figure_is_never_below_the_regret_and_the_bound_holds(seed, width, n_stages):
    X, y, scores = staged_sample(seed, width, n_stages)
    planted = -np.cumsum(log_expit(y * scores))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("slabagg.experts.anchored.sleeping.WOKEN_GROUPS", 1)
        plan = make_plan(ArrayRows(X, y), Settings())
    coordinator, rounds = Coordinator(plan, LocalShards(plan.groups), in_order=True), Batch.of(0, X, y)
    losses = np.empty(0)
    for start in range(0, len(y), 20):
        losses = np.r_[losses, coordinator.play(rounds.cut(start, start + 20)).loss]
        count = coordinator.watch.labels
        assert coordinator.watch.regret >= losses[:count].sum() - planted[count - 1] - 1e-3
        for group in plan.groups:
            if group.starts_asleep and group.woken:
                assert group.woken.watch.lower <= planted[len(losses) - 1] + 1e-3
    assert losses.sum() - planted[-1] < plan.loss.regret_bound(plan.dimension, 0.0)

    # With one check, within the first stage, the running bound alone meets all the later ones.
    watch = new_watch(X, y)
    watch.follow(X[:90], y[:90], np.zeros(90))
    watch.check(ArrayRows(X[:90], y[:90]))
    assert np.all(lower_bounds(watch, X, y, np.zeros(len(y)))[90:] <= planted[90:] + 1e-3)


def awkward_sample(kind, n_rows):
    X, y = logistic_sample(0, n_rows, [1.0, -2.0, 0.5])
    rng = np.random.default_rng(1)
    levels = np.minimum(rng.zipf(2.0, n_rows), 15) - 1
    extra = {
        "nothing": np.empty((n_rows, 0)),
        "a rounded sum": X[:, 0] / 3 + X[:, 1] / 7,
        "rare levels": np.eye(15)[levels],
        "a late level": (np.arange(n_rows) > n_rows // 2) & (y > 0) & (rng.random(n_rows) < 0.1),
        "an offset": 1e12 + rng.integers(10, size=n_rows),
    }
    if kind == "drift":
        return X, np.where(rng.random(n_rows) < expit(X[:, 0] + np.sin(np.arange(n_rows) / n_rows * 9)), 1.0, -1.0)
    if kind in ("sorted", "reversed"):
        order = np.argsort(X[:, 1] if kind == "sorted" else -X[:, 1])
        return X[order], y[order]
    return np.column_stack([X, extra[kind]]), y


KINDS = ["nothing", "a rounded sum", "rare levels", "a late level", "an offset", "drift", "sorted", "reversed"]


@pytest.mark.parametrize("kind", KINDS)
def test_between_checks_the_lower_bound_stays_just_under_the_least_loss(kind):
    X, y = awkward_sample(kind, 6000)
    watch = new_watch(X, y)
    watch.follow(X[:2000], y[:2000], np.zeros(2000))
    watch.check(ArrayRows(X[:2000], y[:2000]))
    lower = lower_bounds(watch, X, y, np.zeros(len(y)), step=1000)[2:]
    model, centred = LogisticRegression(C=1e6, tol=1e-9, max_iter=1000), X - X[0]
    for count, bound in zip(range(3000, 6001, 1000), lower, strict=True):
        least = -log_expit(y[:count] * model.fit(centred[:count], y[:count]).decision_function(centred[:count])).sum()
        assert bound <= least
        assert kind in KINDS[3:4] + KINDS[5:] or bound > least - watch.level(count) / 2
    assert watch.checks == 1


def test_under_the_hinge_loss_the_lower_bound_is_under_the_linear_programmes_and_grows_with_it():
    X, y = awkward_sample("nothing", 900)
    lower = lower_bounds(new_watch(X, y, HingeLoss), X, y, np.full(len(y), 0.5), step=300)
    for count, bound in zip((300, 600, 900), lower, strict=True):
        signed = with_intercept(X[:count]) * y[:count, None]
        least = -linprog(-np.ones(count), A_eq=signed.T, b_eq=np.zeros(4), bounds=(0, 1)).fun
        assert least / 2.56 < bound <= least


@pytest.mark.parametrize("kind", KINDS)
def test_ordinary_rows_leave_the_experts_asleep_and_checks_read_few_of_them(kind):
    X, y = awkward_sample(kind, 20_000)
    facts = slabagg.run(X, y).summary["diagnostics"]["families"]["anchored"]
    assert not facts["woken_at"] and facts["regret_checks"]
    assert facts["rows_read_by_checks"] < (2 if kind in KINDS[:3] else 12) * len(y)


def test_the_bound_is_under_the_least_loss_even_where_the_reserve_removes_a_large_residual():
    """New rows of one class pull the best θ well away, so the entropy's curvature is much of the bound."""
    X, y = awkward_sample("nothing", 3000)
    watch = new_watch(X, y)
    watch.check(ArrayRows(X, y))
    X, y = np.r_[X, np.zeros((96, 3))], np.r_[y, np.ones(96)]
    bound = watch.bound.extend(X[3000:], y[3000:])[-1]
    least = -log_expit(y * LogisticRegression(C=1e6, tol=1e-9).fit(X, y).decision_function(X)).sum()
    assert least - 8 < bound < least


def test_a_running_bound_continues_from_its_state_to_the_last_bit_under_pinned_keys():
    X, y = awkward_sample("rare levels", 3000)
    losses = np.full(len(y), 0.45)
    first, second = new_watch(X, y), new_watch(X, y)
    lower_bounds(first, X[:1501], y[:1501], losses, step=1501)
    second.restore(first.state())
    reserve = (
        "intercept centre factors whitener inverse_gram sketch value_slopes theta typical_length n_rows is_logistic"
    )
    sums = "value n_rows residual pending theta mean_theta scaled_theta"
    keys = {f"reserve/{key}" for key in reserve.split()} | {f"sums/{key}" for key in sums.split()}
    assert set(unnest("bound", first.state())) == keys
    assert lower_bounds(first, X, y, losses, step=3000)[-1] == lower_bounds(second, X, y, losses, step=30)[-1]
