"""`save` and `load`: the folders that the command line writes and reads, from Python."""

from os import PathLike

from sklearn.utils.validation import check_is_fitted

from slabagg.errors import InputError
from slabagg.estimators import SlabClassifier, SlabRegressor, estimator_of
from slabagg.models.model import Model
from slabagg.places import MODEL_MARKER, RESULT_MARKER, Place
from slabagg.storage.results import RunResult, read_result, write_result
from slabagg.storage.staging import check_free, staged_folder

Stored = RunResult | SlabClassifier | SlabRegressor


def save(value: Stored, path: str | PathLike[str], *, overwrite: bool = False) -> None:
    """Write a fitted estimator or the result of `run` as a folder that the commands read too. It holds no pickle.

    Parameters
    ----------
    value : SlabClassifier, SlabRegressor or RunResult
        What to write.
    path : str or path-like
        A folder, or a URI such as ``s3://bucket/model``. It appears whole or not at all.
    overwrite : bool, default=False
        Whether to replace an earlier result or model. Files that slabagg did not write are never replaced.

    Examples
    --------
    >>> import tempfile
    >>> import slabagg
    >>> result = slabagg.run([[1.0], [2.0], [3.0]], [2.1, 3.9, 6.0], loss="squared")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     slabagg.save(result, f"{folder}/result")
    ...     slabagg.save(result, f"{folder}/result", overwrite=True)
    """
    if not isinstance(value, Stored):
        raise InputError(f"only a RunResult or a fitted estimator can be saved, not a {type(value).__name__}")
    if not isinstance(value, RunResult):
        check_is_fitted(value)
    folder = Place.of(path)
    check_free(folder, overwrite)
    with staged_folder(folder) as stage:
        if isinstance(value, RunResult):
            write_result(stage, value)
        else:
            value._model.write(stage)


def load(path: str | PathLike[str]) -> Stored:
    """Open what `save`, `slabagg run` or `slabagg fit` wrote.

    Parameters
    ----------
    path : str or path-like
        The folder, or its URI.

    Returns
    -------
    RunResult, SlabClassifier or SlabRegressor
        Whichever the folder holds. An estimator comes back fitted.

    Examples
    --------
    >>> import tempfile
    >>> import slabagg
    >>> result = slabagg.run([[1.0], [2.0], [3.0]], [2.1, 3.9, 6.0], loss="squared")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     slabagg.save(result, f"{folder}/result")
    ...     slabagg.load(f"{folder}/result").rounds.equals(result.rounds)
    True
    """
    folder = Place.of(path)
    if (folder / RESULT_MARKER).exists():
        return read_result(folder)
    if not (folder / MODEL_MARKER).exists():
        raise InputError(f"{folder.name} holds neither a result ({RESULT_MARKER}) nor a model ({MODEL_MARKER})")
    return estimator_of(Model.read(folder))
