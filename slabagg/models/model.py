"""A fitted model: the encoding, a predictor, and what people read about them."""

from dataclasses import asdict, dataclass
from importlib import import_module
from typing import Any, cast

import numpy as np
import pyarrow as pa

from slabagg.design.batch import Batch, Design
from slabagg.design.rows import ArrayRows
from slabagg.errors import InputError
from slabagg.models.predictor import Classifier, Predictor
from slabagg.numerics.arrays import Floats
from slabagg.numerics.threads import one_blas_thread
from slabagg.places import MODEL_MARKER, Place, reading
from slabagg.settings import Settings
from slabagg.storage.codecs import read_state, write_state
from slabagg.storage.results import read_details, write_tables
from slabagg.tables.encoding import Encoding
from slabagg.tables.stored_encoding import read_encoding, write_encoding

# A model names its predictor's kind, and only this table turns that into code.
PREDICTORS = {
    "posteriors": ("slabagg.models.posteriors", "PosteriorAverage"),
    "last-round": ("slabagg.fitting.conversions.sparse_regression", "LastRound"),
    "linear": ("slabagg.models.linear", "Linear"),
    "ridge-average": ("slabagg.fitting.conversions.ridge_average", "RidgeAverage"),
    "score-classifier": ("slabagg.models.score", "ScoreClassifier"),
    "score-regressor": ("slabagg.models.score", "ScoreRegressor"),
    "softmax": ("slabagg.models.score", "SoftmaxClassifier"),
    "replay": ("slabagg.fitting.conversions.replay", "Replay"),
}


@dataclass(frozen=True)
class Model:
    encoding: Encoding
    settings: Settings
    predictor: Predictor
    summary: dict[str, Any]
    details: dict[str, pa.Table]  # coefficients, and perhaps sample, curves and calibration

    def predict(self, X: Design | Floats, log_odds: bool = False, offset: Floats | None = None) -> Floats:
        """(n,), or (n, classes) for three or more."""
        if (offset is None) != (self.encoding.offset is None) and (len(X) or offset is not None):
            fitted = "without an offset, so it takes none" if offset is not None else "with an offset, so it needs one"
            raise InputError(f"the model was fitted {fitted}")
        work: Any = cast(Classifier, self.predictor).log_odds if log_odds else self.predictor.predict

        def predict_chunk(chunk: Batch) -> Floats:
            features = chunk.design if hasattr(self.predictor, "takes_design") else chunk.X
            if chunk.offset is None:
                return work(features)
            return work(features) + chunk.offset if self.settings.loss == "squared" else work(features, chunk.offset)

        rows = ArrayRows(X, np.empty(len(X)), offset=offset)
        with one_blas_thread():
            return np.concatenate(
                list(map(predict_chunk, rows.chunks() if len(X) else [Batch(np.arange(0), rows.design, rows.y)]))
            )

    def write(self, folder: Place) -> None:
        write_tables(folder, self.details)
        write_state(folder / "parameters.parquet", self.predictor.state())
        stored = {"predictor": self.predictor.kind, "settings": asdict(self.settings)}
        (folder / MODEL_MARKER).write_json(
            {**self.summary, **stored, "encoding": write_encoding(folder, self.encoding)}
        )

    @classmethod
    def read(cls, folder: Place) -> "Model":
        summary = (folder / MODEL_MARKER).read_json()
        with reading(folder):
            settings, encoding = Settings(**summary.pop("settings")), read_encoding(folder, summary.pop("encoding"))
            module, name = PREDICTORS[summary.pop("predictor")]
            state = read_state(folder / "parameters.parquet")
            details = read_details(folder) | {"coefficients": (folder / "coefficients.parquet").read_table()}
            model = cls(
                encoding, settings, getattr(import_module(module), name).from_state(state, settings), summary, details
            )
            model.predict(np.zeros((0, encoding.n_features)))  # parts of two different models do not fit together
        return model
