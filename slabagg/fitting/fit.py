"""A fit, from encoded rows to a model."""

import time
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import pyarrow as pa

from slabagg.errors import InputError
from slabagg.fitting.options import check_options, curve_notices, is_default
from slabagg.fitting.outcome import Fit
from slabagg.models.model import Model
from slabagg.numerics.threads import one_blas_thread
from slabagg.places import FORMAT_VERSION
from slabagg.settings import Settings
from slabagg.storage.details import coefficient_table, sample_table, with_classes
from slabagg.tables.dataset import Dataset

# Most imports in this file are late: predicting needs none of them, and a fit loads only its own method's kernels.
if TYPE_CHECKING:
    from slabagg.fitting.training import Training


@one_blas_thread()
def fit_model(dataset: Dataset, settings: Settings) -> Model:
    """Learn a predictor, and then everything that is reported about it."""
    from slabagg.fitting.inference.intervals import infer
    from slabagg.fitting.training import Training

    check_options(dataset, settings)
    started = time.perf_counter()
    encoding = dataset.encoding
    training = Training.of(dataset, settings)
    fit = _learn(dataset, training, settings)

    report = _Report(dataset.notices + curve_notices(training, settings) + fit.notices, dict(fit.diagnostics), {})
    report.tables.update(sample_table(dataset))
    _check_rows(report, dataset, training, fit)
    if fit.mode and is_default(settings):
        _assess_default(report, dataset, training, fit)

    inference = infer(dataset, settings, fit.coefficients, training, fit.mode)
    report.notices.extend(inference.notices)
    report.facts.update(inference.facts)
    estimate = fit.coefficients.estimate[..., : 1 + encoding.n_features].copy()  # less any ramps
    estimate[..., 0] -= estimate[..., 1:] @ encoding.shifts  # some columns were read less an exact origin
    coefficients = coefficient_table(
        encoding.name_array, inference.intervals, estimate, settings.intercept, fit.importance
    )
    details = {"coefficients": with_classes(coefficients, encoding.labels), **report.tables}
    summary = _summary(dataset, fit, report, time.perf_counter() - started)
    return Model(encoding, fit.settings, fit.predictor, summary, details)


class _Report(NamedTuple):
    """What the steps after the learning add to a model."""

    notices: list[str]
    facts: dict[str, Any]  # for the summary's diagnostics
    tables: dict[str, pa.Table]


def _learn(dataset: Dataset, training: "Training", settings: Settings) -> Fit:
    """Run the method that the settings ask for."""
    if not training.summary.n_labelled:
        outcome = "response" if settings.loss == "squared" else "label"
        raise InputError(f"no row has a {outcome}: a fit needs at least one")
    if is_default(settings):
        from slabagg.fitting.default import fit_default

        return fit_default(training, settings)
    if settings.sparsity is not None:
        from slabagg.fitting.conversions.sparse_regression import fit_sparse

        return fit_sparse(dataset, settings)
    if settings.loss == "squared":
        from slabagg.fitting.conversions.ridge import fit_ridge

        return fit_ridge(dataset, settings)
    if settings.method in ("enumerate", "mcmc"):
        from slabagg.fitting.conversions.replay import fit_replay

        return fit_replay(dataset, settings, partial(_learn, dataset, training))
    from slabagg.fitting.conversions.full_slab import fit_full_slab

    return fit_full_slab(dataset, settings)


def _check_rows(report: _Report, dataset: Dataset, training: "Training", fit: Fit) -> None:
    """Report weights that do not look like counts, and columns that separate the classes."""
    from slabagg.fitting.weights import count_notices

    has_classes = fit.settings.loss != "squared"
    if dataset.weight is not None and not training.is_sampled:
        notices = count_notices(training.summary, has_classes)
        if notices:
            report.notices.extend(notices)
            report.facts["weight_notices"] = notices
    if has_classes:
        from slabagg.fitting.separation import find_separation

        facts, notices = find_separation(training, dataset.encoding, fit.settings.intercept, fit.coefficients)
        report.facts.update(facts)
        report.notices.extend(notices)


def _assess_default(report: _Report, dataset: Dataset, training: "Training", fit: Fit) -> None:
    """Report what needs the default's mode: the loss on new rows, any drift in file order, and the curves."""
    from slabagg.fitting.effects import curves_table
    from slabagg.fitting.left_out import estimate_new_rows
    from slabagg.fitting.order import drift_notices

    assert fit.mode
    new_rows = estimate_new_rows(fit, fit.mode, training)
    report.notices.extend(new_rows.notices + drift_notices(training.given, fit.mode))
    report.facts.update(new_rows.facts)
    report.tables.update(new_rows.tables)
    if training.curves:
        report.tables["curves"] = curves_table(dataset.encoding, training.curves, fit.mode, fit.unit)


def _summary(dataset: Dataset, fit: Fit, report: _Report, seconds: float) -> dict[str, Any]:
    labels = dataset.encoding.labels
    return {
        "format_version": FORMAT_VERSION,
        "rows": dataset.source.n_rows,
        "dimension": fit.dimension,
        **{name: getattr(fit.settings, name) for name in ("loss", "method", "prior", "sampler", "seed")},
        "seconds": seconds,
        "diagnostics": {
            "choice": fit.reason,
            "features": dataset.encoding.listed_names,
            "classes": labels and [str(value) for value in labels.classes],
            "notices": report.notices,
            **report.facts,
        },
    }
