"""The examples in the README and in docs/ work as they are written."""

import json
import re
import shlex
from pathlib import Path

import pyarrow.csv as csv
import pytest
from commands import run_command

from slabagg.cli import slabagg

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page):
    """All but diagrams, which have nothing to run."""
    found = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)
    return [(language, text) for language, text in found if language != "mermaid"]


def parse(words):
    """Check the flags of a command that needs a cluster or the reader's own data."""
    flags = slabagg.commands[words[0]].make_context(words[0], words[1:]).params
    if words[0] == "submit":
        parse(list(flags["command"]))


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names, checked = {}, 0
    for language, text in blocks(page):
        if language == "python":
            exec(text, names)
            checked += 1
        for prompt, line in re.findall(r"^(\$ )?(?:\.venv/bin/)?slabagg (.*)", text, re.MULTILINE):
            checked += 1
            if not prompt:
                parse(shlex.split(line))
                continue
            assert run_command(*shlex.split(line)) == 0, line
    assert checked
    printed = capsys.readouterr().out
    shown = [line for language, text in blocks(page) if language == "console" for line in text.splitlines()]
    assert [line for line in shown if not line.startswith(("$", "…")) and line not in printed] == []
    if page.name == "fit.md":
        assert csv.read_csv("predictions.csv").column_names == ["row", "island", "p_positive", "prediction"]
    if page.name == "sequence.md":
        summary = json.loads(Path("monday/summary.json").read_text())
        assert summary["diagnostics"]["drift"]["mattered"] and summary["regret"] < 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_named_files_exist(page):
    text = page.read_text(encoding="utf-8")
    for file, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", text):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
    for name in re.findall(r"(?:[.a-z_]+/)+[a-z_]+\.py", text):
        assert any((ROOT / folder / name).exists() for folder in ("", "slabagg", "tests")), name


def test_every_flag_is_in_the_manual():
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    flags = {flag for command in slabagg.commands.values() for option in command.params for flag in option.opts}
    assert [flag for flag in flags if flag.startswith("--") and flag not in manual] == []
