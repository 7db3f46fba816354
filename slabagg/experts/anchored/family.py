"""The anchored experts as independent groups, and what their disagreement says."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from slabagg.design.frame import Frame
from slabagg.design.rows import Rows
from slabagg.errors import advice
from slabagg.experts.anchored.watching import WatchMaker
from slabagg.experts.group import GROUP_PARTICLES, MOST_GROUPS, Diagnostics
from slabagg.losses import kernels
from slabagg.settings import Settings

if TYPE_CHECKING:
    from slabagg.experts.anchored.group import Anchored

ANCHORED = "anchored"
FEW_GROUPS = 8
MANY_GROUPS = 32
LARGE_JOB = 10**7  # rows × dimension², from which there are many groups
WORRYING_DEVIATION = 0.1  # of the groups' log evidence, as a share of d log T
UNRESOLVED_WARNING = (
    "The best boundary is set by digits beyond the 13 or so that the anchored experts resolve, so their bound does not "
    "cover this run. If columns nearly repeat one another, as two timestamps do, add their difference as a column."
)


class GroupSetup(NamedTuple):
    """What one group is made from, beside the design."""

    kind: kernels.LossKind
    n_particles: int
    seed: int
    number: int
    mass: float  # of the prior
    new_watch: WatchMaker | None  # a group that only fits needs none
    hands_over: bool  # whether the Gaussian form may predict for the chains, which takes a watch

    @property
    def key(self) -> str:
        return f"anchored.{self.number}"


def group_setups(
    settings: Settings, usual_count: int, mass: float, new_watch: WatchMaker | None, hands_over: bool
) -> list[GroupSetup]:
    """Share `settings.particles` among groups, or if there is no such setting make `usual_count` of them."""
    particles = settings.particles or GROUP_PARTICLES * usual_count
    count = min(max(particles // GROUP_PARTICLES, 1), MOST_GROUPS)
    kind = kernels.KINDS[settings.loss]
    return [
        GroupSetup(kind, particles // count, settings.seed, number, mass / count, new_watch, hands_over)
        for number in range(count)
    ]


def anchored_groups(
    rows: Rows, settings: Settings, mass: float, new_watch: WatchMaker | None = None, hands_over: bool = False
) -> list["Anchored"]:
    """Make the groups, from no label. There is none if every row is zero."""
    # Imported late, since a run whose anchored experts sleep needs none of their compiled code.
    from slabagg.experts.anchored.design import AnchorDesign
    from slabagg.experts.anchored.group import Anchored

    design = AnchorDesign.of(rows, Frame.of(rows, settings.intercept))
    if not design.rank:
        return []
    count = MANY_GROUPS if rows.n_rows * design.rank**2 >= LARGE_JOB else FEW_GROUPS
    return [Anchored(design, setup) for setup in group_setups(settings, count, mass, new_watch, hands_over)]


def merge_anchored(groups: list[Diagnostics]) -> Diagnostics:
    """Merge the groups' facts. The spread is the whole range of their log evidence: none is left out or pooled."""
    if not groups[0]:  # they sleep
        return {}

    def total(name: str) -> Any:
        return sum(group.get(name, 0) for group in groups)  # a fit's checkpoint of format 2 lacks some

    evidences = np.array([group["log_evidence"] for group in groups])
    hand_overs = [group["handed_over_at"] for group in groups if group["handed_over_at"]]
    facts = {name: total(name) for name in ("particles", "refreshes", "surprises", "reseedings")}
    facts |= {name: groups[0][name] for name in ("candidates", "all_rows_are_candidates")}
    facts |= {
        "groups": len(groups),
        "log_evidence": float(np.logaddexp.reduce(evidences)) - math.log(len(groups)),
        "group_log_evidence": evidences.tolist(),
        "acceptance": {
            move: total(f"moved_{move}") / total(move) for move in ("pivots", "trajectories") if total(move)
        },
        "handed_over_at": min(hand_overs, default=None),
        "gaussian_labels": max(group["gaussian_labels"] for group in groups),
    }
    if len(groups) > 1:
        facts |= {"log_evidence_spread": float(np.ptp(evidences)), "log_evidence_sd": float(evidences.std(ddof=1))}
    facts["headline"] = _headline(facts)

    warnings = []
    if facts.get("log_evidence_sd", 0.0) > max(WORRYING_DEVIATION * groups[0]["scale_of_bound"], 3.0):
        warnings.append(
            f"The anchored chains mixed poorly: independent groups differ by up to {facts['log_evidence_spread']:.0f} "
            "nats. The certificate holds for what was predicted, but the exact algorithm would predict otherwise. "
            f"A larger {advice('--particles', 'particles=')} (now {facts['particles']:,}) helps."
        )
    if total("unfinished"):
        warnings.append(f"The anchored chains could not follow {total('unfinished')} labels, and were forced to.")
    if total("unresolved"):
        warnings.append(UNRESOLVED_WARNING)
    return facts | {"warnings": warnings} if warnings else facts


def _headline(facts: Diagnostics) -> str:
    if facts["groups"] == 1:
        lines = [f"{facts['particles']:,} particles in one group, so their error is unknown"]
    else:
        spread = f"sd {facts['log_evidence_sd']:.1f}, range {facts['log_evidence_spread']:.1f} nats"
        lines = [f"{facts['groups']} independent groups; their log evidence has {spread}"]
    if facts["handed_over_at"]:
        lines.append(f"the Gaussian form, an approximation, first took over after {facts['handed_over_at']:,} labels")
    if facts["reseedings"]:
        lines.append(f"chains that had missed the best θ were started again from it (times: {facts['reseedings']})")
    if not facts["all_rows_are_candidates"]:
        lines.append(f"anchors come from a sample of {facts['candidates']:,} rows, for which no bound is proved")
    return "\n".join(lines)
