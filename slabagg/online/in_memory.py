"""`run` for Python: the command's work on arrays and tables."""

import time
import warnings
from contextlib import closing
from os import PathLike
from typing import Any

import pyarrow as pa

from slabagg.cluster.placement import Placement
from slabagg.errors import InputError
from slabagg.online.carried import EarlierRun
from slabagg.online.engine.coordinator import Coordinator
from slabagg.online.planning.plans import make_plan
from slabagg.online.session import Session
from slabagg.online.summary import conclude
from slabagg.places import Place
from slabagg.settings import Settings
from slabagg.storage.results import RunResult, model_files_of
from slabagg.tables.loading import allows_shift, from_arrays


def run(
    X: Any,
    y: Any,
    *,
    positive: Any = None,
    after: RunResult | str | PathLike[str] | None = None,
    workers: int = 0,
    address: str | None = None,
    **options: Any,
) -> RunResult:
    """Predict each row of X in order, then learn its label, and return what `slabagg run` writes.

    Parameters
    ----------
    X : array-like or table of shape (n_rows, n_columns)
        An array, or a pandas, polars or Arrow table, whose columns may hold text, dates and missing values.
    y : array-like of shape (n_rows,)
        Labels of two classes, or numbers for the squared loss. None or NaN gets a prediction and teaches nothing.
    positive : object, optional
        The positive class. By default it is the greater of two. Among more, it is set against the rest.
    after : RunResult, str or path-like, optional
        An earlier run's result, or its folder. What it learned joins in, and this run keeps its own certificate.
    workers : int, default=0
        The number of Ray actors for the experts, or 0 to work in this process. It never changes the answer.
    address : str, optional
        The Ray cluster for the workers, as HOST:PORT or "auto". By default a local one is started.
    **options
        Any of the other parameters below.

    Returns
    -------
    RunResult
        The summary with its certificate, each round's prediction and loss, the surviving experts, and a model.

    Other Parameters
    ----------------
    loss : {"logistic", "hinge", "squared"}, default="logistic"
        The first two are for classes, and the last for numbers.
    method : {"auto", "enumerate", "mcmc", "full"}, default="auto"
        Which slab-experts: chosen from the design, all of them, a sample, or only the slab that holds every row.
    prior : {"adaptive", "paper", "inductive"}, default="adaptive"
        "paper" has the paper's constants alone, and "adaptive" puts half its mass on a ladder of scales instead.
        "inductive" uses `radius` and nothing of the design; it is for the hinge and squared losses.
    sampler : {"auto", "particles", "gaussian"}, default="auto"
        How one expert's posterior is computed. "gaussian" is a fast approximation.
    algorithm : {"aggregate", "clipped"}, default="aggregate"
        Squared loss: Vovk's aggregation, or clipped ridge.
    particles : int, optional
        Particles for each slab, or for all anchored experts: at least 16. By default it follows the data's size.
    margin : float, default=1.0
        The hinge loss's margin γ.
    bound : float, optional
        Squared loss: the largest absolute response. By default the range is read from `y`.
    radius : float, optional
        With ``prior="inductive"``: the known bound on the norm of the coefficients.
    sparsity : int or "screening", optional
        Squared loss: a sparse prior, for this many nonzero coefficients or for an unknown number.
    curves : bool, default=False
        Whether an expert with a curve for each numeric column plays too. The certificate is still about linear models.
    drift : bool, default=True
        Whether experts whose coefficients move play too, under the adaptive prior.
    labels_every : int, default=1
        Labels are learned only after each so many rows have been predicted.
    intercept : bool, default=True
        Whether the score has a constant term.
    seed : int, default=0
        The seed of all random draws.

    Examples
    --------
    >>> import slabagg
    >>> result = slabagg.run([[x] for x in range(300)], [x % 10 < x / 30 for x in range(300)])
    >>> result.summary["certified"], result.rounds.num_rows
    (True, 300)
    """
    started = time.perf_counter()
    settings = Settings(**options)
    placement = Placement(workers, address)
    is_regression = settings.loss == "squared"
    if is_regression and positive is not None:
        warnings.warn("positive names a class, and the squared loss has none: it is ignored", stacklevel=2)
        positive = None
    earlier = _earlier_run(after, settings)
    dataset = from_arrays(
        X,
        y,
        regression=is_regression,
        positive=positive,
        earlier=earlier.encoding if earlier else None,
        may_shift=allows_shift(settings),
    )
    plan = make_plan(dataset, settings)
    with closing(placement.shards(plan.groups)) as shards:
        session = Session(dataset, Coordinator(plan, shards, in_order=True), earlier)
        rounds = pa.concat_tables(list(session.play()))
        summary, tables, model_files = conclude(session, workers, started)
    return RunResult(summary, rounds, tables.pop("experts"), tables, model_files)


def _earlier_run(after: Any, settings: Settings) -> EarlierRun | None:
    if after is None:
        return None
    if isinstance(after, RunResult):
        return EarlierRun.of(model_files_of(after), "the earlier result", settings)
    if not isinstance(after, str | PathLike):
        raise InputError(f"after must be the result of a run, or its folder, not a {type(after).__name__}")
    return EarlierRun.read(Place.of(after), settings)
