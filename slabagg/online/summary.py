"""The end of a run: its certificate, and everything that it writes but rounds.parquet."""

import time
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pyarrow as pa

from slabagg.design.response import label_moments
from slabagg.experts.group import Expert
from slabagg.fitting.inference.intervals import Inference, infer
from slabagg.numerics.threads import one_blas_thread
from slabagg.online.certificate.verdict import CERTIFIED_GAP, Verdict, is_certified
from slabagg.online.engine.coordinator import Coordinator
from slabagg.online.session import Session
from slabagg.places import FORMAT_VERSION
from slabagg.settings import Settings
from slabagg.storage.details import coefficient_table, sample_table
from slabagg.tables import arrow
from slabagg.tables.dataset import Dataset


def conclude(session: Session, workers: int, started: float) -> tuple[dict[str, Any], dict[str, pa.Table]]:
    """summary.json, and the other tables by name. `started` is a reading of time.perf_counter."""
    dataset, coordinator = session.dataset, session.coordinator
    plan, encoding = coordinator.plan, dataset.encoding
    experts, families = coordinator.report()
    with one_blas_thread():
        comparator, bound, remarks = plan.theorem(dataset)
        comparator = comparator._replace(lower=min(comparator.lower, comparator.upper))
        n_labels, *moments = label_moments(dataset)
        trace = session.trace.table(dataset, comparator)
        coefficients, inference = _coefficients(dataset, replace(plan.settings, curves=False))

    tables = {"experts": _experts_table(experts), "trace": trace, "coefficients": coefficients, **sample_table(dataset)}
    for facts in families.values():
        facts.pop("coefficients", None)  # the sparse families report them for `fit`; they depend on the row order
    warnings = [warning for facts in families.values() for warning in facts.pop("warnings", [])]

    summary: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "rows": dataset.n_rows,
        "dimension": plan.dimension,
        **{name: getattr(plan.settings, name) for name in ("loss", "method", "prior", "sampler", "seed")},
        "workers": int(workers),
        "n_experts": sum(group.n_experts for group in plan.groups),
        "total_loss": session.total_loss,
        "log_evidence": coordinator.log_evidence,
        "comparator_loss": comparator.lower,
        "baseline_loss": n_labels * plan.loss.of_best_constant(*moments),
        "regret": session.total_loss - comparator.lower,
        "regret_bound": bound,
        "certified": is_certified(session.total_loss, comparator, bound, plan.loss.unit),
        "seconds": time.perf_counter() - started,
        "diagnostics": {
            "choice": plan.reason + _waking(coordinator),
            "settings": asdict(plan.settings),
            "category_columns": [own._asdict() for own in encoding.level_groups],
            "features": encoding.listed_names,
            "classes": encoding.labels and [str(encoding.labels.negative), str(encoding.labels.positive)],
            "labelled_rows": coordinator.labels_seen,
            "comparator_gap": comparator.gap,
            "surviving_experts": len(experts),
            "notices": dataset.notices + inference.notices + plan.notices + list(remarks),
            "intervals": inference.method,
            "compared_with": inference.compared_with,
            "warnings": warnings,
            "families": families,
        },
    }
    if not comparator.gap < CERTIFIED_GAP * plan.loss.unit:
        summary["diagnostics"]["comparator_gap_cause"] = comparator.cause
    if not summary["certified"]:
        summary["diagnostics"]["not_certified_because"] = Verdict.of(summary).reason
    return summary, tables


def _waking(coordinator: Coordinator) -> str:
    if not (watch := coordinator.watch):
        return ""
    if not watch.woken_at:
        return " The regret was watched, and the anchored experts were not woken."
    return (
        f" After {watch.woken_at:,} labels the regret was high, so the anchored experts learned the past and joined in."
    )


def _coefficients(dataset: Dataset, settings: Settings) -> tuple[pa.Table, Inference]:
    """A run stores no predictor, so `model` repeats the estimate, or under a sparse prior is what `fit` would give."""
    sparse, importance = None, None
    if settings.sparsity is not None:
        from slabagg.fitting.conversions.sparse_regression import (
            fit_sparse,  # late: other runs load none of its compiled code
        )

        fit = fit_sparse(dataset, settings)
        sparse, importance = fit.coefficients, fit.importance
    inference = infer(dataset, settings, sparse)
    model = (sparse or inference.intervals).estimate
    table = coefficient_table(dataset.encoding.name_array, inference.intervals, model, settings.intercept, importance)
    return table, inference


def _experts_table(experts: list[tuple[str, Expert]]) -> pa.Table:
    columns: dict[str, Any] = {name: [getattr(expert, name) for _, expert in experts] for name in Expert._fields}
    for name in ("certain_negative", "certain_positive", "anchors"):
        offsets = np.cumsum([0, *(len(rows or ()) for rows in columns[name])], dtype=np.int32)
        values = np.array([row for rows in columns[name] for row in rows or ()], np.int64)
        unlisted = arrow.from_numpy(np.array([rows is None for rows in columns[name]], bool))
        columns[name] = pa.ListArray.from_arrays(arrow.from_numpy(offsets), arrow.from_numpy(values), mask=unlisted)
    return arrow.table({"family": [family for family, _ in experts], **columns})
