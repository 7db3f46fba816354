"""What the two estimators share: fitting a model, applying it to new rows, and pickling it."""

import inspect
import warnings
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from functools import partial
from numbers import Integral
from typing import Any, Self

import numpy as np
import pyarrow as pa
from sklearn.base import BaseEstimator
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted

from slabagg.design.batch import Design
from slabagg.errors import InputError
from slabagg.estimators.arguments import checked_features, column_names, row_numbers, split_offset
from slabagg.estimators.earlier_pickles import stored_files
from slabagg.fitting.fit import fit_model
from slabagg.models.explanation import Explainer
from slabagg.models.model import Model
from slabagg.numerics.arrays import Floats
from slabagg.settings import Settings
from slabagg.tables import arrow
from slabagg.tables.loading import allows_shift, from_arrays

RENAMED = {"fit_intercept": "intercept", "random_state": "seed"}  # scikit-learn's names for our settings
PICKLED_FILES = "_stored_model"  # the key, in a pickle, of the files of the model's folder: part of the stored format
DERIVED_FROM_MODEL = ("_model", "_order", "coefficients_", "coef_", "intercept_")


class ModelEstimator(BaseEstimator):
    # With metadata routing on, an offset reaches these methods without being requested.
    __metadata_request__fit = {"offset": True}
    __metadata_request__score = {"offset": True}

    reference: Mapping[str, Any] | None = None

    def _fit(self, X: Any, y: np.ndarray, weight: Any, offset: Any, positive: Any = None, **fixed: Any) -> None:
        settings = self._settings(fixed)
        is_regression = settings.loss == "squared"
        X = checked_features(X, self)
        offset_column = offset if isinstance(offset, str) else None
        if offset_column is not None:
            X, offset = split_offset(X, offset_column)
        dataset = from_arrays(
            X,
            y,
            regression=is_regression,
            positive=positive,
            weight=row_numbers(weight, "sample_weight"),
            offset=row_numbers(offset, "offset"),
            many_classes=not is_regression,
            reference=self.reference or (),
            may_shift=allows_shift(settings),
        )
        model = fit_model(dataset, settings)
        if offset_column is not None:
            model = replace(model, encoding=replace(model.encoding, offset=offset_column))
        self._adopt(model, named=bool(column_names(X)))
        _warn(dataset.notices + model.summary["diagnostics"].get("weight_notices", []))

    def _settings(self, fixed: dict[str, Any]) -> Settings:
        options = {RENAMED.get(name, name): value for name, value in self.get_params().items() if name != "reference"}
        if not isinstance(options["seed"], Integral):
            options["seed"] = check_random_state(options["seed"]).randint(2**31 - 1)
        if not 0 <= options["seed"] < 2**63:
            raise InputError(f"random_state must be a whole number of at least 0, not {options['seed']!r}")
        return Settings(**options, **fixed)

    @classmethod
    def _of(cls, model: Model) -> Self:
        """Return the fitted estimator of a stored model, with the parameters that it was fitted with."""
        known = asdict(model.settings) | {"reference": dict(model.encoding.references) or None}
        estimator = cls(**{name: known[RENAMED.get(name, name)] for name in cls._get_param_names()})
        estimator._adopt(model, model.encoding.named)
        return estimator

    def _adopt(self, model: Model, named: bool) -> None:
        """Set the fitted attributes."""
        self._model = model
        self.summary_ = model.summary
        self.coefficients_ = model.details["coefficients"]
        self.n_features_in_ = len(model.encoding.offered)
        self.__dict__.pop("feature_names_in_", None)
        if named:
            self.feature_names_in_ = np.array(model.encoding.offered, dtype=object)
        coefficients = model.coefficients()
        self.intercept_: Any = coefficients[0, 0]
        self.coef_ = coefficients[0, 1:]

    @property
    def feature_importances_(self) -> Floats:
        """For each input column, the standard deviation of what it adds to the score, as a share of the sum of all.

        Returns
        -------
        ndarray of shape (n_columns,)
            A column that was left out has 0.

        Examples
        --------
        >>> from slabagg import SlabRegressor
        >>> X = [[x, x % 3] for x in range(100)]
        >>> SlabRegressor().fit(X, range(100)).feature_importances_.round(2)
        array([1., 0.])
        """
        check_is_fitted(self)
        if self._model.settings.curves:
            raise AttributeError("feature_importances_ is for linear scores, and this model has curves")
        sds = self._model.encoding.effect_sds(self.coef_)
        if sds is None:
            raise AttributeError("this model was saved without what feature_importances_ needs: fit it again")
        return sds / sds.sum() if sds.any() else sds

    def explain(self, X: Any, offset: Any = None) -> pa.Table:
        """Split each row's score into what each input column adds to that of an average training row.

        The score is a regressor's `predict`, or a classifier's `decision_function`: of three or more classes, that
        of the predicted one.

        Parameters
        ----------
        X : array-like or table of shape (n_rows, n_columns)
            Named columns are matched to those of `fit` by name, and others by position.
        offset : array-like of shape (n_rows,) or str, optional
            Required if `fit` had one, unless that was a column of `X`.

        Returns
        -------
        pyarrow.Table
            `base`, and an `effect_<column>` for each input column and any offset. Each row's sum is its score.

        Examples
        --------
        >>> from slabagg import SlabRegressor
        >>> model = SlabRegressor().fit([[x] for x in range(101)], [2 * x + 1 for x in range(101)])
        >>> {name: round(value) for name, value in model.explain([[60]]).to_pylist()[0].items()}
        {'base': 101, 'effect_x0': 20}
        """
        design, offset = self._encoded(X, offset)
        columns = Explainer(self._model).columns(design, offset)
        return arrow.table({name: self._oriented(values) for name, values in columns.items()})

    def _oriented(self, scores: Floats) -> Floats:
        """Return one of the model's scores, or a part of it, with the sign that the estimator gives it."""
        return scores

    def _encoded(self, X: Any, offset: Any) -> tuple[Design, Floats | None]:
        """Return the features and the offset of new rows."""
        check_is_fitted(self)
        encoding = self._model.encoding
        X = checked_features(X, self)
        if offset is None and encoding.offset in column_names(X):
            offset = encoding.offset
        if isinstance(offset, str):
            offset = split_offset(X, offset)[1]
        if isinstance(X, np.ndarray):
            X = self._checked_array(X)
        design, notices = encoding.transform(X)
        _warn(notices)
        offset = row_numbers(offset, "offset")
        if offset is None and encoding.offset is not None:
            raise InputError(
                "the model was fitted with an offset, so it needs one: pass offset=. "
                "For cross-validation, keep it in a column of X and give fit that column's name as offset"
            )
        if offset is not None and len(offset) != len(design):
            raise InputError(f"X has {len(design):,} rows, but offset has {len(offset):,}")
        if offset is not None and not np.isfinite(offset).all():
            raise InputError(f"offset, row {np.isfinite(offset).argmin()}: make it a finite number")
        return design, offset

    def _checked_array(self, X: np.ndarray) -> np.ndarray:
        if X.shape[1] != self.n_features_in_:
            raise InputError(
                f"X has {X.shape[1]} features, but {type(self).__name__} is expecting {self.n_features_in_} features "
                "as input"
            )
        # Format 1 took an array of times for numbers.
        if X.dtype.kind in "mM" and not any(getattr(column, "is_date", True) for column in self._model.encoding.inputs):
            _warn(["the model was fitted on numbers, so these times count as ticks of their unit: fit it on times"])
            return np.where(np.isnat(X), np.nan, X.astype(float))
        return X

    def __getstate__(self) -> dict[str, Any]:
        """Return the attributes, with the model as the files that `save` writes: they name no class of slabagg."""
        state = {name: value for name, value in vars(self).items() if name not in DERIVED_FROM_MODEL}
        if hasattr(self, "_model"):
            state[PICKLED_FILES] = self._model.files()
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Read a pickle of this or any earlier release. A parameter that it lacks gets its default."""
        parameters = inspect.signature(type(self)).parameters.values()
        self.__dict__.update({one.name: one.default for one in parameters if one.default is not one.empty})
        files = stored_files(state["_model"]) if "_model" in state else state.get(PICKLED_FILES)
        if files is not None:
            self._adopt(Model.of_files(files), named="feature_names_in_" in state)
        left_out = (*DERIVED_FROM_MODEL, PICKLED_FILES, "_estimates")  # release 0.2.0 had the last
        self.__dict__.update({name: value for name, value in state.items() if name not in left_out})

    @property
    def _repr_html_(self) -> Callable[[], str]:
        """A notebook shows a fitted model's findings, unless scikit-learn is set to display text."""
        diagram: Callable[[], str] = super()._repr_html_
        if not hasattr(self, "_model"):
            return diagram
        from slabagg.report.notebook import model_html  # late: only a notebook needs it

        return partial(model_html, self._model)

    def _repr_mimebundle_(self, **_options: Any) -> dict[str, str]:
        html = {"text/html": self._repr_html_()} if hasattr(self, "_repr_html_") else {}
        return {"text/plain": repr(self)} | html

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.sparse = True
        return tags


def _warn(notices: list[str]) -> None:
    """Warn at the line that called the estimator."""
    level = 1
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("slabagg."):
        frame = frame.f_back
        level += 1
    for notice in notices:
        warnings.warn(notice, stacklevel=level)
