"""What a run produces, in memory and as a folder."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from slabagg.errors import InputError
from slabagg.places import MODEL_MARKER, RESULT_MARKER, Place, reading
from slabagg.storage.memory_folder import Files
from slabagg.storage.ownership import MODEL_OF_RESULT

if TYPE_CHECKING:
    from slabagg.estimators import SlabClassifier, SlabRegressor

# What the report draws. Any may be absent.
DETAILS = ("trace", "sample", "coefficients", "calibration", "curves", "drift")
LEVEL_PATH = "(level)"  # its name in drift.parquet
FIRST_FORMAT_WITH_MODEL = 3
LEARNER_FILE = "learner.parquet"  # beside a run's model: what a later run goes on from
MODEL_FILES = (MODEL_MARKER, "parameters.parquet", "coefficients.parquet", "encoding.parquet", LEARNER_FILE)


@dataclass(frozen=True)
class RunResult:
    """What `run` returns and `load` opens: summary.json, rounds.parquet, experts.parquet and the run's model.

    Parameters
    ----------
    summary : dict
        The settings, `total_loss`, `static_loss`, `regret`, `regret_bound`, `certified` and `diagnostics`, and more.
    rounds : pyarrow.Table of n_rows rows
        Each row's label, the prediction made before it was seen, and the loss.
    experts : pyarrow.Table
        A row for each surviving expert, the heaviest first.

    Examples
    --------
    >>> import slabagg
    >>> result = slabagg.run([[1.0], [2.0], [3.0]], [2.1, 3.9, 6.0], loss="squared")
    >>> result.rounds.column_names
    ['row', 'label', 'prediction', 'loss', 'cumulative_loss']
    """

    summary: dict[str, Any]
    rounds: pa.Table = field(repr=False)
    experts: pa.Table = field(repr=False)
    _details: dict[str, pa.Table] = field(default_factory=dict, repr=False)
    _model_files: Files = field(default_factory=dict, repr=False)

    @cached_property
    def model(self) -> "SlabClassifier | SlabRegressor":
        """The run's learner as it stood after its last row, as one linear score.

        Returns
        -------
        SlabClassifier or SlabRegressor
            Fitted. ``summary["diagnostics"]["model"]`` says what it approximates, and how closely.

        Examples
        --------
        >>> import slabagg
        >>> result = slabagg.run([[x % 7] for x in range(100)], [2 * (x % 7) for x in range(100)], loss="squared")
        >>> result.model.predict([[3]]).round(1)
        array([6.])
        """
        from slabagg.estimators import estimator_of
        from slabagg.models.model import Model

        return estimator_of(Model.of_files(model_files_of(self)))

    def _repr_html_(self) -> str:
        from slabagg.report.notebook import result_html

        return result_html(self)


def model_files_of(result: RunResult) -> Files:
    """Return the files of a result's model, or say why it has none."""
    if not result._model_files:
        raise InputError(_why_no_model("this", result.summary))
    return result._model_files


def read_model_files(folder: Place) -> Files:
    """Read the files of the model in a result's folder, or say why it has none."""
    if not (folder / RESULT_MARKER).exists():
        if (folder / MODEL_MARKER).exists():
            raise InputError(f"{folder.name} is a model, not the result of a run: name the folder that run wrote")
        raise InputError(f"{folder.name} holds no result: name the folder that run wrote")
    summary = (folder / RESULT_MARKER).read_json()
    if not (files := _read_files(folder / MODEL_OF_RESULT)):
        raise InputError(_why_no_model(folder.name, summary))
    return files


def _why_no_model(name: str, summary: dict[str, Any]) -> str:
    if summary.get("format_version", FIRST_FORMAT_WITH_MODEL) < FIRST_FORMAT_WITH_MODEL:
        return f"{name} is the result of an earlier release, which kept no model: run it again"
    return f"{name} is a result that has lost its folder {MODEL_OF_RESULT}: run it again"


def _read_files(model: Place) -> Files:
    """Read what a run wrote in its model's folder. A model that `fit` put there holds no learner, and is not read."""
    if not (model / LEARNER_FILE).exists():
        return {}
    files = {}
    for name in filter(MODEL_FILES.__contains__, model.children()):
        with reading(model / name), model.fs.open_input_file((model / name).path) as file:
            files[name] = file.read()
    return files


def write_model_files(folder: Place, files: Files) -> None:
    """Write the files of a run's model into its result's folder."""
    model = folder / MODEL_OF_RESULT
    if files and model.is_local:
        model.fs.create_dir(model.path)
    for name, content in files.items():
        (model / name).write_bytes(content)


def write_tables(folder: Place, tables: dict[str, pa.Table]) -> None:
    for name, table in tables.items():
        (folder / f"{name}.parquet").write_table(table)


def read_details(folder: Place) -> dict[str, pa.Table]:
    places = {name: folder / f"{name}.parquet" for name in DETAILS}
    return {name: place.read_table() for name, place in places.items() if place.exists()}


def write_result(folder: Place, result: RunResult) -> None:
    write_tables(folder, {"rounds": result.rounds, "experts": result.experts, **result._details})
    write_model_files(folder, result._model_files)
    (folder / RESULT_MARKER).write_json(result.summary)


def read_result(folder: Place) -> RunResult:
    summary = (folder / RESULT_MARKER).read_json()
    rounds = (folder / "rounds.parquet").read_table()
    experts = (folder / "experts.parquet").read_table()
    return RunResult(summary, rounds, experts, read_details(folder), _read_files(folder / MODEL_OF_RESULT))
