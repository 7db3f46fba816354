"""scikit-learn estimators: `slabagg fit` and `slabagg predict` for Python."""

import warnings
from dataclasses import asdict
from numbers import Integral
from typing import Any, Self

import numpy as np
from scipy.special import logit
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils import Tags, check_array, check_random_state, column_or_1d
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from slabagg.batch.model import Model, fit_model
from slabagg.errors import InputError
from slabagg.io.dataset import from_arrays
from slabagg.numerics.arrays import Floats
from slabagg.settings import Settings

RENAMED = {"fit_intercept": "intercept", "random_state": "seed"}  # scikit-learn's names for our settings


class _Estimator(BaseEstimator):
    def _fit(self, X: Any, y: np.ndarray, positive: Any = None, **fixed: Any) -> Self:
        options = {RENAMED.get(name, name): value for name, value in self.get_params().items()}
        if not isinstance(options["seed"], Integral):
            options["seed"] = check_random_state(options["seed"]).randint(2**31 - 1)
        settings = Settings(**options, **fixed)
        dataset = from_arrays(_checked(X, self), y, regression=settings.loss == "squared", positive=positive)
        self._adopt(fit_model(dataset, settings), named=_has_names(X))
        _warn(dataset.notices)
        return self

    def _adopt(self, model: Model, named: bool) -> None:
        self._model, self.summary_, self.coefficients_ = model, model.summary, model.details["coefficients"]
        self.n_features_in_ = len(model.encoding.offered)
        self.__dict__.pop("feature_names_in_", None)
        if named:
            self.feature_names_in_ = np.array(model.encoding.offered, dtype=object)
        estimates = np.array([0.0] * (not model.settings.intercept) + self.coefficients_["estimate"].to_pylist())
        self.intercept_: Any = estimates[0]
        self.coef_ = estimates[1:]

    @classmethod
    def _of(cls, model: Model) -> Self:
        estimator, settings = cls(), asdict(model.settings)
        estimator.set_params(**{name: settings[RENAMED.get(name, name)] for name in estimator.get_params()})
        estimator._adopt(model, model.encoding.named)
        return estimator

    def _predictions(self, X: Any) -> Floats:
        check_is_fitted(self)
        X = _checked(X, self)
        if isinstance(X, np.ndarray) and X.shape[1] != self.n_features_in_:
            raise InputError(
                f"X has {X.shape[1]} features, but {type(self).__name__} is expecting {self.n_features_in_} features "
                "as input"
            )
        features, notices = self._model.encoding.transform(X)
        _warn(notices)
        return self._model.predict(features)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def _gives_probabilities(estimator: "SlabClassifier") -> bool:
    return estimator.loss == "logistic"


class SlabClassifier(ClassifierMixin, _Estimator):
    """Binary classification under the logistic or the hinge loss, with nothing to tune or scale.

    The parameters are the flags of `slabagg fit`. X is an array or a pandas, polars or Arrow table; a table's columns
    may hold text and gaps, and are matched by name.

    After `fit`, `coef_` (1, encoded features) and `intercept_` (1,) are posterior means in the data's own units,
    `coefficients_` is an Arrow table of them with names and 95% credible intervals, and `summary_` is the model's
    summary. Predictions average over the posterior, so they are less extreme than these coefficients alone would be.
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
        fit_intercept: bool = True,
        random_state: Any = 0,
    ) -> None:
        self.loss, self.method, self.prior, self.sampler = loss, method, prior, sampler
        self.algorithm, self.average, self.particles = algorithm, average, particles
        self.margin, self.radius, self.fit_intercept, self.random_state = margin, radius, fit_intercept, random_state

    def fit(self, X: Any, y: Any) -> Self:
        if self.loss == "squared":
            raise InputError("the squared loss belongs to SlabRegressor")
        y = _target(y, self)
        classes = _classes(y)
        if len(classes) > 2:
            raise InputError(
                f"Only binary classification is supported, and y has {len(classes)} classes: "
                "wrap the estimator in OneVsRestClassifier"
            )
        if len(classes) < 2:
            raise InputError("y has only one class, so there is nothing to tell apart")
        self._fit(X, y, positive=classes.tolist()[1])
        self.classes_ = classes
        return self

    def _adopt(self, model: Model, named: bool) -> None:
        super()._adopt(model, named)
        labels = model.encoding.labels
        assert labels
        self.classes_ = np.array([labels.negative, labels.positive])
        self.coef_, self.intercept_ = self.coef_[None], np.array([self.intercept_])

    def decision_function(self, X: Any) -> Floats:
        """The log-odds of classes_[1]; under the hinge loss, the score between -margin and margin."""
        values = self._predictions(X)
        return logit(values) if self._model.settings.loss == "logistic" else values

    def predict(self, X: Any) -> np.ndarray:
        positive = self.decision_function(X) > 0
        return self.classes_[positive.astype(int)]

    @available_if(_gives_probabilities)
    def predict_proba(self, X: Any) -> Floats:
        p = self._predictions(X)
        return np.column_stack([1 - p, p])

    @available_if(_gives_probabilities)
    def predict_log_proba(self, X: Any) -> Floats:
        return np.log(self.predict_proba(X))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


class SlabRegressor(RegressorMixin, _Estimator):
    """Linear regression under the squared loss, dense or sparse, with nothing to tune or scale.

    The parameters are the flags of `slabagg fit --loss squared`; X and the fitted attributes are as in SlabClassifier.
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
        fit_intercept: bool = True,
        random_state: Any = 0,
    ) -> None:
        self.method, self.prior, self.algorithm, self.average = method, prior, algorithm, average
        self.particles, self.bound, self.radius, self.sparsity = particles, bound, radius, sparsity
        self.fit_intercept, self.random_state = fit_intercept, random_state

    def fit(self, X: Any, y: Any) -> Self:
        return self._fit(X, check_array(_target(y, self), dtype=float, ensure_2d=False, input_name="y"), loss="squared")

    def predict(self, X: Any) -> Floats:
        return self._predictions(X)


def _has_names(X: Any) -> bool:
    names = getattr(X, "column_names", None) or getattr(X, "columns", ())
    return any(isinstance(name, str) for name in names)


def _checked(X: Any, estimator: BaseEstimator) -> Any:
    """A table as it is, and anything else as numbers, with scikit-learn's own messages."""
    if hasattr(X, "columns"):
        return X
    return check_array(X, dtype=float, ensure_all_finite=False, estimator=estimator, input_name="X")


def _target(y: Any, estimator: BaseEstimator) -> np.ndarray:
    if y is None:
        raise InputError(f"{type(estimator).__name__} requires y to be passed, but the target y is None")
    return column_or_1d(np.asarray(y), warn=True)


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
