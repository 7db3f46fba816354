"""scikit-learn estimators: `slabagg fit` and `slabagg predict` for Python."""

import datetime as dt
import warnings
from collections.abc import Mapping
from dataclasses import asdict
from numbers import Integral
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils import Tags, check_array, check_random_state, column_or_1d
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from slabagg.errors import InputError
from slabagg.fitting.fit import fit_model
from slabagg.losses import loss_class
from slabagg.models.model import Model
from slabagg.numerics.arrays import Floats
from slabagg.settings import CHOICES, Settings
from slabagg.tables.cells import category_key, shown
from slabagg.tables.loading import from_arrays
from slabagg.tables.readers.python_input import as_array, as_table, has_masked_rows
from slabagg.tables.readers.sparse_input import is_sparse

RENAMED = {"fit_intercept": "intercept", "random_state": "seed"}  # scikit-learn's names for our settings
TIME_TYPES = (np.datetime64, np.timedelta64, dt.date, dt.time, dt.timedelta)


class _Estimator(BaseEstimator):
    def _fit(self, X: Any, y: np.ndarray, weight: Any, offset: Any, positive: Any = None, **fixed: Any) -> Self:
        options = {RENAMED.get(name, name): value for name, value in self.get_params().items()}
        if not isinstance(options["seed"], Integral):
            options["seed"] = check_random_state(options["seed"]).randint(2**31 - 1)
        if not 0 <= options["seed"] < 2**63:
            raise InputError(f"random_state must be a whole number of at least 0, not {options['seed']!r}")
        settings = Settings(**options, **fixed)
        regression, weight, offset = (
            settings.loss == "squared",
            _row_numbers(weight, "sample_weight"),
            _row_numbers(offset, "offset"),
        )
        dataset = from_arrays(
            _checked(X, self),
            y,
            regression=regression,
            positive=positive,
            weight=weight,
            offset=offset,
            many_classes=not regression,
        )
        self._adopt(fit_model(dataset, settings), named=_has_names(X))
        _warn(dataset.notices)
        return self

    def _adopt(self, model: Model, named: bool) -> None:
        self._model, self.summary_, self.coefficients_ = model, model.summary, model.details["coefficients"]
        self.n_features_in_ = len(model.encoding.offered)
        self.__dict__.pop("feature_names_in_", None)
        if named:
            self.feature_names_in_ = np.array(model.encoding.offered, dtype=object)
        used = "model" if "model" in self.coefficients_.column_names else "estimate"  # format 1 has only the latter
        rows = self.coefficients_[used].to_numpy().reshape(model.encoding.n_scores, -1)
        self._estimates = np.pad(rows, ((0, 0), (int(not model.settings.intercept), 0)))
        self.intercept_: Any = self._estimates[0, 0]
        self.coef_ = self._estimates[0, 1:]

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
        if (sds := self._model.encoding.effect_sds(self.coef_)) is None:
            raise AttributeError("this model was saved without what feature_importances_ needs: fit it again")
        return sds / (sds.sum() or 1.0)

    @classmethod
    def _of(cls, model: Model) -> Self:
        estimator, settings = cls(), asdict(model.settings)
        estimator.set_params(**{name: settings[RENAMED.get(name, name)] for name in estimator.get_params()})
        estimator._adopt(model, model.encoding.named)
        return estimator

    def _predictions(self, X: Any, offset: Any, log_odds: bool = False) -> Floats:
        check_is_fitted(self)
        X, model = _checked(X, self), self._model
        if isinstance(X, np.ndarray) and X.dtype.kind in "mM" and _learned_from_numbers(model):
            _warn(["the model was fitted on numbers, so these times count as ticks of their unit: fit it on times"])
            X = np.where(np.isnat(X), np.nan, X.astype(float))
        if isinstance(X, np.ndarray) and X.shape[1] != self.n_features_in_:
            raise InputError(
                f"X has {X.shape[1]} features, but {type(self).__name__} is expecting {self.n_features_in_} features "
                "as input"
            )
        features, notices = model.encoding.transform(X)
        _warn(notices)
        if (offset := _row_numbers(offset, "offset")) is not None:
            if len(offset) != len(features):
                raise InputError(f"X has {len(features):,} rows, but offset has {len(offset):,}")
            if not np.isfinite(offset).all():
                raise InputError(f"offset, row {np.isfinite(offset).argmin()}: make it a finite number")
        return model.log_odds(features, offset) if log_odds else model.predict(features, offset)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        return tags


