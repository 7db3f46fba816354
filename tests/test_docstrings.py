"""Everything public has a numpydoc docstring that names its parameters and has an example that runs."""

import doctest
import inspect
import re
from dataclasses import fields

import pandas as pd
import pytest

import slabagg
from slabagg.settings import Settings


def public_objects():
    for name in slabagg.__all__:
        owner = getattr(slabagg, name)
        yield name, owner
        for member in dir(owner) if inspect.isclass(owner) else ():
            value = getattr(owner, member)
            value = value.fget if isinstance(value, property) else value
            if not member.startswith("_") and inspect.isfunction(value) and value.__module__.startswith("slabagg"):
                yield f"{name}.{member}", value


PUBLIC = dict(public_objects())


def section(value, title):
    found = re.search(rf"^{title}\n-+\n(.*?)(?=^[\w ]+\n---+$|\Z)", inspect.cleandoc(value.__doc__), re.M | re.S)
    return found[1] if found else ""


def entries(value, title):
    """The names in a section that have a description, and a type unless they are **options."""
    return re.findall(r"^(?:\*\*(?=\w+\n)|(?=\w+ : \S))(\w+).*\n    \S", section(value, title), re.M)


def test_methods_and_properties_are_found():
    assert {"SlabClassifier.predict_proba", "SlabRegressor.feature_importances_", "OnlineRegressor.close"} < set(PUBLIC)


@pytest.mark.parametrize("name", PUBLIC)
def test_parameters_and_results_are_described(name):
    value = PUBLIC[name]
    assert value.__doc__
    if not (inspect.isclass(value) and issubclass(value, Exception)):
        signature = inspect.signature(value)
        assert entries(value, "Parameters") == [own for own in signature.parameters if own != "self" and own[0] != "_"]
        assert bool(section(value, "Returns")) == (
            inspect.isfunction(value) and signature.return_annotation is not None
        )
    for line in re.findall(r"^.*(?:ndarray|array-like).*", value.__doc__, re.M):
        assert "of shape (" in line


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name):
    example = doctest.DocTestParser().get_doctest(section(PUBLIC[name], "Examples"), {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted and not failed


def test_run_describes_every_option():
    assert set(entries(slabagg.run, "Other Parameters")) == {field.name for field in fields(Settings)} - {
        "average",
        "weight_kind",
    }


@pytest.mark.parametrize("estimator", [slabagg.SlabClassifier, slabagg.SlabRegressor])
def test_fitted_attributes_are_described(estimator):
    model = estimator().fit(pd.DataFrame({"dose": range(300)}), [0] * 150 + [1] * 150)
    assert set(entries(estimator, "Attributes")) == {name for name in dir(model) if re.fullmatch(r"[a-z]\w*_", name)}
