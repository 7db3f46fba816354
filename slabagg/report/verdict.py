"""The top of the page: the outcome in a sentence, and the figures behind it."""

from slabagg.online.certificate.verdict import Verdict
from slabagg.report.calibration import Calibration
from slabagg.report.findings import Skill, absent_bound, target, warnings_of, what_matters
from slabagg.report.folder import Folder
from slabagg.report.markup import Markup, number, percent, shortened, tag
from slabagg.report.new_rows import NewRows
from slabagg.tables.cells import counted

MOST_NOTICES = 12


def header(folder: Folder, calibration: Calibration | None) -> Markup:
    source = folder.facts.get("data") or folder.place.path.rpartition("/")[2]
    about = [f"slabagg {'run' if folder.is_run else 'model'}", shortened(source, 60), target(folder.summary)]
    skill = Skill.of(folder.summary)
    sentence, detail, tiles = _run(folder, skill, calibration) if folder.is_run else _model(folder, skill)
    if skill:
        baseline = f"{skill.constant} alone: {number(skill.baseline)}"
        tiles.insert(0, _tile(f"{skill.title.capitalize()} a row", number(skill.loss), baseline))
    matters = what_matters(folder.effects, folder.encoding, folder.has_curves) if folder.effects else None
    return tag(
        "header",
        tag("p", " · ".join(about), class_="eyebrow"),
        tag("h1", sentence),
        matters and tag("p", tag("b", "What matters: "), f"{matters}.", class_="matters"),
        detail,
        tag("div", *tiles, class_="tiles"),
        _attention(folder),
    )


def _run(folder: Folder, skill: Skill | None, calibration: Calibration | None) -> tuple[str, Markup, list[Markup]]:
    summary, labelled = folder.summary, folder.facts["labelled_rows"]
    total, regret = summary["total_loss"], summary["regret"]
    outcome = f", with {skill.comparison}" if skill else ""
    sentence = f"Predicted {counted(summary['rows'], 'row')} one by one{outcome}."
    tiles = []
    if calibration and folder.classes:
        tiles.append(_tile("Predicted right", percent(calibration.accuracy), "each before its label was seen"))
    elif total is not None and labelled:
        tiles.append(_tile("Typical error", number((total / labelled) ** 0.5), "root mean square"))
    tiles.append(_tile("Total loss", number(total), f"on {counted(labelled, 'label')}"))
    if cause := absent_bound(summary):
        return sentence, tag("p", f"No certificate of the regret applies: {cause}."), tiles
    verdict, bound = Verdict.of(summary), summary["regret_bound"]
    share = f"{percent(regret / bound)} of the bound" if verdict.is_within and regret > 0 else ""
    tiles += [
        _tile("Best in hindsight", number(summary["comparator_loss"]), f"no {folder.comparator_kind} loses less"),
        _tile("Regret", number(regret), share),
    ]
    return sentence, _certificate(folder, verdict), tiles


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
        badge, reason = tag("b", "Not certified", class_="badge warn"), f"{verdict.reason.capitalize()}."
    return tag("p", badge, f"{cost}. {reason} {verdict.caveat}".strip())


def _model(folder: Folder, skill: Skill | None) -> tuple[str, Markup, list[Markup]]:
    summary, effects = folder.summary, folder.effects
    fitted = f"Fitted to {counted(summary['rows'], 'row')}"
    tiles = [_tile("Rows", number(summary["rows"]), "in any order")]
    if effects:
        tiles.append(_tile("Features", number(effects.n_features), "after encoding"))
    if effects and effects.has_intervals:
        clear = int(effects.is_clear.sum())
        fitted += f", this model finds a clear direction for {clear:,} of its {counted(effects.n_features, 'feature')}"
        which = "some" if folder.has_many_classes else "the"
        tiles.append(_tile("Clear directions", number(clear), f"{which} 95% interval excludes 0"))
    if skill and (new_rows := NewRows.of(summary)):
        detail = f"{fitted}. {new_rows.sentence} To measure it on held-out rows, use slabagg evaluate."
        return f"On new rows, expect {skill.comparison}.", tag("p", detail), tiles
    detail = "This fit has no estimate of how well it predicts. For that, use slabagg evaluate on held-out rows."
    return f"{fitted}.", tag("p", detail), tiles


def _tile(name: str, value: str, remark: str) -> Markup:
    return tag("div", tag("span", name), tag("strong", value), tag("small", remark))


def _attention(folder: Folder) -> Markup | None:
    items = [tag("li", tag("b", "Warning: "), warning) for warning in warnings_of(folder.summary)]
    notices = folder.facts["notices"]
    items += [tag("li", notice[:1].upper() + notice[1:]) for notice in notices[:MOST_NOTICES]]
    if len(notices) > MOST_NOTICES:
        items.append(tag("li", f"The folder's JSON file has {len(notices) - MOST_NOTICES:,} more."))
    return tag("div", tag("b", "Needs attention"), tag("ul", *items), class_="notices") if items else None
