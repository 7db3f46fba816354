"""A fitted model: the encoding, a predictor, and what people read about them."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any, cast

import numpy as np
import pyarrow as pa

from slabagg.design.batch import Design
from slabagg.design.rows import ArrayRows
from slabagg.errors import InputError
from slabagg.losses import loss_class
from slabagg.models.kinds import read_predictor
from slabagg.models.predictor import Classifier, Predictor
from slabagg.numerics.arrays import Floats
from slabagg.numerics.threads import one_blas_thread
from slabagg.places import FORMAT_VERSION, MODEL_MARKER, RESULT_MARKER, Place, reading
from slabagg.settings import Settings
from slabagg.storage.codecs import read_state, write_state
from slabagg.storage.memory_folder import Files, MemoryPlace
from slabagg.storage.ownership import MODEL_OF_RESULT
from slabagg.storage.results import read_details, read_model_files, write_tables
from slabagg.tables import arrow
from slabagg.tables.encoding import Encoding
from slabagg.tables.stored_encoding import read_encoding, write_encoding


@dataclass(frozen=True)
class Model:
    encoding: Encoding
    settings: Settings
    predictor: Predictor
    summary: dict[str, Any]
    details: dict[str, pa.Table]  # coefficients, and perhaps sample, curves and calibration

    def predict(self, X: Design | Floats, offset: Floats | None = None) -> Floats:
        """Return the predictions for encoded rows: (n,), or (n, classes) for three or more."""
        return self._in_chunks(self.predictor.predict, X, offset)

    def log_odds(self, X: Design | Floats, offset: Floats | None = None) -> Floats:
        """Return a classifier's log-odds, or its classes' scores, free of the probabilities' floor."""
        return self._in_chunks(cast(Classifier, self.predictor).log_odds, X, offset)

    def scores(self, X: Design | Floats, offset: Floats | None = None) -> Floats:
        """Return the log-odds where the model gives probabilities, and otherwise its predictions."""
        return self.log_odds(X, offset) if self.gives_probabilities else self.predict(X, offset)

    @property
    def gives_probabilities(self) -> bool:
        return loss_class(self.settings.loss).gives_probabilities

    def coefficients(self) -> Floats:
        """Return the predictor's posterior means in the data's units: (scores, 1 + features), the intercept first."""
        table = self.details["coefficients"]
        name = "model" if "model" in table.column_names else "estimate"  # format 1 has only the latter
        rows = arrow.to_floats(table[name]).reshape(self.encoding.n_scores, -1)
        return rows.copy() if self.settings.intercept else np.pad(rows, ((0, 0), (1, 0)))

    def _in_chunks(
        self, function: Callable[[Design, Floats | None], Floats], X: Design | Floats, offset: Floats | None
    ) -> Floats:
        if offset is not None and self.encoding.offset is None:
            raise InputError("the model was fitted without an offset, so it takes none")
        if offset is None and self.encoding.offset is not None and len(X):
            raise InputError("the model was fitted with an offset, so it needs one")
        rows = ArrayRows(X, np.empty(len(X)), offset=offset)
        with one_blas_thread():
            if not len(X):
                return function(rows.design, offset)
            return np.concatenate([function(chunk.design, chunk.offset) for chunk in rows.chunks()])

    def write(self, folder: Place) -> None:
        write_tables(folder, self.details)
        write_state(folder / "parameters.parquet", self.predictor.state())
        document = self.summary | {
            "format_version": FORMAT_VERSION,
            "predictor": self.predictor.kind,
            "settings": asdict(self.settings),
            "encoding": write_encoding(folder, self.encoding),
        }
        (folder / MODEL_MARKER).write_json(document)

    @classmethod
    def read(cls, folder: Place) -> "Model":
        """Read a model's folder, or the model within a run's result."""
        if (folder / RESULT_MARKER).exists():
            folder = MemoryPlace.holding(read_model_files(folder), (folder / MODEL_OF_RESULT).name)
        summary = (folder / MODEL_MARKER).read_json()
        with reading(folder):
            settings = Settings(**summary.pop("settings"))
            encoding = read_encoding(folder, summary.pop("encoding"))
            predictor = read_predictor(summary.pop("predictor"), read_state(folder / "parameters.parquet"), settings)
            details = read_details(folder) | {"coefficients": (folder / "coefficients.parquet").read_table()}
            model = cls(encoding, settings, predictor, summary, details)
            model.predict(np.zeros((0, encoding.n_features)))  # parts of two different models do not fit together
        return model

    def files(self) -> Files:
        """Return the files that `write` would write."""
        folder = MemoryPlace.holding({}, "the model")
        self.write(folder)
        return folder.contents

    @classmethod
    def of_files(cls, files: Files) -> "Model":
        return cls.read(MemoryPlace.holding(files, "the model"))
