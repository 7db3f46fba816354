"""A pickle holds the stored format, and those of release 0.2.0 keep loading.

stored/v2-pickles-more was made by release 0.2.0 as well. It has the classes that stored/v2-pickles lacks, and each
pickle protocol.
"""

import copy
import gzip
import json
import pickle
import pickletools
import runpy
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import joblib
import numpy as np
import pytest
from sklearn.base import clone

import slabagg
from slabagg import SlabClassifier
from slabagg.estimators.earlier_pickles import KEPT_NAMES

pytestmark = pytest.mark.filterwarnings("ignore:column")

STORED = Path(__file__).parents[1] / "stored"
MAKER = runpy.run_path(str(STORED / "make_pickles.py"))
TABLE = MAKER["training_table"]()
CASES = {
    f"{path.parent.name}/{name}": case
    for path in sorted(STORED.glob("*-pickles*/answers.json"))
    for name, case in json.loads(path.read_text()).items()
}


def unpickled(name):
    return pickle.loads(gzip.decompress((STORED / f"{name}.pickle.gz").read_bytes()))


def modules_of_slabagg(pickled):
    texts = [argument for _, argument, _ in pickletools.genops(pickled) if isinstance(argument, str)]
    return {text for text in texts if text.startswith("slabagg.")}


@pytest.mark.parametrize("name", CASES)
def test_a_stored_pickle_predicts_as_it_did_and_is_pickled_again_with_no_private_name(name):
    case = CASES[name]
    X = MAKER["inputs"](case["input"], TABLE)
    X = X[:3] if case["tolerance"] > 1e-6 else X  # each row of a sampled case is a whole run
    extras = {argument: TABLE[column].to_numpy() for argument, column in case["columns"].items()}
    estimator = unpickled(name)
    answers = MAKER["answers"](estimator, X, extras)
    np.testing.assert_allclose(answers, case["answers"][: len(answers)], rtol=0, atol=case["tolerance"])

    pickled = pickle.dumps(estimator)
    assert modules_of_slabagg(pickled) == {"slabagg.estimators"}
    again = pickle.loads(pickled)
    assert np.array_equal(MAKER["answers"](again, X, extras), answers)
    assert vars(again).keys() == vars(estimator).keys() and again.coefficients_.shape == estimator.coefficients_.shape


def test_a_new_process_needs_nothing_but_pickle():
    program = "import gzip, pickle, sys; print(pickle.load(gzip.open(sys.argv[1])).coef_.shape)"
    file = STORED / "v2-pickles/screening.pickle.gz"
    assert subprocess.check_output([sys.executable, "-c", program, file], text=True) == "(2,)\n"


def test_the_names_that_earlier_pickles_need_are_kept():
    for module, names in KEPT_NAMES.items():
        assert set(names.split()) <= set(dir(import_module(f"slabagg.{module}")))


def test_a_pickle_of_a_loaded_model_of_the_first_format_loads():
    X = TABLE[["dose", "age", "site"]]
    expected = slabagg.load(STORED / "v1/models/default").predict_proba(X)
    assert np.array_equal(unpickled("v2-pickles/loaded-from-v1").predict_proba(X), expected)


def test_an_unfitted_pickle_gains_the_parameters_that_came_later():
    assert unpickled("v2-pickles/unfitted").get_params() == SlabClassifier(curves=True).get_params()


def through_joblib(estimator, folder):
    joblib.dump(estimator, folder / "model.joblib")
    return joblib.load(folder / "model.joblib", mmap_mode="r")


@pytest.mark.parametrize(
    "duplicate", [lambda model, _: copy.copy(model), lambda model, _: copy.deepcopy(model), through_joblib]
)
def test_a_copy_is_whole(duplicate, tmp_path):
    X = MAKER["inputs"]("table", TABLE)
    model = SlabClassifier(reference={"site": "west"}).fit(X, (TABLE["label"] == "ill").astype("int8"))
    model.note = "the user's"
    twin = duplicate(model, tmp_path)
    assert np.array_equal(twin.predict_proba(X), model.predict_proba(X)) and twin.predict(X).dtype == "int8"
    assert twin.summary_ == model.summary_ and twin.note == model.note
    assert np.array_equal(twin.coef_, model.coef_) and twin.feature_names_in_.tolist() == list(X)
    assert clone(twin).get_params() == model.get_params() and not hasattr(clone(twin), "coef_")
