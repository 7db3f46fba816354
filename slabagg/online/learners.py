"""Learners with River's one-row interface, over a design that is known in advance."""

import math
from collections import defaultdict, deque
from collections.abc import Iterator
from dataclasses import replace
from numbers import Real
from typing import Any, Self

import numpy as np

from slabagg.cluster.placement import Placement
from slabagg.design.batch import Batch, Design
from slabagg.errors import InputError
from slabagg.losses import loss_class
from slabagg.online.engine.coordinator import Coordinator
from slabagg.online.planning.plans import make_plan
from slabagg.settings import Settings
from slabagg.tables.dataset import Dataset
from slabagg.tables.loading import from_arrays
from slabagg.tables.readers.sparse_input import is_sparse


class _Learner:
    def __init__(self, design: Any, settings: Settings, placement: Placement) -> None:
        self._settings, self._placement = settings, placement
        self._coordinator: Coordinator | None = None
        self._closed = False
        if design is not None:
            self._start(design)
        elif settings.prior != "inductive":
            raise InputError(
                "the design (all rows, without labels) is needed in advance, unless the prior is inductive"
            )

    def _start(self, design: Any) -> Coordinator:
        dataset = from_arrays(design, None, regression=self._settings.loss == "squared")
        self._encoding = dataset.encoding
        self._unused: dict[bytes, deque[int]] = defaultdict(deque)
        for position, key in enumerate(key for chunk in dataset.chunks() for key in _keys(chunk.design)):
            self._unused[key].append(position)
        # A copy, since the caller may change the array before the learner is pickled.
        self._design = replace(dataset, held=[[chunk.every(1) for chunk in dataset.chunks()]])
        return self._coordinate(self._design)

    def _coordinate(self, design: Dataset) -> Coordinator:
        plan = make_plan(design, self._settings)
        self._coordinator = Coordinator(plan, self._placement.shards(plan.groups))
        return self._coordinator

    def _play(self, x: Any, y: float) -> float:
        if self._closed:
            raise InputError("this learner has been closed")
        coordinator = self._coordinator or self._start(x.reshape(1, -1) if is_sparse(x) else [x])
        row = self._encoding.transform_one(x)
        # An inductive learner takes any row, and its experts never look at the position.
        unused = deque([0]) if self._settings.prior == "inductive" else self._unused.get(next(_keys(row)))
        if unused is None:
            raise InputError(f"the row {x!r} is not in the design")
        if not unused:
            raise InputError(f"the row {x!r} has already been learned as often as it occurs in the design")
        issued = coordinator.play(Batch(np.array([unused[0]]), row, np.array([y]))).issued[0]
        if not math.isnan(y):
            unused.popleft()
        return float(issued)

    def close(self) -> None:
        """Release the Ray actors, if there are any. Leaving a `with` block does so too.

        Examples
        --------
        >>> from slabagg import OnlineRegressor
        >>> learner = OnlineRegressor([[1], [2]], bound=10)
        >>> learner.close()
        >>> learner.predict_one([1])
        Traceback (most recent call last):
        slabagg.errors.InputError: this learner has been closed
        """
        if self._coordinator and not self._closed:
            self._coordinator.shards.close()
        self._closed = True

    def __getstate__(self) -> dict[str, Any]:
        """As in a checkpoint: what was learned, without the plan, which the design gives again, or any actor."""
        if "_design" not in self.__dict__:  # not started, or from a pickle that holds its plan
            return self.__dict__
        learned = self._coordinator.state() if self._coordinator and not self._closed else None
        return self.__dict__ | {"_coordinator": None, "_placement": replace(self._placement), "learned": learned}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if learned := self.__dict__.pop("learned", None):
            self._coordinate(self._design).restore(learned)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class OnlineClassifier(_Learner):
    """Predicts and learns the rows of `design` one at a time, in any order.

    Parameters
    ----------
    design : array-like, sparse matrix or table of shape (n_rows, n_columns), list of dict, or None
        All the rows that will come, without labels. It may be None with ``prior="inductive"``.
    classes : tuple of two labels, optional
        (negative, positive). By default False and True, which 0 and 1 also stand for, as does -1 for False.
    workers : int, default=0
        The number of Ray actors for the experts, or 0 to work in this process. It never changes the answer.
    address : str, optional
        The Ray cluster for the workers, as HOST:PORT or "auto". By default a local one is started.
    **options
        The other parameters of `run`, such as `loss`, `method` and `seed`.

    Examples
    --------
    >>> from slabagg import OnlineClassifier
    >>> learner = OnlineClassifier([[1], [2], [8], [9]], classes=("well", "ill"), method="full")
    >>> learner.learn_one([2], "well")
    >>> learner.learn_one([8], "ill")
    >>> learner.predict_one([9])
    'ill'
    """

    def __init__(
        self,
        design: Any,
        *,
        classes: tuple[Any, Any] | None = None,
        workers: int = 0,
        address: str | None = None,
        **options: Any,
    ) -> None:
        settings = Settings(**options)
        if settings.loss == "squared":
            raise InputError("the squared loss belongs to OnlineRegressor")
        if classes is not None and (len(classes) != 2 or classes[0] == classes[1]):
            raise InputError(f"classes must be two different labels, the negative one first, not {classes!r}")
        pair: tuple[Any, Any] = (False, True) if classes is None else classes
        self._negative, self._positive = pair
        self._signs = {self._negative: -1.0, self._positive: 1.0} | ({-1: -1.0} if classes is None else {})
        super().__init__(design, settings, Placement(workers, address))

    def predict_proba_one(self, x: Any) -> dict[Any, float]:
        """Predict each class's probability for one row, and learn nothing.

        Parameters
        ----------
        x : dict, or sequence or sparse row of shape (n_columns,)
            A row of the design that has not been learned as often as it occurs there.

        Returns
        -------
        dict
            By class. Under the hinge loss the values are only the votes (1 ± score / margin) / 2.

        Examples
        --------
        >>> from slabagg import OnlineClassifier
        >>> learner = OnlineClassifier([[1], [2], [8], [9]], classes=("well", "ill"), method="full")
        >>> {label: round(p, 1) for label, p in learner.predict_proba_one([9]).items()}
        {'well': 0.5, 'ill': 0.5}
        """
        issued = self._play(x, math.nan)
        p = loss_class(self._settings.loss)(0, self._settings.margin).positive_vote(issued)
        return {self._negative: 1 - p, self._positive: p}

    def predict_one(self, x: Any) -> Any:
        """Predict the class of one row, and learn nothing.

        Parameters
        ----------
        x : dict, or sequence or sparse row of shape (n_columns,)
            A row of the design that has not been learned as often as it occurs there.

        Returns
        -------
        object
            The positive class if its probability is above 1/2, and otherwise the negative one.

        Examples
        --------
        >>> from slabagg import OnlineClassifier
        >>> learner = OnlineClassifier([[1], [2], [8], [9]], classes=("well", "ill"), method="full")
        >>> learner.learn_one([2], "well")
        >>> learner.learn_one([8], "ill")
        >>> learner.predict_one([1])
        'well'
        """
        return self._positive if self.predict_proba_one(x)[self._positive] > 0.5 else self._negative

    def learn_one(self, x: Any, y: Any) -> None:
        """Learn one row's label.

        Parameters
        ----------
        x : dict, or sequence or sparse row of shape (n_columns,)
            A row of the design that has not been learned as often as it occurs there.
        y : object
            One of the two classes.

        Examples
        --------
        >>> from slabagg import OnlineClassifier
        >>> learner = OnlineClassifier([[1], [2], [8], [9]], classes=("well", "ill"), method="full")
        >>> learner.learn_one([8], "ill")
        >>> learner.predict_one([9])
        'ill'
        """
        if y not in self._signs:
            raise InputError(
                f"the label {y!r} is neither {self._negative!r} nor {self._positive!r}: "
                "name the two with classes=(negative, positive)"
            )
        self._play(x, self._signs[y])