def _gives_probabilities(estimator: "SlabClassifier") -> bool:
    return estimator.loss in CHOICES["loss"] and loss_class(estimator.loss).gives_probabilities


class SlabClassifier(ClassifierMixin, _Estimator):
    """Classification under the logistic or the hinge loss, with nothing to tune or scale.

    Three or more classes get one softmax model, under the logistic loss. On few rows of two classes, predictions
    average over posteriors, and so differ from what `coef_` alone would give.

    Parameters
    ----------
    loss : {"logistic", "hinge"}, default="logistic"
        Only the logistic loss gives probabilities.
    method : {"auto", "enumerate", "mcmc", "full"}, default="auto"
        Which slab-experts: chosen from the design, all of them, a sample, or only the slab that holds every row.
    prior : {"adaptive", "paper", "inductive"}, default="adaptive"
        "paper" has the paper's constants alone, and "adaptive" puts half its mass on a ladder of scales instead.
        "inductive" uses `radius` and nothing of the design; it is for the hinge and squared losses.
    sampler : {"auto", "particles", "gaussian"}, default="auto"
        How one expert's posterior is computed. "gaussian" is a fast approximation.
    algorithm : {"aggregate", "pretrained"}, default="aggregate"
        "pretrained" is the paper's Algorithm 3, for the logistic loss.
    average : {"last", "all"}, default="last"
        Predict with the last posterior, or with the average over all rounds, as the theorem does.
    particles : int, optional
        Particles for each slab, or chains for each population: at least 16. By default it follows the data's size.
    margin : float, default=1.0
        The hinge loss's margin γ.
    radius : float, optional
        With ``prior="inductive"``: the known bound on the norm of the coefficients.
    curves : bool, default=False
        Whether each numeric column gets a smooth curve beside its coefficient.
    weight_kind : {"counts", "sampling"}, default="counts"
        Whether a weight counts copies of its row, or is a sampling weight (survey, balancing), which has no scale.
    fit_intercept : bool, default=True
        Whether the score has a constant term.
    random_state : int, RandomState or None, default=0
        The seed of all random draws.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        In order. Of two, the second is the positive one.
    coef_ : ndarray of shape (1, n_features), or (n_classes, n_features) for three or more
        The predictor's posterior means in the data's own units. Categories and missing values add features.
    intercept_ : ndarray of shape (1,) or (n_classes,)
        The constant term, or 0 without one.
    feature_importances_ : ndarray of shape (n_columns,)
        Each input column's share of the score's variation, which is free of units.
    coefficients_ : pyarrow.Table
        A row for any intercept and for each feature: its name, estimate, standard deviation and 95% interval.
    summary_ : dict
        What was chosen and why, and the notices about the input.
    n_features_in_ : int
        The number of input columns.
    feature_names_in_ : ndarray of shape (n_columns,)
        Their names. Defined only if `X` had names.

    Examples
    --------
    >>> from slabagg import SlabClassifier
    >>> X, y = [[dose] for dose in range(300)], ["well"] * 150 + ["ill"] * 150
    >>> model = SlabClassifier().fit(X, y)
    >>> model.predict([[20], [280]]).tolist()
    ['well', 'ill']
    >>> model.coef_.shape, model.coefficients_["name"].to_pylist()
    ((1, 1), ['(intercept)', 'x0'])
    """

    def __init__(
        self,
        *,
        loss: str = "logistic",
        method: str = "auto",
        prior: str = "adaptive",
        sampler: str = "auto",
        algorithm: str = "aggregate",
        average: str = "last",
        particles: int | None = None,
        margin: float = 1.0,
        radius: float | None = None,
        curves: bool = False,
        weight_kind: str = "counts",
        fit_intercept: bool = True,
        random_state: Any = 0,
    ) -> None:
        self.loss, self.method, self.prior, self.sampler = loss, method, prior, sampler
        self.algorithm, self.average, self.particles = algorithm, average, particles
        self.margin, self.radius, self.fit_intercept, self.random_state = margin, radius, fit_intercept, random_state
        self.curves = curves
        self.weight_kind = weight_kind

    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Self:
        """Learn from rows in any order.

        Parameters
        ----------
        X : array-like or table of shape (n_rows, n_columns)
            An array, or a pandas, polars or Arrow table, whose columns may hold text, dates and missing values.
        y : array-like of shape (n_rows,)
            Labels of two classes or more. Of two, the greater is the positive one.
        sample_weight : array-like of shape (n_rows,), optional
            A row of weight k counts as k copies of it. Weights may be fractional or 0.
        offset : array-like of shape (n_rows,), optional
            Added to each row's score. The model then needs one to predict.

        Returns
        -------
        SlabClassifier
            This estimator, fitted.

        Examples
        --------
        >>> from slabagg import SlabClassifier
        >>> X, y = [[dose] for dose in range(300)], ["well"] * 150 + ["ill"] * 150
        >>> SlabClassifier().fit(X, y).classes_.tolist()
        ['ill', 'well']
        """
        if self.loss == "squared":
            raise InputError("the squared loss belongs to SlabRegressor")
        y = _target(y, self)
        classes, weights = _classes(y), _row_numbers(sample_weight, "sample_weight")
        if weights is not None and len(weights) == len(y) and 0 < np.count_nonzero(weights) < len(y):
            classes = np.unique(y[weights != 0])
            y = np.where(weights != 0, y, classes[:1])
        if gaps := [value for value in classes.tolist() if category_key(value) is None]:
            raise InputError(f"the label {shown(gaps[0])} means no value: rename that class, or drop its rows")
        if len(classes) < 2:
            raise InputError("y has only one class, so there is nothing to tell apart")
        self._fit(X, y, weights, offset, positive=classes.tolist()[1] if len(classes) == 2 else None)
        self._order_classes(classes)
        return self

    def _adopt(self, model: Model, named: bool) -> None:
        super()._adopt(model, named)
        labels = model.encoding.labels
        assert labels
        self._order_classes(np.unique(labels.many) if labels.many else np.array(labels.classes))

    def _order_classes(self, classes: np.ndarray) -> None:
        """scikit-learn sorts classes in its own way, which need not be the model's."""
        labels = self._model.encoding.labels
        assert labels
        if len(classes) > len(labels.classes):
            raise InputError("some labels in y differ only in case, spaces or spelling: rename them")
        self._order = [int(labels.sign(value)) for value in classes.tolist()] if labels.many else [0]
        self.classes_, self.intercept_, self.coef_ = (
            classes,
            self._estimates[self._order, 0],
            self._estimates[self._order, 1:],
        )

    def decision_function(self, X: Any, offset: Any = None) -> Floats:
        """Score each row. Of two classes, a score above 0 predicts ``classes_[1]``.

        Parameters
        ----------
        X : array-like or table of shape (n_rows, n_columns)
            Named columns are matched to those of `fit` by name, and others by position.
        offset : array-like of shape (n_rows,), optional
            Required if `fit` had one.

        Returns
        -------
        ndarray of shape (n_rows,), or (n_rows, n_classes) for three or more
            The log-odds, free of the probabilities' floor. For the hinge loss, the score within ±margin.

        Examples
        --------
        >>> from slabagg import SlabClassifier
        >>> X, y = [[dose] for dose in range(300)], ["well"] * 150 + ["ill"] * 150
        >>> model = SlabClassifier().fit(X, y)
        >>> (model.decision_function([[20], [280]]) > 0).tolist()
        [True, False]
        """
        check_is_fitted(self)
        scores = self._predictions(X, offset, log_odds=_gives_probabilities(self))
        return scores if scores.ndim == 1 else scores[:, self._order]

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """Predict the class of each row.

        Parameters
        ----------
        X : array-like or table of shape (n_rows, n_columns)
            Named columns are matched to those of `fit` by name, and others by position.
        offset : array-like of shape (n_rows,), optional
            Required if `fit` had one.

        Returns
        -------
        ndarray of shape (n_rows,)
            Values of `classes_`.

        Examples
        --------
        >>> from slabagg import SlabClassifier
        >>> X, y = [[dose] for dose in range(300)], ["well"] * 150 + ["ill"] * 150
        >>> model = SlabClassifier().fit(X, y)
        >>> model.predict([[20], [280]]).tolist()
        ['well', 'ill']
        """
        scores = self.decision_function(X, offset)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)]

    @available_if(_gives_probabilities)
    def predict_proba(self, X: Any, offset: Any = None) -> Floats:
        """Predict each class's probability. The hinge loss has no such method.

        Parameters
        ----------
        X : array-like or table of shape (n_rows, n_columns)
            Named columns are matched to those of `fit` by name, and others by position.
        offset : array-like of shape (n_rows,), optional
            Required if `fit` had one.

        Returns
        -------
        ndarray of shape (n_rows, n_classes)
            In the order of `classes_`, and never exactly 0 or 1.

        Examples
        --------
        >>> from slabagg import SlabClassifier
        >>> X, y = [[dose] for dose in range(300)], ["well"] * 150 + ["ill"] * 150
        >>> model = SlabClassifier().fit(X, y)
        >>> model.predict_proba([[20]]).round(1)
        array([[0., 1.]])
        """
        p = self._predictions(X, offset)
        return np.column_stack([1 - p, p]) if p.ndim == 1 else p[:, self._order]

    @available_if(_gives_probabilities)
    def predict_log_proba(self, X: Any, offset: Any = None) -> Floats:
        """Predict the logarithm of each class's probability. The hinge loss has no such method.

        Parameters
        ----------
        X : array-like or table of shape (n_rows, n_columns)
            Named columns are matched to those of `fit` by name, and others by position.
        offset : array-like of shape (n_rows,), optional
            Required if `fit` had one.

        Returns
        -------
        ndarray of shape (n_rows, n_classes)
            In the order of `classes_`, and always finite.

        Examples
        --------
        >>> from slabagg import SlabClassifier
        >>> X, y = [[dose] for dose in range(300)], ["well"] * 150 + ["ill"] * 150
        >>> model = SlabClassifier().fit(X, y)
        >>> model.predict_log_proba([[20], [280]]).argmax(axis=1).tolist()
        [1, 0]
        """
        return np.log(self.predict_proba(X, offset))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = _gives_probabilities(self)
        return tags


