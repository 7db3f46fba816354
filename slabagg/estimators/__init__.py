"""scikit-learn estimators: `slabagg fit` and `slabagg predict` for Python.

Pickles name the two classes by this module, so they stay in it.
"""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import Tags
from sklearn.utils.metaestimators import available_if

from slabagg.errors import InputError
from slabagg.estimators.arguments import checked_response, checked_target, row_numbers, sorted_classes
from slabagg.estimators.base import ModelEstimator
from slabagg.losses import loss_class
from slabagg.models.model import Model
from slabagg.numerics.arrays import Floats
from slabagg.settings import CHOICES
from slabagg.tables.cells import category_key, shown


def _gives_probabilities(estimator: "SlabClassifier") -> bool:
    return estimator.loss in CHOICES["loss"] and loss_class(estimator.loss).gives_probabilities


class SlabClassifier(ClassifierMixin, ModelEstimator):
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
    reference : dict, optional
        For a column of categories, by its name, the level that `coefficients_` compares the others with.
    fit_intercept : bool, default=True
        Whether the score has a constant term.
    random_state : int, RandomState or None, default=0
        The seed of all random draws.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        Sorted. Of two, `coef_` and `decision_function` are about the second.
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
        reference: Mapping[str, Any] | None = None,
        fit_intercept: bool = True,
        random_state: Any = 0,
    ) -> None:
        self.loss = loss
        self.method = method
        self.prior = prior
        self.sampler = sampler
        self.algorithm = algorithm
        self.average = average
        self.particles = particles
        self.margin = margin
        self.radius = radius
        self.curves = curves
        self.weight_kind = weight_kind
        self.reference = reference
        self.fit_intercept = fit_intercept
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Self:
        """Learn from rows in any order.

        Parameters
        ----------
        X : array-like or table of shape (n_rows, n_columns)
            An array, or a pandas, polars or Arrow table, whose columns may hold text, dates and missing values.
        y : array-like of shape (n_rows,)
            Labels of two classes or more. Of two, the greater is the positive one.
        sample_weight : array-like of shape (n_rows,), optional
            Their meaning is set by `weight_kind`. Weights may be fractional or 0.
        offset : array-like of shape (n_rows,) or str, optional
            Added to each row's score, so the model needs one to predict. A name takes it from that column of `X`.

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
        y = checked_target(y, self)
        classes = sorted_classes(y)
        weights = row_numbers(sample_weight, "sample_weight")
        if weights is not None and len(weights) == len(y) and 0 < np.count_nonzero(weights) < len(y):
            classes = np.unique(y[weights != 0])  # a class that has no weight does not exist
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
        assert model.encoding.labels
        self._order_classes(np.array(model.encoding.labels.classes))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "classes_" in state:  # they have the type of y, which the model's need not have
            self._order_classes(state["classes_"])

    def _order_classes(self, classes: np.ndarray) -> None:
        """Sort the classes as scikit-learn does, and find each among the model's, whose positive one comes last."""
        labels = self._model.encoding.labels
        assert labels
        if len(classes) > len(labels.classes):
            raise InputError("some labels in y differ only in case, spaces or spelling: rename them")
        self.classes_ = classes if None in labels.classes else np.sort(classes)
        signs = [labels.sign(value) for value in self.classes_.tolist()]
        if labels.many:
            self._order = list(map(int, signs))
            coefficients = self._model.coefficients()[self._order]
        else:
            self._order = [1, 0] if signs[0] > 0 else [0, 1]
            coefficients = self._oriented(self._model.coefficients())
        self.intercept_ = coefficients[:, 0]
        self.coef_ = coefficients[:, 1:]

    def _oriented(self, scores: Floats) -> Floats:
        return -scores if self._order == [1, 0] else scores

    def decision_function(self, X: Any, offset: Any = None) -> Floats:
        """Score each row. Of two classes, a score above 0 predicts ``classes_[1]``.

        Parameters
        ----------
        X : array-like or table of shape (n_rows, n_columns)
            Named columns are matched to those of `fit` by name, and others by position.
        offset : array-like of shape (n_rows,) or str, optional
            Required if `fit` had one, unless that was a column of `X`.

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
        design, offset = self._encoded(X, offset)
        scores = self._model.scores(design, offset)
        return self._oriented(scores) if scores.ndim == 1 else scores[:, self._order]

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """Predict the class of each row.

        Parameters
        ----------
        X : array-like or table of shape (n_rows, n_columns)
            Named columns are matched to those of `fit` by name, and others by position.
        offset : array-like of shape (n_rows,) or str, optional
            Required if `fit` had one, unless that was a column of `X`.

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
        positions = np.where(scores > 0, 1, 0) if scores.ndim == 1 else scores.argmax(axis=1)
        return self.classes_[positions]

    @available_if(_gives_probabilities)
    def predict_proba(self, X: Any, offset: Any = None) -> Floats:
        """Predict each class's probability. The hinge loss has no such method.

        Parameters
        ----------
        X : array-like or table of shape (n_rows, n_columns)
            Named columns are matched to those of `fit` by name, and others by position.
        offset : array-like of shape (n_rows,) or str, optional
            Required if `fit` had one, unless that was a column of `X`.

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
        design, offset = self._encoded(X, offset)
        probabilities = self._model.predict(design, offset)
        if probabilities.ndim == 1:
            probabilities = np.column_stack([1 - probabilities, probabilities])
        return probabilities.take(self._order, axis=1)

    @available_if(_gives_probabilities)
    def predict_log_proba(self, X: Any, offset: Any = None) -> Floats:
        """Predict the logarithm of each class's probability. The hinge loss has no such method.

        Parameters
        ----------
        X : array-like or table of shape (n_rows, n_columns)
            Named columns are matched to those of `fit` by name, and others by position.
        offset : array-like of shape (n_rows,) or str, optional
            Required if `fit` had one, unless that was a column of `X`.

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

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """Return the accuracy of `predict`.

        Parameters
        ----------
        X : array-like or table of shape (n_rows, n_columns)
            Named columns are matched to those of `fit` by name, and others by position.
        y : array-like of shape (n_rows,)
            The true labels.
        sample_weight : array-like of shape (n_rows,), optional
            The rows' weights.
        offset : array-like of shape (n_rows,) or str, optional
            Required if `fit` had one, unless that was a column of `X`.

        Returns
        -------
        float
            The share of rows that are predicted rightly.

        Examples
        --------
        >>> from slabagg import SlabClassifier
        >>> X, y = [[dose] for dose in range(300)], ["well"] * 150 + ["ill"] * 150
        >>> SlabClassifier().fit(X, y).score([[20], [280]], ["well", "ill"])
        1.0
        """
        return float(accuracy_score(y, self.predict(X, offset), sample_weight=sample_weight))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = _gives_probabilities(self)
        return tags


