"""The rung with a curve for each numeric column."""

import numpy as np
import pytest
from commands import run_command

import slabagg
from slabagg.design.rows import ArrayRows
from slabagg.experts.scales.features import Features


def sample(shape, loss, n=2000):
    rng = np.random.default_rng(0)
    X = rng.uniform(-2, 2, size=(n, 2))
    response = shape(X[:, 0]) + rng.logistic(size=n)
    return X, response if loss == "squared" else response > 0


@pytest.mark.parametrize("loss", ["logistic", "hinge", "squared"])
def test_a_bend_is_learned_and_the_certificate_stays_with_linear_models(loss):
    X, y = sample(lambda x: 4 * np.abs(x) - 4, loss)
    straight, curved = (slabagg.run(X, y, loss=loss, curves=curves).summary for curves in (False, True))
    assert curved["total_loss"] < 0.7 * straight["total_loss"]
    assert curved["comparator_loss"] == straight["comparator_loss"] and curved["regret"] < 0 and curved["certified"]
    assert any("still about linear models" in notice for notice in curved["diagnostics"]["notices"])


def test_curves_cost_under_a_nat_where_the_truth_is_straight():
    X, y = sample(lambda x: x, "logistic")
    assert slabagg.run(X, y, curves=True).summary["total_loss"] < slabagg.run(X, y).summary["total_loss"] + np.log(2)


def test_ramps_skip_dummies_and_stay_finite():
    x = np.r_[-1.7e308, np.linspace(-1, 1, 8), 1.7e308]
    ramps = Features.of(ArrayRows(np.column_stack([x > 0, x]), np.zeros(10)), True, curves=True).ramps
    values = ramps.values(x[:, None])
    assert set(ramps.features) == {1} and len(ramps.features) >= 5 and (np.diff(values, axis=0) >= 0).all()
    assert (values[0] == -1).all() and (values[-1] == 1).all()


def test_with_no_column_to_bend_nothing_changes_and_it_is_said():
    X, y = sample(lambda x: x, "logistic", 200)
    straight, curved = (slabagg.run(X > 0, y, method="full", curves=curves).summary for curves in (False, True))
    assert curved["total_loss"] == straight["total_loss"] and "No curve plays" in curved["diagnostics"]["notices"][-1]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--label two --curves --prior paper", "do not go with prior paper"),
        ("--label two --weight x", "run takes no --weight"),
        ("--label two --offset x", "run takes no --offset"),
        ("--label three", "--positive"),
    ],
)
def test_run_refuses_in_one_line(tmp_path, capsys, flags, message):
    (tmp_path / "data.csv").write_text("x,two,three\n1,0,a\n2,1,b\n3,0,c\n")
    assert run_command("run", tmp_path / "data.csv", "--out", tmp_path / "out", *flags.split()) == 1
    assert message in (error := capsys.readouterr().err) and error.count("\n") == 1