class SlabRegressor(RegressorMixin, _Estimator):
    """Linear regression under the squared loss, dense or sparse, with nothing to tune or scale.

    Parameters
    ----------
    method : {"auto", "enumerate", "mcmc", "full"}, default="auto"
        With ``sparsity="screening"``: whether the supports are enumerated or sampled. Otherwise "auto" or "full".
    prior : {"adaptive", "paper", "inductive"}, default="adaptive"
        "paper" has the paper's constants alone, and "adaptive" puts half its mass on a ladder of scales instead.
        "inductive" uses `radius` and nothing of the design; it is for the hinge and squared losses.
    algorithm : {"aggregate", "clipped"}, default="aggregate"
        Squared loss: Vovk's aggregation, or clipped ridge.
    average : {"last", "all"}, default="last"
        Predict with the last posterior, or with the average over all rounds, as the theorem does.
    particles : int, optional
        Particles for each slab, or chains for each population: at least 16. By default it follows the data's size.
    bound : float, optional
        Squared loss: the largest absolute response. By default the range is read from `y`.
    radius : float, optional
        With ``prior="inductive"``: the known bound on the norm of the coefficients.
    sparsity : int or "screening", optional
        Squared loss: a sparse prior, for this many nonzero coefficients or for an unknown number.
    curves : bool, default=False
        Whether each numeric column gets a smooth curve beside its coefficient.
    weight_kind : {"counts", "sampling"}, default="counts"
        Whether a weight counts copies of its row, or is a sampling weight (survey, balancing), which has no scale.
    fit_intercept : bool, default=True
        Whether the score has a constant term.
    random_state : int, RandomState or None, default=0
        The seed of all random draws.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        The predictor's posterior means in the data's own units. Categories and missing values add features.
    intercept_ : float
        The constant term, or 0 without one.
    feature_importances_ : ndarray of shape (n_columns,)
        Each input column's share of the score's variation, which is free of units.
    coefficients_ : pyarrow.Table
        A row for any intercept and for each feature: its name, estimate, standard deviation and 95% interval.
    summary_ : dict
        What was chosen and why, and the notices about the input.
    n_features_in_ : int
        The number of input columns.
    feature_names_in_ : ndarray of shape (n_columns,)
        Their names. Defined only if `X` had names.

    Examples
    --------
    >>> from slabagg import SlabRegressor
    >>> X, y = [[x] for x in range(100)], [2 * x + 1 for x in range(100)]
    >>> model = SlabRegressor().fit(X, y)
    >>> model.coef_.round(1), model.predict([[10]]).round()
    (array([2.]), array([21.]))
    """

    def __init__(
        self,
        *,
        method: str = "auto",
        prior: str = "adaptive",
        algorithm: str = "aggregate",
        average: str = "last",
        particles: int | None = None,
        bound: float | None = None,
        radius: float | None = None,
        sparsity: int | str | None = None,
        curves: bool = False,
        weight_kind: str = "counts",
        fit_intercept: bool = True,
        random_state: Any = 0,
    ) -> None:
        self.method, self.prior, self.algorithm, self.average = method, prior, algorithm, average
        self.particles, self.bound, self.radius, self.sparsity = particles, bound, radius, sparsity
        self.fit_intercept, self.random_state = fit_intercept, random_state
        self.curves = curves
        self.weight_kind = weight_kind

    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Self:
        """Learn from rows in any order.

        Parameters
        ----------
        X : array-like or table of shape (n_rows, n_columns)
            An array, or a pandas, polars or Arrow table, whose columns may hold text, dates and missing values.
        y : array-like of shape (n_rows,)
            The responses, which are finite numbers.
        sample_weight : array-like of shape (n_rows,), optional
            A row of weight k counts as k copies of it. Weights may be fractional or 0.
        offset : array-like of shape (n_rows,), optional
            Added to each row's score. The model then needs one to predict.

        Returns
        -------
        SlabRegressor
            This estimator, fitted.

        Examples
        --------
        >>> from slabagg import SlabRegressor
        >>> X, y = [[x] for x in range(100)], [2 * x + 1 for x in range(100)]
        >>> SlabRegressor().fit(X, y).coef_.round(1)
        array([2.])
        """
        return self._fit(
            X,
            check_array(_target(y, self), dtype=float, ensure_2d=False, input_name="y"),
            sample_weight,
            offset,
            loss="squared",
        )

    def predict(self, X: Any, offset: Any = None) -> Floats:
        """Predict the response of each row.

        Parameters
        ----------
        X : array-like or table of shape (n_rows, n_columns)
            Named columns are matched to those of `fit` by name, and others by position.
        offset : array-like of shape (n_rows,), optional
            Required if `fit` had one.

        Returns
        -------
        ndarray of shape (n_rows,)
            In the units of `y`.

        Examples
        --------
        >>> from slabagg import SlabRegressor
        >>> X, y = [[x] for x in range(100)], [2 * x + 1 for x in range(100)]
        >>> model = SlabRegressor().fit(X, y)
        >>> model.predict([[10], [50]]).round().tolist()
        [21.0, 101.0]
        """
        return self._predictions(X, offset)