class SlabRegressor(RegressorMixin, ModelEstimator):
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
    reference : dict, optional
        For a column of categories, by its name, the level that `coefficients_` compares the others with.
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
        reference: Mapping[str, Any] | None = None,
        fit_intercept: bool = True,
        random_state: Any = 0,
    ) -> None:
        self.method = method
        self.prior = prior
        self.algorithm = algorithm
        self.average = average
        self.particles = particles
        self.bound = bound
        self.radius = radius
        self.sparsity = sparsity
        self.curves = curves
        self.weight_kind = weight_kind
        self.reference = reference
        self.fit_intercept = fit_intercept
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Self:
        """Learn from rows in any order.

        Parameters
        ----------
        X : array-like or table of shape (n_rows, n_columns)
            An array, or a pandas, polars or Arrow table, whose columns may hold text, dates and missing values.
        y : array-like of shape (n_rows,)
            The responses, which are finite numbers.
        sample_weight : array-like of shape (n_rows,), optional
            Their meaning is set by `weight_kind`. Weights may be fractional or 0.
        offset : array-like of shape (n_rows,) or str, optional
            Added to each row's score, so the model needs one to predict. A name takes it from that column of `X`.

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
        self._fit(X, checked_response(y, self), sample_weight, offset, loss="squared")
        return self

    def predict(self, X: Any, offset: Any = None) -> Floats:
        """Predict the response of each row.

        Parameters
        ----------
        X : array-like or table of shape (n_rows, n_columns)
            Named columns are matched to those of `fit` by name, and others by position.
        offset : array-like of shape (n_rows,) or str, optional
            Required if `fit` had one, unless that was a column of `X`.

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
        design, offset = self._encoded(X, offset)
        return self._model.predict(design, offset)

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """Return the R² of `predict`.

        Parameters
        ----------
        X : array-like or table of shape (n_rows, n_columns)
            Named columns are matched to those of `fit` by name, and others by position.
        y : array-like of shape (n_rows,)
            The true responses.
        sample_weight : array-like of shape (n_rows,), optional
            The rows' weights.
        offset : array-like of shape (n_rows,) or str, optional
            Required if `fit` had one, unless that was a column of `X`.

        Returns
        -------
        float
            1 for a perfect fit, and 0 for one as good as the mean of `y`.

        Examples
        --------
        >>> from slabagg import SlabRegressor
        >>> X, y = [[x] for x in range(100)], [2 * x + 1 for x in range(100)]
        >>> round(SlabRegressor().fit(X, y).score(X, y), 3)
        1.0
        """
        return float(r2_score(y, self.predict(X, offset), sample_weight=sample_weight))


def estimator_of(model: Model) -> SlabClassifier | SlabRegressor:
    """Return the fitted estimator that predicts with this model."""
    return SlabRegressor._of(model) if model.settings.loss == "squared" else SlabClassifier._of(model)