class OnlineRegressor(_Learner):
    """Predicts and learns the rows of `design` one at a time, in any order, under the squared loss.

    Parameters
    ----------
    design : array-like, sparse matrix or table of shape (n_rows, n_columns), list of dict, or None
        All the rows that will come, without labels. It may be None with ``prior="inductive"``.
    workers : int, default=0
        The number of Ray actors for the experts, or 0 to work in this process. It never changes the answer.
    address : str, optional
        The Ray cluster for the workers, as HOST:PORT or "auto". By default a local one is started.
    **options
        The other parameters of `run`, except `loss`. `bound` is the largest absolute response to come.

    Examples
    --------
    >>> from slabagg import OnlineRegressor
    >>> learner = OnlineRegressor([[x] for x in range(50)], bound=100)
    >>> for x in range(0, 50, 2):
    ...     learner.learn_one([x], 2 * x)
    >>> round(learner.predict_one([25]), -1)
    50.0
    """

    def __init__(self, design: Any, *, workers: int = 0, address: str | None = None, **options: Any) -> None:
        super().__init__(design, Settings(loss="squared", **options), Placement(workers, address))

    def predict_one(self, x: Any) -> float:
        """Predict the response of one row, and learn nothing.

        Parameters
        ----------
        x : dict, or sequence or sparse row of shape (n_columns,)
            A row of the design that has not been learned as often as it occurs there.

        Returns
        -------
        float
            In the units of the response.

        Examples
        --------
        >>> from slabagg import OnlineRegressor
        >>> learner = OnlineRegressor([[x] for x in range(50)], bound=100)
        >>> for x in range(0, 50, 2):
        ...     learner.learn_one([x], 2 * x)
        >>> round(learner.predict_one([25]), -1)
        50.0
        """
        return self._play(x, math.nan)

    def learn_one(self, x: Any, y: float) -> None:
        """Learn one row's response.

        Parameters
        ----------
        x : dict, or sequence or sparse row of shape (n_columns,)
            A row of the design that has not been learned as often as it occurs there.
        y : float
            A finite number, within ±bound if that was given.

        Examples
        --------
        >>> from slabagg import OnlineRegressor
        >>> learner = OnlineRegressor([[x] for x in range(50)], bound=100)
        >>> for x in range(0, 50, 2):
        ...     learner.learn_one([x], 2 * x)
        >>> round(learner.predict_one([25]), -1)
        50.0
        """
        if not isinstance(y, Real) or not math.isfinite(y):
            raise InputError(f"the response must be a finite number, not {y!r}")
        if self._settings.bound is not None and abs(y) > self._settings.bound:
            raise InputError(f"the response {y!r} lies beyond the bound {self._settings.bound:g}")
        self._play(x, float(y))


def _keys(design: Design) -> Iterator[bytes]:
    """Equal for equal rows of one encoding."""
    starts, features, values = design.sparse
    blocks = design.block + 0.0  # adding zero turns -0.0 into 0.0
    for block, levels, first, stop in zip(blocks, design.levels, starts[:-1], starts[1:], strict=True):
        yield b"".join(part.tobytes() for part in (block, levels, features[first:stop], values[first:stop]))
