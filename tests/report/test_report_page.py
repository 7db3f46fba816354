"""The page, made from what the commands really write."""

import json
import shutil
from html.parser import HTMLParser

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from commands import run_command

from slabagg.errors import InputError
from slabagg.places import Place
from slabagg.report.calibration import calibration_of
from slabagg.report.chart import linear_axis
from slabagg.report.folder import Folder
from slabagg.report.markup import number
from slabagg.report.page import write_report
from slabagg.report.slabs import region

NAME, CLASS = '"><script>alert(1)</script>', "<img src=x>"


class Page(HTMLParser):
    def __init__(self, folder):
        super().__init__()
        self.tags, self.attributes, self.text = set(), [], ""
        with open(write_report(str(folder), None), encoding="utf-8") as file:
            self.html = file.read()
        self.feed(self.html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes += attributes

    def handle_data(self, data):
        self.text += data + " "

    def count(self, style):
        return sum(style in value.split() for name, value in self.attributes if name == "class")

    def is_drawable(self):
        return not any("nan" in value or "inf" in value for _, value in self.attributes)


def make(folder, command, *flags, rows=60, features=2, scale=1.0):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, features))
    response = 2 * X[:, 0] + rng.normal(size=rows)
    label = response if "squared" in flags else np.where(response > 0, CLASS, "<b>no")
    columns = dict(zip([NAME, "b", "c"], X.T * scale, strict=False))
    pq.write_table(pa.table({**columns, "label": pa.array(label, mask=np.arange(rows) == 3)}), folder / "data.parquet")
    words = [str(folder / "data.parquet"), "--label", "label", "--out", str(folder / "out"), "--quiet", *flags]
    assert run_command(command, *words) == 0
    return folder / "out"


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return make(tmp_path_factory.mktemp("run"), "run", "--method", "full")


@pytest.fixture
def result(original, tmp_path):
    return shutil.copytree(original, tmp_path / "result")


def edit_summary(folder, **changes):
    summary = json.loads((folder / "summary.json").read_text()) | changes
    (folder / "summary.json").write_text(json.dumps(summary))
    return summary


def test_a_run_has_its_verdict_and_every_section(result):
    page, summary = Page(result), edit_summary(result)
    assert f"59 labels one by one cost at most {number(summary['regret'])} more log loss" in page.text
    assert "Certified" in page.text and "theorem" not in page.text
    for title in ("Regret beside its bound", "Calibration", "Weight of each", "The rows and the fit", "credible"):
        assert title in page.text
    assert page.is_drawable()


def test_names_and_labels_stay_text_and_nothing_is_loaded(result):
    page = Page(result)
    assert NAME in page.text and CLASS in page.text
    assert not page.tags & {"script", "img", "link", "iframe", "a"}
    assert not {name for name, _ in page.attributes} & {"src", "href"} and "url(" not in page.html


@pytest.mark.parametrize(
    ("command", "flags", "shape", "phrase"),
    [
        ("run", ("--loss", "hinge", "--method", "full"), {"features": 1}, "What do the scores mean?"),
        ("run", ("--loss", "squared"), {"features": 1, "scale": 1e-200}, "Are the predictions on target?"),
        ("fit", (), {"features": 3, "scale": 1e200}, f"What matters:  {NAME} (raises)."),
        ("fit", ("--loss", "squared", "--no-intercept"), {}, "label up to the median"),
    ],
)
def test_other_losses_and_models(tmp_path, command, flags, shape, phrase):
    page = Page(make(tmp_path, command, *flags, **shape))
    assert phrase in page.text and page.is_drawable()


def test_the_leading_slabs_are_drawn(tmp_path):
    page = Page(make(tmp_path, "run", "--method", "enumerate", "--particles", "64", rows=6, features=1))
    assert page.text.count("A leading slab-expert") == 3 and page.count("region") >= 3


def test_a_region_holds_just_its_points():
    points = np.array([[0, 0], [100, 0], [50, 50], [50, 100], [50, 200]], float)
    corners, is_half_plane = region(points, points[:, 1] > 60, 720)
    assert is_half_plane and corners[:, 1].min() == pytest.approx(75)
    corners, is_half_plane = region(points, np.array([0, 0, 1, 1, 0], bool), 720)
    assert not is_half_plane and sorted(corners.tolist()) == [[50, 50], [50, 100]]


@pytest.mark.parametrize(
    ("changes", "phrase"),
    [
        ({"regret": 1e6}, "beyond the bound"),
        ({}, "known only to within"),
        ({"regret": -2.0}, "at least 2 less log loss"),
        ({"regret": None, "regret_bound": None, "comparator_loss": None}, "may exceed the bound"),
    ],
)
def test_an_uncertified_run_says_why(result, changes, phrase):
    edit_summary(result, certified=False, **changes)
    page = Page(result)
    assert "Not certified" in page.text and phrase in page.text


def test_a_regret_that_is_only_bounded_loosely_is_not_called_beyond_the_bound(result):
    facts = json.loads((result / "summary.json").read_text())["diagnostics"]
    facts |= {"comparator_gap": 1e6, "comparator_gap_cause": "of a cause"}
    edit_summary(result, certified=False, regret=1e6, diagnostics=facts)
    text = Page(result).text
    assert "beyond" not in text and "since of a cause; the regret may or may not exceed the bound" in text


def test_a_long_run_is_binned_into_a_small_page(result):
    repeats = 25_000
    label = pa.array([CLASS, "<b>no", "<b>no", "<b>no", " <IMG src=x>", CLASS, CLASS, CLASS, None] * repeats)
    p = np.tile([0.25] * 4 + [0.95] * 4 + [0.5], repeats)
    pq.write_table(
        pa.table({"label": label, "p_positive": p, "loss": pa.array(p, mask=p == 0.5)}), result / "rounds.parquet"
    )
    bins = calibration_of(Folder.open(Place.of(result)))
    assert bins.counts.tolist() == [4 * repeats] * 2 and bins.observed.tolist() == [0.25, 1]
    assert bins.accuracy == 7 / 8
    assert bins.high[0] - bins.low[0] == pytest.approx(2 * 1.96 * (0.25 * 0.75 / (4 * repeats)) ** 0.5, rel=1e-3)
    assert len(Page(result).html) < 100_000


def test_absent_tables_only_remove_their_sections(result):
    for table in result.glob("*.parquet"):
        table.unlink()
    page = Page(result)
    assert "How was it computed?" in page.text and "figure" not in page.tags


def test_bad_folders_and_names_are_refused(result, tmp_path):
    with pytest.raises(InputError, match="not a result or a model"):
        write_report(str(tmp_path / "nowhere"), None)
    with pytest.raises(InputError, match="ends in .html"):
        write_report(str(result), str(result / "summary.json"))
    assert write_report(str(result), str(tmp_path / "page.html")) == str(tmp_path / "page.html")
    (result / "rounds.parquet").write_text("cut")
    with pytest.raises(InputError, match="rounds.parquet: damaged"):
        write_report(str(result), None)


@pytest.mark.parametrize(("low", "high"), [(0, 0), (5, 5), (-1e-208, 3e-208), (1e200, 7e200), (1000.01, 1000.02)])
def test_an_axis_has_a_few_different_ticks_at_any_scale(low, high):
    ticks = linear_axis("", low, high).ticks
    assert 2 <= len(set(ticks.values())) == len(ticks) <= 7
