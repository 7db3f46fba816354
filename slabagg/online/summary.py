"""The end of a run: its certificate, its model, and everything that it writes but rounds.parquet."""

import time
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from slabagg.design.frame import Coefficients
from slabagg.experts.group import Expert
from slabagg.fitting.inference.intervals import Inference, coefficients_of, infer
from slabagg.losses.squared import SquaredLoss
from slabagg.models.model import Model
from slabagg.numerics.arrays import Floats
from slabagg.numerics.threads import one_blas_thread
from slabagg.online.certificate.comparator import Guarantee
from slabagg.online.certificate.verdict import CERTIFIED_GAP, Verdict, is_certified
from slabagg.online.engine.coordinator import Coordinator
from slabagg.online.label_summary import LabelSummary
from slabagg.online.run_model import RunModel
from slabagg.online.session import Session
from slabagg.online.static_posterior import static_posterior
from slabagg.places import FORMAT_VERSION
from slabagg.storage.codecs import write_state
from slabagg.storage.details import coefficient_table, sample_table
from slabagg.storage.memory_folder import Files, MemoryPlace
from slabagg.storage.results import LEARNER_FILE
from slabagg.tables import arrow
from slabagg.tables.cells import listed

MODEL_KEYS = ("format_version", "rows", "dimension", "loss", "method", "prior", "sampler", "seed", "seconds")
SORTED_WARNING = (
    "The rows are sorted by their label, so each was easy to predict from those before it. The loss says nothing of "
    "new rows: shuffle the file, put it in the order of time, or use fit."
)


class Conclusion(NamedTuple):
    summary: dict[str, Any]
    tables: dict[str, pa.Table]  # by name
    model_files: Files


class _Estimates(NamedTuple):
    inference: Inference
    coefficients: Coefficients  # under a sparse prior, what `fit` would give
    importance: Any


def conclude(session: Session, workers: int, started: float) -> Conclusion:
    """Certify and describe a session that has played every row. `started` is a reading of time.perf_counter."""
    dataset = session.dataset
    coordinator = session.coordinator
    plan = coordinator.plan
    labels = session.labels
    experts, families = coordinator.report()
    with one_blas_thread():
        fresh = None if plan.settings.sparsity else static_posterior(coordinator, session.forecaster.features)
        learned = fresh.linear.coefficients().estimate if fresh else None
        inference, estimates, importance = _estimates(session, learned)
        comparator, bound, remarks = _guarantee(session, _nearest_to_best(session, inference, learned))
        model = RunModel(session, fresh, estimates, drifts=not labels.is_sorted)
        drift = _drift_facts(session, labels)
        intercept = plan.settings.intercept
        names = dataset.encoding.name_array
        tables = {
            "experts": _experts_table(experts),
            "trace": session.trace.table(comparator.running_losses(dataset)),
            "coefficients": coefficient_table(names, inference.intervals, model.coefficients(), intercept, importance),
            **sample_table(dataset),
        }
        if drift["mattered"]:
            from slabagg.online.drift.paths import paths_table  # late: it brings in scipy.sparse

            tables["drift"] = paths_table(session, model.static_predictor)

    for facts in families.values():
        facts.pop("coefficients", None)  # the sparse families report them for `fit`; they depend on the row order
    warnings = [warning for facts in families.values() for warning in facts.pop("warnings", [])]
    if labels.is_sorted:
        warnings.append(SORTED_WARNING)
    classes = dataset.encoding.labels
    shared_facts = {
        "features": dataset.encoding.listed_names,
        "classes": classes and [str(classes.negative), str(classes.positive)],
        **inference.facts,
    }
    summary: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "rows": dataset.n_rows,
        "dimension": plan.dimension,
        **{name: getattr(plan.settings, name) for name in ("loss", "method", "prior", "sampler", "seed")},
        "workers": int(workers),
        "n_experts": sum(group.n_experts for group in plan.groups),
        "total_loss": session.total_loss,
        "static_loss": session.static_loss,
        "log_evidence": coordinator.log_evidence,
        "comparator_loss": comparator.lower,
        "baseline_loss": labels.n_labels * plan.loss.of_best_constant(labels.mean, labels.variance),
        "regret": session.total_loss - comparator.lower,
        "regret_bound": bound,
        "certified": is_certified(session.total_loss, comparator, bound, plan.loss.unit) and not dataset.rounded,
        "seconds": time.perf_counter() - started,
        "diagnostics": {
            "choice": plan.reason + _waking(coordinator),
            "settings": asdict(plan.settings) | {"drift": session.forecaster.drift is not None},
            "category_columns": [group._asdict() for group in dataset.encoding.level_groups],
            **shared_facts,
            "labelled_rows": coordinator.labels_seen,
            "comparator_gap": comparator.gap,
            "surviving_experts": len(experts),
            "notices": [*dataset.notices, *inference.notices, *plan.notices, *remarks],
            "warnings": warnings,
            "families": families,
            "drift": drift,
            "model": model.diagnostics(),
            **_after_facts(session),
        },
    }
    if dataset.rounded or not comparator.gap < CERTIFIED_GAP * plan.loss.unit:
        summary["diagnostics"]["comparator_gap_cause"] = comparator.cause
    if not summary["certified"]:
        summary["diagnostics"]["not_certified_because"] = Verdict.of(summary).reason

    model_facts = {"choice": summary["diagnostics"]["model"]["is"], "notices": inference.notices, **shared_facts}
    model_summary = {key: summary[key] for key in MODEL_KEYS} | {"diagnostics": model_facts}
    folder = MemoryPlace.holding({}, "the model")
    details = {"coefficients": tables["coefficients"]}
    Model(dataset.encoding, plan.settings, model.predictor, model_summary, details).write(folder)
    write_state(folder / LEARNER_FILE, model.learned().state())
    return Conclusion(summary, tables, folder.contents)


