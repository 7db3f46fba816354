import io
import pickle

import numpy as np
import pandas as pd
import pytest
from quadrature import logistic_sample

import slabagg
from slabagg.online import endless
from slabagg.online.forecaster import Forecaster


def test_rows_in_any_order_give_what_run_gives_in_that_order():
    X, y = logistic_sample(0, 12, [2.0])
    order, options = np.random.default_rng(0).permutation(12), {"method": "full", "prior": "adaptive"}
    learner, issued = slabagg.OnlineClassifier(X, **options), []
    for x, label in zip(X[order], y[order], strict=True):
        issued.append(learner.predict_proba_one(x)[True])
        assert learner.predict_one(x) == (issued[-1] > 0.5)
        learner.learn_one(x, label)
    np.testing.assert_allclose(issued, slabagg.run(X[order], y[order], **options).rounds["p_positive"], atol=1e-9)


def test_dicts_match_a_table_by_name_with_any_two_labels():
    design = pd.DataFrame({"age": [20, 30, 40, 50], "town": ["Ayr", "Ayr", "Ely", "Ely"]})
    learner = slabagg.OnlineClassifier(design, classes=("stay", "leave"))
    learner.learn_one({"town": "Ely", "age": 50}, "leave")
    learner.learn_one({"town": "Ayr", "age": 20}, "stay")
    assert learner.predict_one({"age": 40, "town": "Ely"}) == "leave"
    with pytest.raises(slabagg.InputError, match="'go' is neither 'stay' nor 'leave'"):
        learner.learn_one({"age": 40, "town": "Ely"}, "go")


def test_a_row_outside_the_design_or_used_too_often_is_an_error_that_costs_nothing():
    learner = slabagg.OnlineClassifier([[0.0], [0.0], [1.0]], method="full")
    learner.learn_one([0.0], 1)
    learner.learn_one([-0.0], 0)
    before = learner.predict_proba_one([1.0])
    with pytest.raises(slabagg.InputError, match="not in the design"):
        learner.learn_one([2.0], 1)
    with pytest.raises(slabagg.InputError, match="as often as it occurs"):
        learner.learn_one([0.0], 1)
    assert learner.predict_proba_one([1.0]) == before


