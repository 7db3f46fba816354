"""Learners with River's one-row interface, over a design that is known in advance or an endless stream."""

import math
from dataclasses import asdict
from numbers import Real
from typing import Any, Self

import numpy as np

from slabagg.cluster.placement import Placement
from slabagg.design.batch import Design
from slabagg.errors import InputError
from slabagg.losses import loss_class
from slabagg.numerics.arrays import nest, unnest
from slabagg.online.endless import EndlessPlayer, check_endless
from slabagg.online.row_player import DesignPlayer, RowPlayer, design_from_state, design_state
from slabagg.places import FORMAT_VERSION, MODEL_MARKER, reading
from slabagg.settings import Settings
from slabagg.storage.codecs import read_state, write_state
from slabagg.storage.memory_folder import MemoryPlace
from slabagg.storage.results import LEARNER_FILE
from slabagg.tables.encoding import Encoding
from slabagg.tables.loading import allows_shift, from_arrays
from slabagg.tables.readers.sparse_input import is_sparse
from slabagg.tables.stored_encoding import read_encoding, write_encoding


class _Learner:
    def __init__(self, design: Any, settings: Settings, placement: Placement, endless: bool) -> None:
        if endless not in (True, False):
            raise InputError(f"endless must be True or False, not {endless!r}")
        if settings.labels_every != 1:
            raise InputError("labels_every is for run: here, call learn_one whenever a label has come")
        if endless:
            check_endless(settings)
        if design is None and endless:
            raise InputError("an endless learner needs a sample of rows, to show it the columns and their scales")
        if design is None and settings.prior != "inductive":
            raise InputError(
                "the design (all rows, without labels) is needed in advance, unless the prior is inductive: "
                "or pass a sample of rows with endless=True"
            )
        self._settings = settings
        self._placement = placement
        self._is_endless = bool(endless)
        self._is_closed = False
        self._player: RowPlayer | None = None if design is None else self._player_for(design)

    def _player_for(self, rows: Any) -> RowPlayer:
        dataset = from_arrays(
            rows,
            None,
            regression=self._settings.loss == "squared",
            is_sample=self._is_endless,
            may_shift=allows_shift(self._settings),
        )
        design = Design.stacked([chunk.design for chunk in dataset.chunks()])
        # A copy, since the caller may change the array later.
        return self._new_player(dataset.encoding, design.take(np.arange(len(design))))

    def _new_player(self, encoding: Encoding, design: Design) -> RowPlayer:
        player_class = EndlessPlayer if self._is_endless else DesignPlayer
        return player_class(encoding, design, self._settings, self._placement)

    def _play(self, x: Any, y: float) -> float:
        if self._is_closed:
            raise InputError("this learner has been closed")
        if self._player is None:
            self._player = self._player_for(x.reshape(1, -1) if is_sparse(x) else [x])
        return self._player.play(x, y)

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
        if self._player:
            self._player.close()
        self._player = None
        self._is_closed = True

    def __getstate__(self) -> dict[str, Any]:
        """Return the learner as files of the stored format, which name no code."""
        folder = MemoryPlace.holding({}, "the pickled learner")
        document = {
            "format_version": FORMAT_VERSION,
            "settings": asdict(self._settings),
            "workers": int(self._placement.workers),
            "address": self._placement.address,
            "endless": self._is_endless,
            "closed": self._is_closed,
        }
        if player := self._player:
            document["encoding"] = write_encoding(folder, player.encoding)
            state = nest("design", design_state(player.design)) | nest("learned", player.state())
            write_state(folder / LEARNER_FILE, state)
        (folder / MODEL_MARKER).write_json(document)
        return {"files": folder.contents}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "files" not in state:
            raise InputError("this learner was pickled by slabagg 0.2.0, as objects that have changed: teach a new one")
        folder = MemoryPlace.holding(state["files"], "the pickled learner")
        document = (folder / MODEL_MARKER).read_json()
        with reading(folder):
            self._settings = Settings(**document["settings"])
            self._placement = Placement(document["workers"], document["address"])
            self._is_endless = document["endless"]
            self._is_closed = document["closed"]
            self._player = None
            if "encoding" in document:
                stored = read_state(folder / LEARNER_FILE)
                encoding = read_encoding(folder, document["encoding"])
                self._player = self._new_player(encoding, design_from_state(unnest("design", stored)))
                self._player.restore(unnest("learned", stored))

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
    endless : bool, default=False
        Whether `design` is only a sample. Any row may then come, with new levels too, and memory stays bounded.
        No regret bound is claimed.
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

    __module__ = "slabagg"  # the public name, which a pickle then holds

    def __init__(
        self,
        design: Any,
        *,
        classes: tuple[Any, Any] | None = None,
        endless: bool = False,
        workers: int = 0,
        address: str | None = None,
        **options: Any,
    ) -> None:
        settings = Settings(**options)
        if settings.loss == "squared":
            raise InputError("the squared loss belongs to OnlineRegressor")
        if classes is not None and (len(classes) != 2 or classes[0] == classes[1]):
            raise InputError(f"classes must be two different labels, the negative one first, not {classes!r}")
        self._name_classes(classes)
        super().__init__(design, settings, Placement(workers, address), endless)

    def _name_classes(self, classes: tuple[Any, Any] | None) -> None:
        self._classes = None if classes is None else tuple(classes)
        self._negative, self._positive = self._classes or (False, True)
        self._signs = {self._negative: -1.0, self._positive: 1.0}
        if classes is None:
            self._signs[-1] = -1.0

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"classes": self._classes}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._name_classes(state["classes"])

    def predict_proba_one(self, x: Any) -> dict[Any, float]:
        """Predict each class's probability for one row, and learn nothing.

        Parameters
        ----------
        x : dict, or sequence or sparse row of shape (n_columns,)
            A row of the design that has not been learned as often as it occurs there, or any row if endless.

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
            A row of the design that has not been learned as often as it occurs there, or any row if endless.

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
            A row of the design that has not been learned as often as it occurs there, or any row if endless.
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
    endless : bool, default=False
        Whether `design` is only a sample. Any row may then come, with new levels too, and memory stays bounded.
        No regret bound is claimed.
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

    __module__ = "slabagg"

    def __init__(
        self, design: Any, *, endless: bool = False, workers: int = 0, address: str | None = None, **options: Any
    ) -> None:
        super().__init__(design, Settings(loss="squared", **options), Placement(workers, address), endless)

    def predict_one(self, x: Any) -> float:
        """Predict the response of one row, and learn nothing.

        Parameters
        ----------
        x : dict, or sequence or sparse row of shape (n_columns,)
            A row of the design that has not been learned as often as it occurs there, or any row if endless.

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
            A row of the design that has not been learned as often as it occurs there, or any row if endless.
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
