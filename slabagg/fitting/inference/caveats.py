"""The notices that come with the estimates."""

import numpy as np

from slabagg.errors import advice
from slabagg.fitting.inference.estimate import Estimate
from slabagg.fitting.inference.parameters import Factor, Parameters, factors_of
from slabagg.fitting.solver.summary import RowSummary
from slabagg.settings import Settings
from slabagg.storage.details import INTERCEPT, Importance
from slabagg.tables.cells import listed, shown
from slabagg.tables.encoding import Encoding, FeatureKind


def estimate_caveats(
    encoding: Encoding, settings: Settings, summary: RowSummary, parameters: Parameters, found: Estimate
) -> list[str]:
    """Return a notice for each way in which the rows limit the estimates."""
    notices = []
    names = [INTERCEPT, *encoding.names]
    # The mark of gaps that only rows without a label have is constant on the others, and that is no news.
    is_idle_mark = (encoding.kinds == FeatureKind.GAP) & (summary.features.nonzero[: encoding.n_features] == 0)
    undetermined = np.flatnonzero(parameters.undetermined[: len(names)] & np.r_[settings.intercept, ~is_idle_mark])
    if found.freedom <= 0:
        notices.append("No interval is bounded: the columns leave no rows over to measure the noise.")
    elif len(undetermined):
        notices.append(
            f"The intervals of {listed([names[at] for at in undetermined])} are unbounded: on the labelled rows, each "
            "is constant or a combination of other columns."
        )
    if settings.loss != "squared" and np.equal(*summary.target.range()).all():
        notices.append("The rows hold one class, so the estimates and intervals come from the prior.")
    if wild := [encoding.names[feature] for feature in parameters.wild]:
        notices.append(
            f"Some values of {listed(wild)} are over a million times the usual spread. "
            "The intervals take them as real: if they are codes, mark them as missing."
        )
    if not found.converged:
        notices.append("No interval is bounded: the estimates could not be computed to full precision.")
    if shrunk := [factor.name for factor in factors_of(encoding) if factor.is_shrunk]:
        notices.append(
            f"The many levels of {listed(shrunk)} are shrunk toward their average. Their intervals cover 95% of "
            "such levels, but less often one that is both rare and unusual."
        )
    return notices


def separation_notices(separated: list[str], n_classes: int) -> list[str]:
    """Return a notice if some of many classes are separated from the rest."""
    if not separated:
        return []
    if len(separated) == n_classes:
        return ["The columns separate all classes completely, so the estimates and intervals come from the prior."]
    return [
        f"The columns separate {listed(separated)} completely from the other classes, so those estimates and intervals "
        "come from the prior. Each coefficient is a difference from the average of the other classes."
    ]


def reference_notices(encoding: Encoding, contrasted: list[Factor]) -> list[str]:
    """Return a notice if some column's levels could not be compared with the reference that was asked for."""
    used = {factor.name for factor in contrasted}
    first_of_two = {column.name: column.levels[0] for column in encoding.categories.values() if column.n_levels == 2}
    unused = [
        name for name, level in encoding.references.items() if name not in used and first_of_two.get(name) != level
    ]
    if not unused:
        return []
    return [f"The reference for {listed(unused)} is not used: without an intercept, its levels stand in for one."]


def leak_notices(columns: list[Importance]) -> list[str]:
    """Return a notice for each column that alone gives the label away."""
    remedy = advice("leave it out with --ignore", "leave it out")
    return [
        f"Column {shown(column.column)} alone gives the label away, so it is a likely leak. If it is not known before "
        f"the label is, {remedy}."
        for column in columns
        if column.is_leak
    ]
