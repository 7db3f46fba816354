"""A name means one thing, and only losses/ and certificate/ tell the margin losses apart."""

import ast
from collections import defaultdict

import pytest

from slabagg.losses import LOSSES
from slabagg.release import PACKAGE

MODULES = {path.relative_to(PACKAGE).as_posix(): ast.parse(path.read_bytes()) for path in PACKAGE.rglob("*.py")}
MARGIN_LOSSES = set(LOSSES) - {"squared"}


def classes_and_constants(module):
    for statement in module.body:
        if isinstance(statement, ast.ClassDef):
            yield statement.name
        elif isinstance(statement, ast.Assign | ast.AnnAssign):
            stored = (n.id for n in ast.walk(statement) if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store))
            yield from (name for name in stored if name.lstrip("_")[:1].isupper())


def lines_that_ask_for_a_margin_loss(module):
    return [
        node.lineno
        for node in ast.walk(module)
        if isinstance(node, ast.Compare | ast.MatchValue)
        and any(isinstance(part, ast.Constant) and part.value in MARGIN_LOSSES for part in ast.walk(node))
    ]


def test_no_two_classes_or_constants_share_a_name():
    homes = defaultdict(set)
    for path, module in MODULES.items():
        for name in classes_and_constants(module):
            homes[name].add(path)
    assert homes.pop("LOSS") == {f"losses/{name}.py" for name in LOSSES}
    assert {name: paths for name, paths in homes.items() if len(paths) > 1} == {}


def test_no_other_file_asks_which_margin_loss_it_has():
    others = {
        path: module for path, module in MODULES.items() if not path.startswith(("losses/", "online/certificate/"))
    }
    assert [(path, line) for path in others for line in lines_that_ask_for_a_margin_loss(others[path])] == []


@pytest.mark.parametrize("code", ['loss == "hinge"', 'loss in ("logistic", 1)', 'match loss:\n case "hinge": pass'])
def test_such_a_question_is_noticed(code):
    assert lines_that_ask_for_a_margin_loss(ast.parse(code))
