"""The examples that come from scikit-learn's files are what its loaders give."""

import hashlib

import pytest
from sklearn.datasets import load_breast_cancer, load_diabetes

from slabagg.tables.options import TextOptions
from slabagg.tables.readers.examples import open_example


@pytest.mark.parametrize("name", ["breast-cancer", "diabetes"])
def test_an_example_is_the_table_of_scikit_learn(name):
    bunch = load_diabetes(scaled=False) if name == "diabetes" else load_breast_cancer()
    labels = bunch.target if name == "diabetes" else bunch.target_names[bunch.target]
    source = open_example(f"example:{name}", TextOptions(), [], lambda _: True)
    columns = dict(zip(bunch.feature_names, bunch.data.T.tolist(), strict=True))
    assert source.table.to_pydict() == columns | {"label": labels.tolist()}
    assert source.digest == hashlib.sha256(bunch.data.tobytes() + bunch.target.tobytes()).hexdigest()
