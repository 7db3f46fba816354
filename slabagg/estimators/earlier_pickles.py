"""Estimators as release 0.2.0 pickled them, with the model as objects of its private classes.

Those objects are read only as records of their fields, under that release's names, and become the files of a model
of format 2. So nothing here follows the code: every name and key is frozen.

pickle looks each class up by its module. A module that has since moved gets a stand-in. A module that still exists
must keep the names in `KEPT_NAMES`, and a named tuple among them must still take its fields of 0.2.0.
"""

import sys
from types import ModuleType
from typing import Any

import numpy as np
import pyarrow as pa

from slabagg.numerics.arrays import State, nest, stack
from slabagg.storage.codecs import write_state
from slabagg.storage.memory_folder import Files, MemoryPlace
from slabagg.tables import arrow

MOVED_OBJECTS = {
    "batch.linear": "Linear",
    "batch.model": "Model",
    "batch.posteriors": "PosteriorAverage",
    "batch.replay": "Replay",
    "batch.ridge_average": "RidgeAverage",
    "batch.score": "LinearScore ScoreClassifier ScoreRegressor SoftmaxClassifier",
    "batch.sparse_regression": "LastRound",
    "certificate.squared_theorems": "heavy_tailed screening",
    "engine.plan": "Plan",
}
MOVED_TUPLES = {
    "batch.posteriors": "Snapshot WeightedPosterior",
    "batch.ridge_average": "Dependence LadderPath RidgePath",
    "inference.curves": "Curves",
    "samplers.sampler": "Mixture",
}
KEPT_NAMES = {
    "design.frame": "Frame",
    "design.span": "Span",
    "experts.sparse.heavy_tailed": "HeavyTailed",
    "experts.sparse.moments": "merge_sparse",
    "experts.sparse.populations": "PopulationSeed",
    "experts.sparse.screening": "CompressedDesign SupportChains Supports",
    "losses.squared": "SquaredLoss WeightedMean",
    "settings": "Settings",
    "tables.encoding": "Encoding",
    "tables.readers.python_input": "PositionalNames",
    "tables.schema.columns": "CategoryColumn NumberColumn SparseColumns Style Variation",
    "tables.schema.labels": "Labels",
}
FRAME_FIELDS = "intercept centre scale shift basis spreads gram typical_norm longest_norm n_rows"
GROUP_FIELDS = "log_weight n_labels next_refresh log_weights variances rows whiteners masks cells past_rows past_labels"
LEVELS_IN_DOCUMENT = 1000  # format 2 keeps a longer list in encoding.parquet


class _PickledTuple(tuple):
    def __new__(cls, *fields: Any) -> "_PickledTuple":
        return super().__new__(cls, fields)


def _add_stand_ins() -> None:
    for base, modules in (object, MOVED_OBJECTS), (_PickledTuple, MOVED_TUPLES):
        for path, names in modules.items():
            module = sys.modules.setdefault(f"slabagg.{path}", ModuleType(f"slabagg.{path}"))
            for name in names.split():
                setattr(module, name, type(name, (base,), {}))


_add_stand_ins()  # pickle imports an estimator's class, and so this module, before it reads the model


def stored_files(model: Any) -> Files:
    """Return the files that release 0.2.0 would have saved for this unpickled model."""
    folder = MemoryPlace.holding({}, "the pickled model")
    for name, table in model.details.items():
        (folder / f"{name}.parquet").write_table(table)
    kind, state = _predictor(model.predictor)
    write_state(folder / "parameters.parquet", state)
    stored = {"predictor": kind, "settings": vars(model.settings), "encoding": _encoding(folder, vars(model.encoding))}
    (folder / "model.json").write_json(model.summary | stored)
    return folder.contents


def _predictor(predictor: Any) -> tuple[str, State]:
    """Return the stored kind and state."""
    match type(predictor).__name__:
        case "Linear":
            interval = _arrays(interval=[predictor.rule.centre, predictor.rule.bound])
            return "linear", _fields(predictor, "theta") | interval | nest("span", _span(predictor.span))
        case "ScoreRegressor":
            return "score-regressor", _score(predictor.score) | _fields(predictor, "limits")
        case "SoftmaxClassifier":
            return "softmax", _score(predictor.score) | _fields(predictor, "n_rows")
        case "ScoreClassifier":
            return "score-classifier", _score_classifier(predictor)
        case "PosteriorAverage":
            return "posteriors", _posteriors(predictor)
        case "RidgeAverage":
            return "ridge-average", _ridge_average(predictor)
        case "LastRound":
            return "last-round", _last_round(predictor)
        case _:
            return "replay", _fields(predictor, "X y")


