"""Loss and regret as the rows go by."""

import numpy as np

from slabagg.report.chart import Chart, linear_axis, signed_log_axis
from slabagg.report.folder import Folder
from slabagg.report.markup import Markup, number, section, tag


def regret_section(folder: Folder) -> Markup | None:
    if "trace" not in folder.details or folder.facts["comparator_gap"] is None:  # no θ to compare with
        return None
    rows, ours, best = (
        np.r_[0, folder.column("trace", name)] for name in ("row", "cumulative_loss", "comparator_loss")
    )
    rows[1:] += 1
    finite = np.isfinite(ours) & np.isfinite(best)
    time = linear_axis("rows seen", 0, rows[-1])
    rows, ours, best = (values[finite] for values in (rows, ours, best))

    losses = Chart(time, linear_axis("total loss", 0, 1.06 * max(ours.max(), best.max())), height=250)
    losses.band(rows, best, ours, "c0 faint")
    losses.line(rows, best, "muted")
    losses.line(rows, ours, "c0")

    regret = ours - best
    bound = folder.summary["regret_bound"]
    axis = signed_log_axis("regret (logarithmic scale)", regret.min(), max(regret.max(), bound or 0))
    gap = Chart(time, axis, height=250)
    legend = [("c0", "regret so far")]
    gap.band(rows, 0, regret, "c0 faint")
    gap.line(rows, regret, "c0")
    if bound is not None:
        gap.line([time.low, time.high], bound, "c1 dashed")
        legend.append(("c1", f"bound for the whole run, {number(bound)}"))
    return section(
        "How much did learning cost?",
        f"slabagg predicts each row before it sees the label. Its rival is the one {folder.comparator_kind} that does "
        "best once all labels are known. The gap between them is the regret, which levels off when little is left to "
        "learn.",
        tag(
            "div",
            losses.figure("Loss so far", [("c0", "slabagg"), ("muted", "best in hindsight")]),
            gap.figure("Regret beside its bound", legend),
            class_="columns",
        ),
    )
