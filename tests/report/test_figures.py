"""The figures that are printed: their steps, their limits, and the notebook's view of them."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from commands import run_command
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.datasets import load_iris
from sklearn.metrics import roc_auc_score

import slabagg
from slabagg.report.effects import Effects
from slabagg.report.figures import figure_cells
from slabagg.report.markup import tag
from slabagg.report.notebook import model_html, result_html

UNREADABLE = re.compile(r"\binf\b|\bnan\b|∞|\de[-+−]\d")


@pytest.fixture
def fit(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def terminal_and_page(table, *flags):
        if not isinstance(table, str):
            table.to_csv("data.csv", index=False)
            table = "data.csv"
        assert run_command("fit", table, "--label", "label", "--out", "model", *flags) == 0
        assert run_command("report", "model") == 0
        return capsys.readouterr().out, Path("model/report.html").read_text(encoding="utf-8").partition("<body>")[2]

    return terminal_and_page


def text_of(html):
    return re.sub("<[^>]*>", " ", html)


def customers(n=1500):
    random = np.random.default_rng(0)
    table = pd.DataFrame({"income": random.normal(5e4, 2e4, n), "rate": random.normal(0, 0.003, n)})
    table["claims"] = random.poisson(0.08, n)
    table["label"] = table.income / 3e4 - 200 * table.rate + table.claims > 1.5 + random.logistic(size=n)
    return table


def test_an_odds_ratio_has_its_interval_and_a_readable_step(fit):
    out, _ = fit(customers())
    stored = pd.read_parquet("model/coefficients.parquet").set_index("name")
    for name, step, shown in ("income", 1e4, ["10,000"]), ("rate", 1e-3, ["0.001"]), ("claims", 1, []):
        cells = re.split(" {2,}", re.search(f"^{name} .*", out, re.MULTILINE)[0])
        printed = [float(value) for value in (cells[4], *cells[5].split(" to "))]
        np.testing.assert_allclose(printed, np.exp(step * stored.loc[name, ["estimate", "low", "high"]]), rtol=0.01)
        assert cells[6:] == shown


def test_separated_classes_show_only_the_models_moderate_figures(fit):
    out, page = fit("example:breast-cancer")
    for text in (out, text_of(page).partition("How was it computed?")[0]):
        assert "coefficient" in text and "odds ratio" not in text and not UNREADABLE.search(text)
    assert "15 more rows" in page and "<details>" in page


def test_one_separated_class_is_left_out_and_named(fit):
    iris = load_iris(as_frame=True)
    out, page = fit(iris.data.assign(label=iris.target_names[iris.target]))
    assert "class virginica" in out and "class setosa" not in out and "no coefficient of “setosa”" in out
    assert "Class “virginica”" in page and "Class “setosa”" not in page


def test_the_page_leads_with_the_auc_and_keeps_routine_gaps_out_of_the_way(fit):
    table = customers()
    table.loc[::10, "income"] = np.nan
    _, page = fit(table)
    assert re.search(r"<h1>On new rows, expect an AUC of 0\.7\d\d", page) and "All 1,500 labelled rows" in page
    assert page.index("Which columns matter?") < page.index("How large is each effect?")
    assert "Needs attention" not in page and "1 note on how the table was read" in page and "in the model" not in page
    table.loc[400:, "rate"] = np.nan
    assert re.search("Needs attention.{0,30}Column &#x27;rate&#x27; is missing", fit(table, "--overwrite")[1])


def test_columns_that_say_nothing_get_no_auc(fit):
    out, page = fit(customers().assign(income=1.0, rate=0.0, claims=2))
    assert "no less log loss" in out and "AUC" not in out + page


def test_a_regression_leads_with_its_rmse_and_a_sampled_calibration_says_so(fit):
    table = customers(60_000)
    noisy = table[:2000].assign(label=table.income + np.random.default_rng(1).normal(0, 5000, 60_000))
    assert re.search(r"<h1>On new rows, expect an RMSE of (4,9|5,0|5,1)\d\d", fit(noisy, "--loss", "squared")[1])
    page = fit(table, "--overwrite")[1]
    used = pd.read_parquet("model/calibration.parquet").rows.sum()
    assert used < 60_000 and f"A sample of {used:,.0f} of the 60,000 labelled rows" in page


def test_a_model_without_stored_findings_gives_a_curve_no_direction(fit):
    out, _ = fit(customers(), "--curves")
    assert "income (raises)" in out and re.search("income +a curve, between", out)
    summary = json.loads(Path("model/model.json").read_text())
    del summary["diagnostics"]["importance"], summary["diagnostics"]["odds_steps"]
    Path("model/model.json").write_text(json.dumps(summary))
    assert run_command("report", "model") == 0
    matters = re.search("What matters: (.*?)</p>", Path("model/report.html").read_text(encoding="utf-8"))[1]
    assert "leaving curves aside" in matters and "raises" not in matters


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(estimate=st.floats(-1e300, 1e300), half_width=st.floats(1e-300, 1e300))
def test_any_coefficient_prints_in_short_cells(estimate, half_width):
    columns = {"name": "x", "estimate": estimate, "low": estimate - half_width, "high": estimate + half_width}
    table = pa.table({name: [value] for name, value in columns.items()})
    effects = Effects(table, {"loss": "logistic", "diagnostics": {}}, False, [])
    cells = figure_cells(effects, effects.shown(10, clearest_first=False)[0].terms[0].effects[0])
    assert max(map(len, cells)) <= 36 and not UNREADABLE.search(" ".join(cells[3:]))


def test_control_characters_reach_neither_attributes_nor_text(fit):
    name = "a\x1b[31m\u202eb\x07"
    assert tag("p", name, title=name).isprintable()
    out, page = fit(customers().rename(columns={"income": name}), "--curves")
    assert "aria-label" in page and r"a\x1b[31m\u202eb\x07" in page
    assert (out + page).replace("\n", "").isprintable()


def test_a_notebook_shows_the_findings_with_styles_that_stay_inside():
    table = customers().rename(columns={"rate": "<b>rate"})
    X = table.drop(columns="label")
    result = slabagg.run(X, table.label)
    assert f"an AUC of {roc_auc_score(table.label, result.rounds['p_positive']):.3f}" in result_html(result)
    for html in (model_html(slabagg.SlabClassifier().fit(X, table.label)._model), result_html(result)):
        assert "&lt;b&gt;rate (lowers)" in html and "odds ratio" in html
        selectors = re.findall(r"^ *([^@\s][^{\n]*)\{", re.search("<style>(.*)</style>", html, re.DOTALL)[1], re.M)
        assert len(selectors) > 50
        assert all(part.startswith("div.slabagg") for rule in selectors for part in rule.split(", "))
