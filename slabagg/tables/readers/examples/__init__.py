"""The real tables that DATA names as example:NAME."""

import hashlib
from collections.abc import Callable
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from slabagg.errors import InputError
from slabagg.numerics.arrays import Floats
from slabagg.places import Place
from slabagg.tables import arrow
from slabagg.tables.options import EXAMPLE_PREFIX, TextOptions
from slabagg.tables.readers.source import Source, TableSource
from slabagg.tables.readers.text import read_text

EXAMPLES = ("penguins", "breast-cancer", "diabetes")


def open_example(data: str, text: TextOptions, expected: list[str], may_be_numbers: Callable[[str], bool]) -> Source:
    name = data.removeprefix(EXAMPLE_PREFIX).replace("_", "-")
    if name not in EXAMPLES:
        raise InputError(f"{data}: no such example: there are {', '.join(EXAMPLE_PREFIX + name for name in EXAMPLES)}")
    if name == "penguins":
        file = Place.of(Path(__file__).with_name("penguins.csv"))
        return read_text(replace(file, name=data), text, expected, may_be_numbers)
    return _diabetes(data) if name == "diabetes" else _breast_cancer(data)


def _diabetes(data: str) -> Source:
    X = np.loadtxt(_file_of_sklearn("diabetes_data_raw.csv.gz"))
    progression = np.loadtxt(_file_of_sklearn("diabetes_target.csv.gz"))
    names = ["age", "sex", "bmi", "bp", "s1", "s2", "s3", "s4", "s5", "s6"]
    return _table(data, names, X, progression, progression.tolist())


def _breast_cancer(data: str) -> Source:
    cells = np.loadtxt(_file_of_sklearn("breast_cancer.csv"), delimiter=",", skiprows=1)
    measures = ["radius", "texture", "perimeter", "area", "smoothness", "compactness", "concavity"]
    measures += ["concave points", "symmetry", "fractal dimension"]
    names = [form.format(measure) for form in ("mean {}", "{} error", "worst {}") for measure in measures]
    codes = cells[:, -1].astype(np.int64)
    return _table(data, names, cells[:, :-1], codes, [("malignant", "benign")[code] for code in codes])


def _file_of_sklearn(name: str) -> Path:
    """Find one of scikit-learn's data files without importing it, which takes longer than a small fit."""
    package = find_spec("sklearn")
    assert package and package.origin
    return Path(package.origin).parent / "datasets" / "data" / name


def _table(data: str, names: list[str], X: Floats, target: np.ndarray, labels: list) -> Source:
    table = arrow.table({**dict(zip(names, X.T, strict=True)), "label": labels})
    digest = hashlib.sha256(X.tobytes() + target.tobytes()).hexdigest()
    return TableSource(data, table, digest, row_numbers=range(1, len(table) + 1))