def _score(score: Any) -> State:
    state = _fields(score, "centre scale theta longest_entry")
    if score.curves is not None:
        state |= nest("curves", _items(score.curves, "features low high"))
    return state


def _score_classifier(predictor: Any) -> State:
    state = _score(predictor.score) | _fields(predictor, "n_rows experts_share")
    if predictor.experts is not None:
        state |= nest("experts", _posteriors(predictor.experts))
        state |= _arrays(paper_only=predictor.experts.settings.prior == "paper")
    return state


def _posteriors(average: Any) -> State:
    voices = [
        _items(mixture, "weights means roots readouts") | _arrays(about=[number, log_weight, alpha, floor])
        for number, (_, posteriors) in enumerate(average.snapshots)
        for log_weight, mixture, alpha, floor in posteriors
    ]
    state = _arrays(shares=[share for share, _ in average.snapshots], longest_entry=average.longest_entry)
    return state | nest("frame", _fields(average.frame, FRAME_FIELDS)) | nest("voices", stack(voices))


def _ridge_average(average: Any) -> State:
    others, weights = average.dependence
    state = _arrays(constants=[average.test_weight, average.rule.centre, average.rule.bound], dependence=weights)
    state |= nest("span", _span(average.span)) | nest("others", _span(others))
    state |= nest("path", _items(average.path, "thetas gains means shrinks labels last_half"))
    if average.ladder is not None:
        span, path = average.ladder
        state |= nest("ladder span", _span(span)) | nest("ladder", _items(path, "thetas log_weights"))
    return state


def _last_round(predictor: Any) -> State:
    state = _fields(predictor, "X y")
    for number, group in enumerate(predictor.plan.groups):
        present = [name for name in GROUP_FIELDS.split() if name in vars(group)]
        state |= nest(f"group{number}", _fields(group, " ".join(present)))
    return state


def _span(span: Any) -> State:
    return _fields(span, "intercept features centre scale")


def _encoding(folder: MemoryPlace, encoding: dict[str, Any]) -> dict[str, Any]:
    """Write encoding.parquet if it is needed, and return the document."""
    document = {key: encoding[key] for key in ("offset", "label", "weight", "references", "missing")}
    document["labels"] = None if encoding["labels"] is None else _labels(vars(encoding["labels"]))
    if not isinstance(encoding["inputs"], tuple | list):
        sds = vars(encoding["inputs"])["sds"]
        (folder / "encoding.parquet").write_table(arrow.table({"sd": sds}))
        return document | {"sparse_columns": len(sds)}
    columns: list[Any] = [vars(column) for column in encoding["inputs"]]
    long_lists = [
        arrow.table({"level": column["texts"], "share": column["shares"]}) for column in filter(_is_long, columns)
    ]
    if long_lists:
        (folder / "encoding.parquet").write_table(pa.concat_tables(long_lists))
    return document | {"inputs": list(map(_column, columns)), "offered": list(encoding["offered"])}


def _labels(labels: dict[str, Any]) -> dict[str, Any]:
    if labels["many"]:
        return {"classes": labels["many"]}
    return {"negative": labels["negative"], "positive": labels["positive"], "against_rest": labels["is_against_rest"]}


def _is_long(column: dict[str, Any]) -> bool:
    return "texts" in column and len(column["texts"]) - column["texts"].null_count > LEVELS_IN_DOCUMENT


def _column(column: dict[str, Any]) -> dict[str, Any]:
    if _is_long(column):
        return {"kind": "many levels", "name": column["name"], "n_levels": len(column["texts"])}
    if "texts" in column:
        levels = column["texts"].to_pylist()
        return {"kind": "category", "name": column["name"], "levels": levels, "shares": column["shares"].tolist()}
    document = {key: column[key] for key in ("name", "fill", "has_gaps", "is_date", "variation")}
    optional = {"extremes": column["extremes"], "spelling": column["style"][0], "unit": column["style"][1]}
    return {"kind": "number"} | document | {key: value for key, value in optional.items() if value is not None}


def _fields(record: Any, names: str) -> State:
    return {name: np.asarray(vars(record)[name]) for name in names.split()}


def _items(values: tuple[Any, ...], names: str) -> State:
    return dict(zip(names.split(), map(np.asarray, values), strict=True))


def _arrays(**values: Any) -> State:
    return {name: np.asarray(value) for name, value in values.items()}