def _has_names(X: Any) -> bool:
    names = getattr(X, "column_names", None) or getattr(X, "columns", ())
    return any(isinstance(name, str) for name in names)


def _checked(X: Any, estimator: BaseEstimator) -> Any:
    """A table or sparse matrix as it is, times with their unit, and the rest as numbers, checked by scikit-learn."""
    if hasattr(X, "columns") or is_sparse(X):
        return X
    if isinstance(X, list | tuple) and X and isinstance(X[0], Mapping):
        return as_table(X)[0]
    if np.ma.isMaskedArray(X) or has_masked_rows(X):
        X = as_array(X)
    dtype = None if _holds_times(X) else float
    return check_array(X, dtype=dtype, ensure_all_finite=False, estimator=estimator, input_name="X")


def _holds_times(X: Any) -> bool:
    array = np.asarray(X) if isinstance(X, list | tuple) else X
    if not isinstance(array, np.ndarray):
        return False
    if array.dtype.kind == "O":
        return any(issubclass(kind, TIME_TYPES) for kind in set(map(type, array.flat)))
    return array.dtype.kind in "mM"


def _learned_from_numbers(model: Model) -> bool:
    """As a model of format 1 did when it was given an array of times."""
    return not any(getattr(column, "is_date", True) for column in model.encoding.inputs)


