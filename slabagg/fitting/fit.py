"""A fit, from encoded rows to a model."""

import time
from functools import partial
from typing import TYPE_CHECKING

from slabagg.design.frame import Coefficients
from slabagg.fitting.options import check_options, option_notices
from slabagg.fitting.outcome import Fit
from slabagg.models.model import Model
from slabagg.numerics.threads import one_blas_thread
from slabagg.places import FORMAT_VERSION
from slabagg.settings import Settings
from slabagg.storage.details import coefficient_table, sample_table, with_classes
from slabagg.tables.dataset import Dataset

if TYPE_CHECKING:
    from slabagg.fitting.inference.training import Training


def fit_model(dataset: Dataset, settings: Settings) -> Model:
    # Imported late: predicting needs none of it.
    from slabagg.fitting.effects import curves_table
    from slabagg.fitting.inference.intervals import infer
    from slabagg.fitting.inference.training import Training
    from slabagg.fitting.left_out import new_rows_of

    check_options(dataset, settings)
    started, encoding = time.perf_counter(), dataset.encoding
    with one_blas_thread():
        training = Training.of(dataset, settings)
        fit, details = _fit(dataset, training, settings), sample_table(dataset)
        model = Coefficients(*(own[..., : 1 + encoding.n_features] for own in fit.coefficients))  # less any ramps
        inference = infer(dataset, settings, model, training, fit.mode)  # last: a checkpoint knows passes by number
        new_rows = new_rows_of(fit, training)
        if training.curves and fit.mode:
            details["curves"] = curves_table(encoding, training.curves, fit.mode, fit.unit)
    coefficients = coefficient_table(
        encoding.name_array, inference.intervals, model.estimate, settings.intercept, fit.importance
    )
    notices = dataset.notices + option_notices(training, settings) + fit.notices + new_rows.notices + inference.notices
    summary = {
        "format_version": FORMAT_VERSION,
        "rows": dataset.n_rows,
        "dimension": fit.dimension,
        **{name: getattr(fit.settings, name) for name in ("loss", "method", "prior", "sampler", "seed")},
        "seconds": time.perf_counter() - started,
        "diagnostics": {
            "choice": fit.reason,
            "features": encoding.listed_names,
            "classes": encoding.labels and [str(value) for value in encoding.labels.classes],
            "notices": notices,
            "intervals": inference.method,
            **({"compared_with": inference.compared_with} if inference.compared_with else {}),
            **new_rows.facts,
            **fit.diagnostics,
        },
    }
    details = {"coefficients": with_classes(coefficients, encoding.labels), **details, **new_rows.tables}
    return Model(encoding, fit.settings, fit.predictor, summary, details)


def _fit(dataset: Dataset, training: "Training", settings: Settings) -> Fit:
    # Imported late, so that a fit loads only the compiled code of its own loss.
    if settings.loss == "squared":
        from slabagg.fitting.regression import fit_regression

        return fit_regression(dataset, settings, training)
    from slabagg.fitting.classification import fit_classification

    if settings.method in ("enumerate", "mcmc"):
        from slabagg.fitting.conversions.replay import fit_replay

        return fit_replay(dataset, settings, partial(fit_classification, dataset, training))
    return fit_classification(dataset, training, settings)
