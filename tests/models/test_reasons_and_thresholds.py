"""`explain` against effects worked out from predictions, and `--threshold` against scikit-learn's metrics."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from commands import run_command
from scipy import sparse
from scipy.special import logit
from sklearn import metrics

import slabagg
from slabagg import InputError, SlabClassifier, SlabRegressor
from slabagg.models import predictions

pytestmark = pytest.mark.filterwarnings("ignore:column")

FEATURES = ["age", "bill", "town"]


def customers(n):
    random = np.random.default_rng(0)
    table = pd.DataFrame({"age": random.uniform(18, 90, n), "bill": random.lognormal(size=n)})
    table["town"] = random.choice(["Ayr", "Bath", "Cork"], n, p=[0.6, 0.3, 0.1])
    table["level"] = (table.age - 40) ** 2 / 600 - 2 + (table.town == "Bath") + random.logistic(size=n)
    table["ill"] = table.level > 0
    table["grade"] = np.array(["low", "mid", "top"])[np.digitize(table.level, [-1, 1])]
    table["known"] = random.normal(size=n)
    table["count"] = random.integers(4, size=n) / 2
    table.loc[::9, "bill"] = np.nan
    return table


LARGE = customers(4000)


@pytest.mark.parametrize("curves", [False, True])
def test_an_effect_is_what_its_column_alone_changes_and_averages_zero_in_training(curves):
    X = LARGE[FEATURES]
    model = SlabClassifier(curves=curves).fit(X, LARGE.ill)
    new = pd.DataFrame({"age": [20.0, 120.0], "bill": [np.nan, 2.0], "town": ["Cork", "Nowhere"]})
    reasons = model.explain(new).to_pandas()
    assert list(reasons) == ["base", "effect_age", "effect_bill", "effect_town"]
    for name in FEATURES:
        scores = model.decision_function(new.iloc[[0, 0]].assign(**{name: new[name].to_numpy()}))
        assert np.diff(reasons[f"effect_{name}"]) == pytest.approx(np.diff(scores), abs=1e-9)
    means = model.explain(X).to_pandas().mean()
    np.testing.assert_allclose(means, [model.decision_function(X).mean(), 0, 0, 0], atol=1e-9)


@pytest.mark.parametrize(
    ("model", "label", "offset"),
    [
        (SlabClassifier(), "ill", None),
        (SlabClassifier(curves=True), "ill", "known"),
        (SlabClassifier(loss="hinge", margin=2.0), "ill", None),
        (SlabClassifier(prior="paper"), "ill", None),
        (SlabClassifier(curves=True), "grade", None),
        (SlabRegressor(), "level", "known"),
        (SlabRegressor(prior="paper", average="all", fit_intercept=False), "level", None),
    ],
)
def test_a_small_tables_reasons_sum_to_its_score_and_follow_its_coefficients(model, label, offset):
    table = LARGE[:100].assign(constant=1.0)
    X = table[[*FEATURES, "constant", *filter(None, [offset])]]
    model.fit(X, table[label], offset=offset)
    reasons = model.explain(X).to_pandas()
    scores = getattr(model, "decision_function", model.predict)(X).reshape(100, -1).max(axis=1)
    np.testing.assert_allclose(reasons.sum(axis=1), scores, atol=1e-9)
    assert list(reasons) == ["base", *(f"effect_{name}" for name in X)] and len(model.explain(X[:0])) == 0
    assert not reasons.effect_constant.any()
    if label != "grade":
        assert reasons.base.std() < 1e-12 and np.corrcoef(reasons.effect_age, table.age)[0, 1] > 0.7


def test_one_wild_value_does_not_become_every_rows_reason():
    X = LARGE[FEATURES][:1000].copy()
    X.loc[1, "age"] = 1e9
    reasons = SlabClassifier().fit(X, LARGE.ill[:1000] | (X.age > 100)).explain(X[2:]).to_pandas()
    assert reasons.abs().to_numpy().max() < 5 and reasons.effect_age.std() > 0.5


def test_a_sparse_row_is_compared_with_a_row_of_zeros(monkeypatch):
    X = sparse.random_array((60, 4), density=0.5, random_state=0).tocsr()
    model = SlabRegressor().fit(X, X @ np.arange(4.0))
    expected = np.c_[np.full(60, model.intercept_), X.toarray() * model.coef_]
    np.testing.assert_allclose(model.explain(X).to_pandas(), expected, atol=1e-9)
    monkeypatch.setattr("slabagg.models.explanation.MOST_COLUMNS", 3)
    with pytest.raises(InputError, match="4 columns is over the limit"):
        model.explain(X)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reasons")
    LARGE.assign(base=1).to_parquet(folder / "rows.parquet", row_group_size=2500)
    for label, loss in ("ill", "logistic"), ("grade", "logistic"), ("level", "squared"):
        flags = "--label", label, "--loss", loss, "--features", ",".join(FEATURES), "--quiet"
        assert run_command("fit", folder / "rows.parquet", "--out", folder / label, *flags) == 0
    return folder


@pytest.fixture
def call(folder, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def call(command, model, *flags):
        return run_command(command, folder / model, folder / "rows.parquet", *flags), *capsys.readouterr()

    return call


@pytest.mark.parametrize("label", ["ill", "grade"])
@pytest.mark.parametrize("out", ["out.parquet", "out/"])
def test_the_command_writes_the_reasons_that_python_gives_piece_by_piece(call, folder, label, out, monkeypatch):
    monkeypatch.setattr(predictions, "MOST_CHUNK_CELLS", 3000)
    assert call("predict", label, "--explain", "--keep", "known", "--out", out)[0] == 0
    written = pq.read_table(out).to_pandas()
    expected = slabagg.load(folder / label).explain(LARGE).to_pandas()
    np.testing.assert_allclose(written[list(expected)], expected, atol=1e-12)
    assert written.row.tolist() == list(range(4000)) and written.known.equals(LARGE.known)
    footers = [pq.read_metadata(file) for file in Path().rglob("*.parquet")]
    assert max(footer.row_group(at).num_rows for footer in footers for at in range(footer.num_row_groups)) < 1000
    if label == "ill":
        np.testing.assert_allclose(expected.sum(axis=1), logit(written.p_positive), atol=0.02)


@pytest.mark.ray
@pytest.mark.slow
def test_workers_give_the_same_reasons(call, cluster):
    flags = "--explain", "--threshold", 0.5
    assert call("predict", "grade", *flags, "--out", "here.parquet")[0] == 0
    for out in "there.parquet", "there/":
        assert call("predict", "grade", *flags, "--out", out, "--workers", 2, "--address", cluster.address)[0] == 0
        assert pq.read_table(out) == pq.read_table("here.parquet")


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("label", ["ill", "grade"])
def test_a_threshold_sets_the_predictions_and_their_scores(call, label, weighted):
    call("predict", label, "--out", "plain.parquet")
    probabilities = pq.read_table("plain.parquet").to_pandas().filter(like="p_")
    threshold = float(np.sort(probabilities.max(axis=1))[1000])  # one row lies exactly on it
    assert "precision is" in call("predict", label, "--threshold", repr(threshold), "--out", "out.parquet")[1]
    call("evaluate", label, "--threshold", repr(threshold), "--out", "s.json", *["--weight", "count"] * weighted)
    decided = pq.read_table("out.parquet")["prediction"].to_pylist()
    scores = json.loads(Path("s.json").read_text())
    weight = {"sample_weight": LARGE["count"] if weighted else None}

    reached = probabilities.max(axis=1) >= threshold
    if label == "ill":
        options = {"labels": [False, True], "average": "binary"}
        assert decided == reached.tolist()
    else:
        options = {"labels": ["low", "mid", "top"], "average": "macro", "zero_division": np.nan}
        decided = [value or "none" for value in decided]
        assert decided == probabilities.idxmax(axis=1).str[2:].where(reached, "none").tolist()
        undecided = np.sum(~reached * (LARGE["count"] if weighted else 1))
        assert sum(entry["undecided"] for entry in scores["classes"]) == undecided
    precision, recall, *_ = metrics.precision_recall_fscore_support(LARGE[label], decided, **options, **weight)
    accuracy = metrics.accuracy_score(LARGE[label], decided, **weight)
    assert [scores["precision"], scores["recall"], scores["accuracy"]] == pytest.approx([precision, recall, accuracy])
    confusion = metrics.confusion_matrix(LARGE[label], decided, labels=options["labels"], **weight)
    assert scores["confusion"] == confusion.tolist()


@pytest.mark.parametrize(
    ("model", "flags", "message"),
    [
        ("ill", "--threshold 30", "from 0 to 1"),
        ("ill", "--threshold nan", "from 0 to 1"),
        ("level", "--threshold 0.5", "squared loss gives none"),
        ("ill", "--explain --keep base", "writes a column 'base'"),
    ],
)
def test_refusals(call, model, flags, message):
    status, _, err = call("predict", model, "--out", "out.csv", *flags.split())
    assert status == 1 and message in err and not list(Path().iterdir())


def test_a_csv_file_with_reasons_is_known_again_and_replaced(call):
    assert [call("predict", "ill", "--explain", "--out", "out.csv", "--overwrite")[0] for _ in range(2)] == [0, 0]
