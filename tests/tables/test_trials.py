"""Groups of trials give the rows, the encoding and the fit of the single trials."""

import numpy as np
import pytest

from slabagg.design.batch import Batch
from slabagg.errors import InputError
from slabagg.fitting.fit import fit_model
from slabagg.places import Place
from slabagg.settings import Settings
from slabagg.tables.loading import open_scoring, open_training
from slabagg.tables.options import Columns, TextOptions
from slabagg.tables.outcomes import outcome_columns, with_outcomes
from slabagg.tables.stored_encoding import read_encoding, write_encoding


def train(path, regression=False, **roles):
    return open_training(path, Columns("label", **roles), TextOptions(), regression=regression, many_classes=True)


def rows_of(dataset):
    return Batch.stacked(list(dataset.chunks()))


@pytest.mark.parametrize("as_share", [False, True])
def test_the_fit_is_that_of_the_single_trials(save, as_share):
    rng = np.random.default_rng(0)
    dose = np.r_[np.arange(10.0), np.nan, np.nan]
    town = np.array(list("abc") * 4)
    trials = rng.integers(20, 60, 12)
    hits = rng.binomial(trials, np.linspace(0.2, 0.8, 12))
    grouped = train(save(dose=dose, town=town, n=trials, label=hits / trials if as_share else hits), trials="n")
    outcomes = np.concatenate([np.arange(n) < k for n, k in zip(trials, hits, strict=True)]).astype(int)
    single = train(save(dose=dose.repeat(trials), town=town.repeat(trials), label=outcomes))

    assert grouped.encoding == single.encoding
    ours, theirs = (fit_model(dataset, Settings()).details["coefficients"] for dataset in (grouped, single))
    for name in "estimate", "sd":
        np.testing.assert_allclose(ours[name], theirs[name], atol=1e-4)


@pytest.mark.parametrize("in_memory", [True, False])
def test_each_group_is_its_successes_and_its_failures(save, monkeypatch, in_memory):
    monkeypatch.setattr("slabagg.tables.dataset.holding_budget", lambda: 10**9 if in_memory else 0)
    path = save(x=[1, 2, 3], n=[5, 4, 2], w=[1, 0.5, 1], known=[7, 8, 9], label=[2, 4, None])
    dataset = train(path, trials="n", weight="w", offset="known")
    rows = rows_of(dataset)
    assert dataset.n_rows == 6 and rows.positions.tolist() == list(range(6))
    assert rows.X.ravel().tolist() == [1, 1, 2, 2, 3, 3] and rows.offset.tolist() == [7, 7, 8, 8, 9, 9]
    assert rows.labelled().weight.tolist() == [2, 3, 2] and rows.labelled().y.tolist() == [1, -1, 1]


def test_an_id_of_the_groups_is_still_left_out(save):
    dataset = train(save(id=list("abcdef"), x=range(6), n=[9] * 6, label=range(6)), trials="n")
    assert dataset.encoding.columns == ["x"]


def test_percentages_are_shares(save):
    dataset = train(save(x=[1, 2], n=[5, 4], label=["100%", "0%"]), trials="n")
    assert rows_of(dataset).weight.tolist() == [5, 0, 0, 4]


@pytest.mark.parametrize(
    ("labels", "trials", "message"),
    [
        ([2, 6], [5, 5], "row 3, column 'label': the count of successes, 6, is more than the trials in 'n'"),
        ([0, 1], [5, 0], "row 3, .* is more than the trials"),
        ([0, 1], [5, 5], "row 3, .* may be one success or all"),
        ([0.5, 3], [5, 5], "row 3, .* 3 is neither a share"),
        ([2.5, 3], [5, 5], "row 2, .* 2.5 is neither a share"),
        ([2, -1], [5, 5], "row 3, .* -1 is negative"),
        (["2", "yes"], [5, 5], "row 3, .* 'yes' is not a number"),
        ([2, 3], [5, 4.5], "row 3, column 'n': the number of trials is a fraction"),
        ([2, 3], [5, None], "row 3, column 'n': the number of trials is missing"),
        ([0, 0], [0, 0], "zero in every row"),
    ],
)
def test_what_is_no_count_of_successes_is_refused(save, labels, trials, message):
    with pytest.raises(InputError, match=message):
        train(save(x=[1, 2], n=trials, label=labels), trials="n")


@pytest.mark.parametrize("flags", [{"regression": True}, {"positive": "1"}, {"weight": "n"}, {"features": ("n",)}])
def test_flags_that_contradict_trials_are_refused(save, flags):
    with pytest.raises(InputError, match="--trials"):
        train(save(x=[1, 2], n=[5, 5], label=[2, 3]), trials="n", **flags)


@pytest.mark.parametrize(("trained", "weights"), [([2, 3], [1, 6, 0, 4]), ([0.4, 0.6], [7, 0, 0, 4])])
def test_new_labels_of_0_and_1_are_read_as_in_training(save, tmp_path, trained, weights):
    encoding = train(save(x=[1, 2], n=[5, 5], label=trained), trials="n").encoding
    encoding = read_encoding(Place.of(tmp_path), write_encoding(Place.of(tmp_path), encoding))

    def scored(**columns):
        dataset = open_scoring(
            save(x=[1, 2], **columns), encoding, (), TextOptions(), optional=outcome_columns(encoding)
        )
        assert dataset.n_rows == 2
        return rows_of(with_outcomes(dataset, TextOptions())[0])

    assert scored(n=[7, 4], label=[1, 0]).weight.tolist() == weights
    assert scored(label=[1, 0]).y.tolist() == [1, -1]
    with pytest.raises(InputError, match="add the column of trials, 'n'"):
        scored(label=[3, 0])