def _guarantee(session: Session, start: Floats | None) -> Guarantee:
    """Return the plan's guarantee, as it stands for the whole mixture and for the rows as they were given."""
    dataset = session.dataset
    plan = session.coordinator.plan
    comparator, bound, remarks = plan.theorem(dataset, start)
    comparator = comparator._replace(lower=min(comparator.lower, comparator.upper))
    if dataset.rounded:  # the lost digits may hold a θ that loses nothing
        comparator = comparator._replace(lower=0.0, cause=f"digits of {listed(dataset.rounded)} were lost in reading")
    # The squared loss's bounds count each share of the prior. A margin loss is held to the paper's constant alone.
    if isinstance(plan.loss, SquaredLoss) and np.isfinite(session.forecaster.most_added_loss):
        bound += session.forecaster.most_added_loss
    if (every := plan.settings.labels_every) > 1:
        remarks += (
            f"Labels were learned only after each {every:,} rows. The regret is measured against the bound for labels "
            f"that come at once, which no theorem promises here: waiting can multiply the regret by up to {every:,}.",
        )
    return Guarantee(comparator, bound, remarks)


def _nearest_to_best(session: Session, inference: Inference, learned: Floats | None) -> Floats | None:
    """Return where the certificate's search starts. From a converged estimate, ordinary rows take it one pass."""
    if learned is None or not inference.estimate:
        return learned
    parameters, found = inference.estimate
    return coefficients_of(parameters, found, found.theta)[0] / session.coordinator.plan.settings.margin


def _estimates(session: Session, learned: Floats | None) -> _Estimates:
    """Return the coefficients and intervals of this file's rows, whatever their order. `learned` only saves time."""
    settings = replace(session.coordinator.plan.settings, curves=False)
    if settings.sparsity is not None:
        from slabagg.fitting.conversions.sparse_regression import fit_sparse  # late: it has compiled code of its own

        fit = fit_sparse(session.dataset, settings)
        return _Estimates(infer(session.dataset, settings, fit.coefficients), fit.coefficients, fit.importance)
    inference = infer(session.dataset, settings, start=learned)
    estimates = Coefficients(inference.intervals.estimate.ravel(), inference.intervals.sd.ravel())
    return _Estimates(inference, estimates, None)


def _drift_facts(session: Session, labels: LabelSummary) -> dict[str, Any]:
    drift = session.forecaster.drift
    mattered = drift is not None and drift.found_drift and session.total_loss < session.static_loss
    facts = {"mattered": mattered, "sorted_by_label": labels.is_sorted}
    return facts | drift.diagnostics() if drift else facts


def _after_facts(session: Session) -> dict[str, Any]:
    carried = session.forecaster.carried
    if not (carried and session.earlier):
        return {}
    learned = session.earlier.learned
    return {"after": {"files": learned.n_files, "rows": learned.n_rows, "weight": float(1 - carried.weights[0])}}


def _waking(coordinator: Coordinator) -> str:
    if not (watch := coordinator.watch):
        return ""
    if not watch.woken_at:
        return " The regret was watched, and the anchored experts were not woken."
    return (
        f" After {watch.woken_at:,} labels the regret was high, so the anchored experts learned the past and joined in."
    )


def _experts_table(experts: list[tuple[str, Expert]]) -> pa.Table:
    columns: dict[str, Any] = {name: [getattr(expert, name) for _, expert in experts] for name in Expert._fields}
    for name in ("certain_negative", "certain_positive", "anchors"):
        columns[name] = _list_array(columns[name])
    return arrow.table({"family": [family for family, _ in experts], **columns})


def _list_array(lists: list[list[int] | None]) -> pa.ListArray:
    offsets = np.cumsum([0, *(len(rows or ()) for rows in lists)], dtype=np.int32)
    values = np.array([row for rows in lists for row in rows or ()], np.int64)
    is_unlisted = arrow.from_numpy(np.array([rows is None for rows in lists], bool))
    return pa.ListArray.from_arrays(arrow.from_numpy(offsets), arrow.from_numpy(values), mask=is_unlisted)
