"""What the commands say by default, under --verbose, in --help and while they work."""

import json
import re
import sys
import threading
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv as csv
import pytest
from commands import run_command

from slabagg.cli import progress, slabagg
from slabagg.cli.progress import Progress
from slabagg.report.findings import Skill

JARGON = re.compile(r"sampler|rung|ladder|expert|\bslabs?\b", re.IGNORECASE)


@pytest.fixture
def call(tmp_path, monkeypatch, capsys):
    rng = np.random.default_rng(0)
    up, down, idle = rng.normal(size=(3, 400))
    town = rng.integers(3, size=400)
    ill = 2 * up - down + 1.5 * (town == 0) > rng.logistic(size=400)
    columns = {"idle": idle, "town": np.array(list("abc"))[town], "down": down, "up": up}
    monkeypatch.chdir(tmp_path)
    Path("private").mkdir()
    csv.write_csv(pa.table(columns | {"ill": np.where(ill, "yes", "no")}), "private/data.csv")
    return lambda line: (run_command(*line.split()), *capsys.readouterr())


def page_of(call, folder):
    assert call(f"report {folder}")[0] == 0
    return re.sub("<[^>]*>", "", Path(folder, "report.html").read_text(encoding="utf-8").partition("<body>")[2])


@pytest.mark.parametrize("command", ["fit", "run"])
def test_the_terminal_and_the_page_say_what_was_found_and_keep_the_method_for_last(call, command):
    out = call(f"{command} private/data.csv --label ill --out out")[1]
    plain, _, last = page_of(call, "out").partition("How was it computed?")
    summary = json.loads(next(Path("out").glob("*.json")).read_text())
    new_rows = summary["diagnostics"].get("new_rows")
    share = new_rows["loss"] / new_rows["baseline"] if new_rows else summary["total_loss"] / summary["baseline_loss"]
    for text in (out, plain):
        assert "data.csv" in text and "private" not in text and "“ill” (“yes” against “no”)" in text
        assert f"{1 - share:.0%} less log loss than the base rate alone" in text
        assert "up (raises), down (lowers), town" in text and "idle (" not in text
        assert not JARGON.search(text)
    assert "sampler" in last and "sampler" in call(f"{command} private/data.csv --label ill --out more --verbose")[1]


def test_predictions_that_do_not_beat_the_base_rate_get_a_warning(call):
    _, out, err = call("run private/data.csv --label ill --features idle --out out")
    assert "no less log loss" in out and "no clear effect" in out and "Warning: The predictions do not beat" in err
    assert "Needs attentionWarning: The predictions do not beat" in page_of(call, "out")


@pytest.mark.parametrize("command", ["fit", "run"])
def test_separable_rows_get_findings_and_no_intervals(call, command):
    Path("apart.csv").write_text("idle,x,y\n" + "".join(f"{x % 3},{x / 1000},{x > 150}\n" for x in range(300)))
    _, out, err = call(f"{command} apart.csv --label y --out out")
    for text in (out, page_of(call, "out")):
        assert "x (raises; a likely leak)" in text and "idle (" not in text and "odds ratio" not in text
    assert "'x' alone gives the label away" in err


def test_a_wide_run_is_no_failure(call):
    Path("wide.svm").write_text("".join(f"{row % 2} {1 + row % 2}:1 {3 + row}:1\n" for row in range(2100)))
    status, out, _ = call("run wide.svm --label label --out out")
    assert status == 0 and "does not apply: the features are too many" in out
    for text in (out, page_of(call, "out").partition("How was it computed?")[0]):
        assert "less log loss" in text and not re.search("not certified|hindsight|unknown", text, re.IGNORECASE)


@pytest.mark.parametrize(
    ("loss", "baseline", "words"), [(0.999, 1, "under 1% less"), (0.001, 1, "over 99% less"), (0, 0, "no less")]
)
def test_a_saving_is_never_rounded_to_nothing_or_to_all(loss, baseline, words):
    assert Skill("log loss", "the base rate", loss, baseline).comparison.startswith(words)


@pytest.mark.parametrize("name", ["fit", "run", "predict", "evaluate"])
def test_help_has_every_option_in_a_group_and_an_example_that_parses(call, name):
    grouped, _, rest = call(f"{name} --help")[1].partition("Other:")
    command = slabagg.commands[name]
    flags = {option.opts[0] for option in command.params if not getattr(option, "hidden", True)}
    assert set(re.findall(r"^  (--[\w-]+)", grouped, re.MULTILINE)) == flags and "--help" in rest
    assert grouped.index("  --out") < grouped.index("  --workers")
    command.make_context(name, rest.rpartition(f"slabagg {name}")[2].split())


@pytest.mark.parametrize(
    ("command", "steps"), [("fit", ["Reading", "pass 1"]), ("run", ["Reading", "of 400 rows", "certificate"])]
)
def test_each_step_is_reported(call, monkeypatch, command, steps):
    seen = []
    monkeypatch.setattr(Progress, "step", property(fset=lambda _, step: seen.append(step.text)), raising=False)
    monkeypatch.setattr("slabagg.design.rows.CELLS_PER_CHUNK", 1)
    monkeypatch.setattr("slabagg.design.rows.FEWEST_CHUNK_ROWS", 100)
    assert call(f"{command} private/data.csv --label ill --out out --quiet")[0] == 0
    assert re.search(".*".join(steps), " ".join(seen))


def test_a_log_gets_lines_during_a_step_that_reports_nothing(monkeypatch):
    lines, said = [], threading.Event()
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LOG_LINES", 0.001)
    monkeypatch.setattr(progress, "say", lambda text, err: (lines.append(text), said.set()))
    with Progress(quiet=False).showing("Reading a.csv"):
        assert said.wait(60)
    assert lines[0].startswith("Reading a.csv (")


def test_a_terminal_gets_a_bar_with_names_as_text(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    with Progress(quiet=False).showing("Reading [/red].csv"):
        pass
    assert "Reading [/red].csv" in capsys.readouterr().err
