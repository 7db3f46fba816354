"""What the report reads from a result or a model. The two tables that can be large are streamed."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from slabagg.errors import InputError
from slabagg.losses import loss_class
from slabagg.losses.interface import Loss
from slabagg.numerics.arrays import Floats
from slabagg.places import MODEL_MARKER, RESULT_MARKER, Place
from slabagg.report.effects import Curve, Effects
from slabagg.report.markup import number, shortened
from slabagg.storage.memory_folder import MemoryPlace
from slabagg.storage.results import RunResult, read_details
from slabagg.tables import arrow
from slabagg.tables.encoding import Encoding, LevelGroup
from slabagg.tables.stored_encoding import read_encoding

if TYPE_CHECKING:
    from slabagg.models.model import Model


@dataclass(frozen=True)
class Folder:
    place: Place
    is_run: bool
    summary: dict[str, Any]
    details: dict[str, pa.Table]  # the tables that are held in memory
    encoding: Encoding | None = None  # a model's

    @classmethod
    def open(cls, place: Place) -> "Folder":
        if place.is_folder() and (place / RESULT_MARKER).exists():
            return cls(place, True, (place / RESULT_MARKER).read_json(), read_details(place))
        if place.is_folder() and (place / MODEL_MARKER).exists():
            summary = (place / MODEL_MARKER).read_json()
            return cls(place, False, summary, read_details(place), read_encoding(place, summary["encoding"]))
        raise InputError(f"{place.name}: not a result or a model: name the folder that `run` or `fit` wrote")

    @classmethod
    def of_model(cls, model: "Model") -> "Folder":
        """Return the folder that a model would be stored as."""
        summary = model.summary | {"settings": asdict(model.settings)}
        return cls(MemoryPlace.holding({}, "model"), False, summary, model.details, model.encoding)

    @classmethod
    def of_result(cls, result: RunResult) -> "Folder":
        """Return the folder that a run's result would be stored as."""
        return cls(MemoryPlace.holding({}, "result"), True, result.summary, result._details | {"rounds": result.rounds})

    @property
    def facts(self) -> dict[str, Any]:
        return self.summary["diagnostics"]

    @property
    def settings(self) -> dict[str, Any]:
        return self.facts["settings"] if self.is_run else self.summary["settings"]

    @property
    def loss(self) -> type[Loss]:
        return loss_class(self.summary["loss"])

    @property
    def classes(self) -> list[str]:
        """The negative and the positive one, or all of many."""
        return self.facts["classes"]

    @property
    def has_many_classes(self) -> bool:
        return len(self.classes or ()) > 2

    @property
    def has_curves(self) -> bool:
        return bool(self.settings.get("curves"))

    @property
    def score_title(self) -> str:
        """What a coefficient adds to, in a sentence."""
        if not self.classes:
            return "the prediction"
        if self.has_many_classes:
            return "the log-odds of a class"
        return f"the {self.loss.score_name} of “{shortened(self.classes[1], 30)}”"

    @cached_property
    def effects(self) -> Effects | None:
        if (table := self.details.get("coefficients")) is None:
            return None
        if self.encoding:
            groups = self.encoding.level_groups
        else:
            groups = [LevelGroup(**fields) for fields in self.facts.get("category_columns", [])]
        if self.is_run and self.summary["format_version"] < 3:  # such a run stored no predictor
            table = table.select([name for name in table.column_names if name != "model"])
        return Effects(table, self.summary, bool(self.settings["intercept"]), groups, self.curves)

    @cached_property
    def curves(self) -> dict[str, Curve]:
        """Each column's curve, if it has one."""
        if (stored := self.details.get("curves")) is None:
            return {}
        points = np.array([self.column("curves", name) for name in ("x", "effect", "low", "high")])
        classes = stored["class"].to_pylist() if "class" in stored.column_names else [None] * len(stored)
        rows: dict[tuple[str, str | None], list[int]] = defaultdict(list)
        for row, key in enumerate(zip(stored["column"].to_pylist(), classes, strict=True)):
            if np.isfinite(points[:2, row]).all():
                rows[key].append(row)
        curves: dict[str, Curve] = {}
        for (column, name), chosen in rows.items():
            curves.setdefault(column, {})[name] = points[:, chosen]
        return curves

    @property
    def comparator_kind(self) -> str:
        """The kind of model whose best, in hindsight, the regret is measured against."""
        if self.settings["sparsity"] is not None:
            return "sparse linear model"
        return "linear model within the radius" if self.settings["prior"] == "inductive" else "linear model"

    @property
    def cost(self) -> str:
        """A run's regret, to stand before the name of its loss."""
        regret = self.summary["regret"]
        return f"at least {number(-regret)} less" if regret and regret < 0 else f"at most {number(regret)} more"

    def column(self, table: str, name: str) -> Floats:
        return arrow.to_floats(self.details[table][name])

    def stream(self, table: str, columns: list[str], rows: int = 2**16) -> Iterator[pa.RecordBatch]:
        """Yield some columns of a table in batches, or nothing if the folder has no such table."""
        place = self.place / f"{table}.parquet"
        if table in self.details:
            yield from self.details[table].select(columns).to_batches(rows)
        elif place.exists():
            with place.open_parquet() as parquet:
                yield from parquet.iter_batches(rows, columns=columns, use_threads=False)

    def total_log_weight(self) -> float:
        """Return the log of the surviving experts' total weight."""
        batches = self.stream("experts", ["log_weight"])
        return float(np.logaddexp.reduce([np.logaddexp.reduce(arrow.to_floats(batch[0])) for batch in batches]))
