"""The top of the page: the outcome in a sentence, and the figures behind it."""

import math
import re
from typing import NamedTuple

from slabagg.online.certificate.verdict import Verdict
from slabagg.report.calibration import Calibration
from slabagg.report.drift import after_sentence, order_sentence
from slabagg.report.findings import Score, Skill, absent_bound, target, warnings_of, what_matters
from slabagg.report.folder import Folder
from slabagg.report.markup import MOST_ITEMS, Markup, folded, number, percent, shortened, tag
from slabagg.report.new_rows import NewRows
from slabagg.tables.cells import counted

# Notices are stored as text, by earlier releases too, so these know them by their wording.
_GAP_NOTICE = re.compile(r"(?:^column .* is missing|^no label) in ([\d,]+) rows?: ", re.DOTALL)
_DATE_NOTICE = " holds dates or times, which count as a number of days"


class _Headline(NamedTuple):
    sentence: str
    detail: Markup
    tiles: list[Markup]


def header(folder: Folder, calibration: Calibration | None) -> Markup:
    source = folder.facts.get("data") or folder.place.path.rpartition("/")[2]
    about = [f"slabagg {'run' if folder.is_run else 'model'}", shortened(source, 60), target(folder.summary)]
    headline = _run_headline(folder, calibration) if folder.is_run else _model_headline(folder)
    findings = {
        "What matters": folder.effects and what_matters(folder.effects, folder.encoding, folder.has_curves),
        "Order": order_sentence(folder.summary),
        "Went on from": after_sentence(folder.summary),
    }
    return tag(
        "header",
        tag("p", " · ".join(filter(None, about)), class_="eyebrow"),
        tag("h1", headline.sentence),
        *(tag("p", tag("b", f"{name}: "), f"{text}.", class_="matters") for name, text in findings.items() if text),
        headline.detail,
        tag("div", *headline.tiles, class_="tiles"),
        *_notices(folder),
    )


def _run_headline(folder: Folder, calibration: Calibration | None) -> _Headline:
    summary = folder.summary
    sentence = f"Predicted {counted(summary['rows'], 'row')} one by one"
    tiles = []
    if skill := Skill.of(summary):
        score = Score.of_summary(summary)
        if calibration and not math.isnan(calibration.auc):
            score = Score.of_auc(calibration.auc)
        sentence += f", with {skill.outcome(score)}"
        tiles = _skill_tiles(folder, skill, score)
        if calibration and folder.classes:
            tiles.append(_tile("Predicted right", percent(calibration.accuracy), "each before its label was seen"))
    labels = counted(folder.facts["labelled_rows"], "label")
    tiles.append(_tile("Total loss", number(summary["total_loss"]), f"on {labels}"))
    if cause := absent_bound(summary):
        return _Headline(f"{sentence}.", tag("p", f"No certificate of the regret applies: {cause}."), tiles)
    verdict = Verdict.of(summary)
    remark = f"the best in hindsight loses {number(summary['comparator_loss'])}"
    if verdict.is_within and summary["regret"] > 0:
        remark = f"{percent(summary['regret'] / summary['regret_bound'])} of the bound"
    tiles.append(_tile("Regret", number(summary["regret"]), remark))
    return _Headline(f"{sentence}.", _certificate(folder, verdict), tiles)


def _certificate(folder: Folder, verdict: Verdict) -> Markup:
    cost = (
        f"Predicting {counted(folder.facts['labelled_rows'], 'label')} one by one cost {folder.cost} "
        f"{folder.loss.title} than the best {folder.comparator_kind} in hindsight"
    )
    if verdict.is_within or verdict.is_beyond:
        cost += f", {'within' if verdict.is_within else 'beyond'} the bound of {number(folder.summary['regret_bound'])}"
    if folder.summary["certified"]:
        badge = tag("b", "Certified", class_="badge good")
        reason = "It is a fact about this run, not a promise about other data."
    else:
        badge = tag("b", "Not certified", class_="badge warn")
        reason = f"{verdict.reason.capitalize()}."
    return tag("p", badge, f"{cost}. {reason} {verdict.caveat}".strip())


def _model_headline(folder: Folder) -> _Headline:
    summary = folder.summary
    effects = folder.effects
    fitted = f"Fitted to {counted(summary['rows'], 'row')}"
    tiles = [_tile("Rows", number(summary["rows"]), "in any order")]
    if effects:
        tiles.append(_tile("Features", number(effects.n_features), "after encoding"))
    skill = Skill.of(summary)
    new_rows = NewRows.of(summary)
    if not skill or not new_rows:
        detail = "This fit has no estimate of how well it predicts. For that, use slabagg evaluate on held-out rows."
        return _Headline(f"{fitted}.", tag("p", detail), tiles)
    score = Score.of_summary(summary)
    detail = f"{fitted}. {new_rows.sentence} To measure them on held-out rows, use slabagg evaluate."
    sentence = f"On new rows, expect {skill.outcome(score)}."
    return _Headline(sentence, tag("p", detail), _skill_tiles(folder, skill, score) + tiles)


def _skill_tiles(folder: Folder, skill: Skill, score: Score | None) -> list[Markup]:
    tiles = [_tile(*score)] if score else []
    if folder.classes:
        baseline = f"{skill.constant} alone: {number(skill.baseline)}"
        tiles.append(_tile(f"{skill.title.capitalize()} a row", number(skill.loss), baseline))
    elif skill.baseline > 0:
        tiles.append(_tile("R²", number(1 - skill.loss / skill.baseline), "the share of the variance explained"))
    return tiles


def _tile(name: str, value: str, remark: str) -> Markup:
    return tag("div", tag("span", name), tag("strong", value), tag("small", remark))


def _notices(folder: Folder) -> list[Markup]:
    """Return a box of what needs attention, and the routine notices folded."""
    n_rows = folder.summary["rows"]
    routine = [notice for notice in folder.facts["notices"] if _is_routine(notice, n_rows)]
    unusual = [notice for notice in folder.facts["notices"] if not _is_routine(notice, n_rows)]
    items = [tag("li", tag("b", "Warning: "), warning) for warning in warnings_of(folder.summary)] + _items(unusual)
    parts = []
    if items:
        parts.append(tag("div", tag("b", "Needs attention"), tag("ul", *items), class_="notices"))
    if routine:
        parts.append(folded(f"{counted(len(routine), 'note')} on how the table was read", tag("ul", *_items(routine))))
    return parts


def _is_routine(notice: str, n_rows: int) -> bool:
    """Return whether a notice is of dates, or of gaps in fewer than half of the rows."""
    if gaps := _GAP_NOTICE.match(notice):
        return 2 * int(gaps[1].replace(",", "")) < n_rows
    return _DATE_NOTICE in notice


def _items(notices: list[str]) -> list[Markup]:
    items = [tag("li", notice[:1].upper() + notice[1:]) for notice in notices[:MOST_ITEMS]]
    if len(notices) > MOST_ITEMS:
        items.append(tag("li", f"The summary's diagnostics have {len(notices) - MOST_ITEMS:,} more."))
    return items
