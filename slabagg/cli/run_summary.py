"""What `run` prints."""

from slabagg.cli.display import say, show_facts, show_method, show_written
from slabagg.online.certificate.verdict import Verdict
from slabagg.report.drift import after_sentence, order_sentence
from slabagg.report.findings import Skill, absent_bound, target, what_matters
from slabagg.report.folder import Folder
from slabagg.report.markup import number
from slabagg.tables.cells import counted

CERTIFIED = "certified: this run's regret is within the bound"


def show_run(folder: Folder, verbose: bool) -> None:
    summary = folder.summary
    every = folder.settings["labels_every"]
    pace = "one by one" if every == 1 else f"with labels after each {every:,}"
    say(f"{folder.facts['data']}: predicted {target(summary)} in {counted(summary['rows'], 'row')}, {pace}")
    lines = []
    if skill := Skill.of(summary):
        lines.append(("how well", f"{skill.comparison} ({skill.figures})"))
    if order := order_sentence(summary):
        lines.append(("order", order))
    if after := after_sentence(summary):
        lines.append(("went on from", after))
    if folder.effects:
        lines.append(("what matters", what_matters(folder.effects, None, folder.has_curves)))
    show_facts(lines + _certificate(folder))
    if verbose:
        show_method(summary)
        show_facts(_details(folder))
    show_written(folder.place.name, summary["seconds"])


def _certificate(folder: Folder) -> list[tuple[str, str]]:
    summary = folder.summary
    if cause := absent_bound(summary):
        return [("certificate", f"does not apply: {cause}")]
    verdict = Verdict.of(summary)
    lines = []
    if summary["regret"] is not None and summary["regret_bound"] is not None:
        rival = f"the best {folder.comparator_kind} in hindsight"
        lines.append(
            ("regret", f"{folder.cost} total loss than {rival}; the bound is {number(summary['regret_bound'])}")
        )
    lines.append(("certificate", f"not certified: {verdict.reason}" if verdict.reason else CERTIFIED))
    if verdict.caveat:
        lines.append(("", verdict.caveat))
    if woken_at := folder.facts["families"].get("anchored", {}).get("woken_at"):
        lines.append(("", f"The regret grew fast, so a slower and safer method was woken after {woken_at:,} labels."))
    return lines


def _details(folder: Folder) -> list[tuple[str, str]]:
    summary = folder.summary
    facts = folder.facts
    lines = [
        ("experts", f"{summary['n_experts']:,} at the start, {facts['surviving_experts']:,} at the end"),
        ("total loss", number(summary["total_loss"], 6)),
        ("static loss", number(summary["static_loss"], 6)),
        ("best constant", number(summary["baseline_loss"], 6)),
    ]
    if not absent_bound(summary):
        lines.append(("in hindsight", f"at least {number(summary['comparator_loss'], 6)}"))
    for family, found in facts["families"].items():
        lines += [("" if at else family, text) for at, text in enumerate(found.get("headline", "").splitlines())]
    lines.append(("model", facts["model"]["is"]))
    return lines