def _target(y: Any, estimator: BaseEstimator) -> np.ndarray:
    if y is None:
        raise InputError(f"{type(estimator).__name__} requires y to be passed, but the target y is None")
    if np.ma.isMaskedArray(y) and np.ma.is_masked(y):
        raise InputError("y has masked values, and an estimator needs a label in every row: leave those rows out")
    return column_or_1d(np.asarray(y), warn=True)


def _row_numbers(values: Any, name: str) -> Floats | None:
    if values is None:
        return None
    try:
        numbers: Floats = np.ma.filled(
            np.ma.asarray(values if np.ma.isMaskedArray(values) else np.asarray(values), dtype=float), np.nan
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers: {error}") from error
    if numbers.ndim != 1:
        raise InputError(f"{name} must have one number for each row, not the shape {numbers.shape}")
    return np.ascontiguousarray(numbers)


def _classes(y: np.ndarray) -> np.ndarray:
    if y.dtype.kind in "biu" and len(y):  # two passes are far quicker than a sort
        ends = np.unique([y.min(), y.max()])
        if sum(np.count_nonzero(y == end) for end in ends) == len(y):
            return ends
    check_array(y, dtype=None, ensure_2d=False, input_name="y")
    check_classification_targets(y)
    return np.unique(y)


def _warn(notices: list[str]) -> None:
    for notice in notices:
        warnings.warn(notice, stacklevel=4)