def test_only_an_inductive_learner_does_without_a_design():
    with pytest.raises(slabagg.InputError, match="needed in advance"):
        slabagg.OnlineClassifier(None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "best"}, "method must be one of"),
        ({"particles": 3}, "at least 16"),
        ({"margin": 2}, "only to the hinge"),
        ({"loss": "hinge", "prior": "inductive"}, "radius"),
        ({"method": "mcmc", "sampler": "gaussian"}, "particles"),
        ({"algorithm": "pretrained"}, "use it with fit"),
        ({"average": "all"}, "use it with fit"),
        ({"workers": -1}, "workers"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(slabagg.InputError, match=message):
        slabagg.run([[0.0], [1.0]], [0, 1], **options)


def test_a_positive_class_for_a_response_is_warned_of():
    with pytest.warns(UserWarning, match="squared loss has none"):
        slabagg.run([[0.0], [1.0]], [0, 1], loss="squared", positive=1)


def stream(n, seed=0):
    """Return rows and their scores. At first there is one month and one price, and later come new ones."""
    rng = np.random.default_rng(seed)
    months = np.where(np.arange(n) < 60, "jan", rng.choice(["jan", "feb", "mar"], n))
    prices = np.where(np.arange(n) < 60, 10.0, rng.uniform(0, 20, n))
    table = pd.DataFrame({"x": rng.normal(size=n), "month": months, "price": prices})
    scores = table.x + table.month.map({"jan": 0, "feb": 2, "mar": -2}) + (10 - table.price) / 5
    return table.to_dict("records"), scores.to_numpy()


def test_an_endless_classifier_learns_levels_and_columns_that_its_sample_lacked():
    rows, scores = stream(700)
    y = np.random.default_rng(1).logistic(size=700) < scores
    learner = slabagg.OnlineClassifier(rows[:50], endless=True)
    total = 0.0
    for row, label in zip(rows, y, strict=True):
        total -= np.log(learner.predict_proba_one(row)[label])
        learner.learn_one(row, label)
    assert total < slabagg.run(rows, y).summary["total_loss"] + 10


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_an_endless_regressor_needs_no_bound_in_any_units(unit):
    rows, scores = stream(300)
    learner = slabagg.OnlineRegressor(rows[:50], endless=True)
    for row, score in zip(rows[:280], scores + np.random.default_rng(1).normal(size=300) / 4, strict=False):
        learner.learn_one(row, unit * (100 + score))
    np.testing.assert_allclose([learner.predict_one(row) / unit - 100 for row in rows[280:]], scores[280:], atol=0.3)


def test_an_endless_learner_stops_growing_and_a_question_changes_nothing(monkeypatch):
    monkeypatch.setattr(endless, "SPARE_FEATURES", 8)
    learner = slabagg.OnlineClassifier([{"user": "a"}, {"user": "a"}, {"user": "b"}], endless=True)
    sizes = []
    for t in range(200):
        learner.learn_one({"user": f"user {t}"}, t % 2)
        if t % 100 == 99:
            sizes.append(sum(array.nbytes for array in learner._player.state().values()))
    assert sizes[0] == sizes[1]
    before = pickle.dumps(learner)
    learner.predict_one({"user": "never seen"})
    assert pickle.dumps(learner) == before


@pytest.mark.parametrize(
    ("design", "options", "message"),
    [
        (None, {"endless": True}, "needs a sample"),
        ([[0.0]], {"endless": True, "method": "mcmc"}, "leave method at its default"),
        ([[0.0]], {"labels_every": 5}, "call learn_one whenever"),
    ],
)
def test_what_a_learner_cannot_do_is_named(design, options, message):
    with pytest.raises(slabagg.InputError, match=message):
        slabagg.OnlineClassifier(design, **options)


PICKLED = {
    "design": (slabagg.OnlineClassifier, {"classes": (-1, 1)}, 70),
    "endless": (slabagg.OnlineClassifier, {"classes": (-1, 1), "endless": True}, 70),
    "inductive": (slabagg.OnlineRegressor, {"prior": "inductive", "radius": 5, "bound": 1}, 70),
    "before the scale is known": (slabagg.OnlineRegressor, {"endless": True}, 5),
}


def taught(kind, options, rows, y):
    learner = kind(stream(90)[0][: 50 if options.get("endless") else 90], **options)
    for row, label in zip(rows, y, strict=True):
        learner.learn_one(row, label)
    return learner


def answers_of(learner, rows, y):
    answers = []
    for row, label in zip(rows, y, strict=True):
        is_classifier = isinstance(learner, slabagg.OnlineClassifier)
        answers.append(learner.predict_proba_one(row)[1] if is_classifier else learner.predict_one(row))
        learner.learn_one(row, label)
    return answers


@pytest.mark.parametrize("name", PICKLED)
def test_a_pickle_names_only_the_learner_and_goes_on_with_the_same_answers(name):
    kind, options, count = PICKLED[name]
    rows, scores = stream(90)
    y = np.sign(scores).tolist()
    learner = taught(kind, options, rows[:count], y[:count])
    named = []

    class Recording(pickle.Unpickler):
        def find_class(self, module, name):
            named.append(f"{module}.{name}")
            return super().find_class(module, name)

    copy = Recording(io.BytesIO(pickle.dumps(learner))).load()
    assert named == [f"slabagg.{kind.__name__}"]
    assert answers_of(copy, rows[count:], y[count:]) == answers_of(learner, rows[count:], y[count:])


def test_a_pickle_whose_experts_have_changed_replays_its_labels(monkeypatch):
    rows, scores = stream(90)
    y = np.sign(scores).tolist()
    learner = taught(*PICKLED["design"][:2], rows[:70], y[:70])
    stored = pickle.dumps(learner)
    monkeypatch.setattr(Forecaster, "_signature", lambda _: np.zeros(1))
    copy = pickle.loads(stored)
    np.testing.assert_allclose(answers_of(copy, rows[70:], y[70:]), answers_of(learner, rows[70:], y[70:]))
    with pytest.raises(slabagg.InputError, match="as often as it occurs"):
        copy.learn_one(rows[0], 1)
