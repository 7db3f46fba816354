"""Puts the page together and writes it, or the table of coefficients."""

from slabagg.errors import InputError
from slabagg.places import Place, reading
from slabagg.report.calibration import calibration_of, calibration_section
from slabagg.report.coefficients import coefficients_section
from slabagg.report.curves import curves_section
from slabagg.report.diagnostics import diagnostics_section
from slabagg.report.drift import drift_section
from slabagg.report.folder import Folder
from slabagg.report.importance import importance_section
from slabagg.report.markup import document
from slabagg.report.regret import regret_section
from slabagg.report.slabs import data_section
from slabagg.report.verdict import header
from slabagg.storage.ownership import REPORT, is_coefficients_csv, is_page, sealed
from slabagg.storage.predictions import write_csv
from slabagg.storage.staging import check_free_file, staged_file


def write_report(source: str, out: str | None) -> str:
    """Write the page about a result or a model, by default as report.html in its folder, and return where."""
    place = Place.of(source)
    target = Place.of(out) if out else place / REPORT
    if not target.path.lower().endswith((".html", ".htm")) or target.is_folder():
        raise InputError(
            f"{target.name}: the report needs the name of a file that ends in .html, or in .csv for the coefficients"
        )
    with reading(place):
        page = render(Folder.open(place))
    with staged_file(target, is_page) as stage:
        stage.write_bytes(sealed(page.encode()))
    return target.name


def write_coefficients(source: str, out: str, overwrite: bool) -> str:
    """Write all coefficients as CSV, and return where. Unlike a page, it cannot show that it was edited."""
    place = Place.of(source)
    target = Place.of(out)
    with reading(place):
        if (effects := Folder.open(place).effects) is None:
            raise InputError(f"{place.name} has no coefficients.parquet")
        table = effects.whole_table()
    check_free_file(target, overwrite, is_coefficients_csv)
    write_csv(target, table, is_coefficients_csv)
    return target.name


def render(folder: Folder) -> str:
    """Return the whole page."""
    calibration = calibration_of(folder)
    return document(
        " · ".join(filter(None, ["slabagg report", folder.facts.get("data")])),
        header(folder, calibration),
        drift_section(folder),
        importance_section(folder),
        coefficients_section(folder),
        curves_section(folder),
        calibration_section(folder, calibration),
        data_section(folder),
        regret_section(folder),
        diagnostics_section(folder),
    )
