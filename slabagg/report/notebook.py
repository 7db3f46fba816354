"""How a model and a run display in a notebook: the top of the report, with the coefficients."""

from typing import TYPE_CHECKING

from slabagg.report.calibration import calibration_of
from slabagg.report.coefficients import coefficients_section
from slabagg.report.folder import Folder
from slabagg.report.importance import importance_section
from slabagg.report.markup import folded, fragment
from slabagg.report.verdict import header

if TYPE_CHECKING:
    from slabagg.models.model import Model
    from slabagg.storage.results import RunResult


def model_html(model: "Model") -> str:
    """Return a fragment of HTML about a fitted model."""
    return _overview(Folder.of_model(model))


def result_html(result: "RunResult") -> str:
    """Return a fragment of HTML about a run."""
    return _overview(Folder.of_result(result))


def _overview(folder: Folder) -> str:
    coefficients = coefficients_section(folder)
    return fragment(
        header(folder, calibration_of(folder)),
        importance_section(folder),
        coefficients and folded("Coefficients", coefficients),
    )
