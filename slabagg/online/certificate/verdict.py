"""Whether a run is certified, and in words why or why not. The words come from summary.json, of any release."""

import math
from typing import Any, NamedTuple

from slabagg.online.certificate.comparator import Comparator

CERTIFIED_GAP = 0.1  # in nats


def is_certified(total_loss: float, comparator: Comparator, regret_bound: float, unit: float) -> bool:
    return bool(comparator.gap < CERTIFIED_GAP * unit and total_loss - comparator.lower <= regret_bound)


class Verdict(NamedTuple):
    """The true regret lies between `regret` less comparator_gap, and `regret`."""

    is_within: bool  # the bound, wherever in that interval it lies
    is_beyond: bool  # the same; if neither, it is unknown
    reason: str  # why the run is not certified; empty if it is
    caveat: str  # if a constant prediction would have met the bound too

    @classmethod
    def of(cls, summary: dict[str, Any]) -> "Verdict":
        facts = summary["diagnostics"]
        regret = summary["regret"]
        bound = summary["regret_bound"]
        if regret is not None and _is_unknown(bound) and "comparator_gap_cause" in facts:
            return cls(False, False, facts["comparator_gap_cause"], "")
        if _is_unknown(regret) or bound is None:
            return cls(False, False, "a loss overflowed, so the regret is unknown and may exceed the bound", "")

        gap = math.inf if facts["comparator_gap"] is None else facts["comparator_gap"]
        is_within = regret <= bound
        is_beyond = regret - gap > bound
        reason = ""
        if is_beyond:
            reason = f"the regret is at least {regret - gap:.4g}, which exceeds the bound"
        elif not summary["certified"]:
            cause = f", since {facts['comparator_gap_cause']}" if "comparator_gap_cause" in facts else ""
            outcome = "is within the bound all the same" if is_within else "may or may not exceed the bound"
            reason = f"the best loss is known only to within {gap:.3g}{cause}; the regret {outcome}"
        return cls(is_within, is_beyond, reason, _caveat(summary) if is_within else "")


def _is_unknown(number: float | None) -> bool:
    return number is None or math.isnan(number)


def _caveat(summary: dict[str, Any]) -> str:
    """Say so if the best constant prediction would have met the bound."""
    baseline = summary.get("baseline_loss")
    if baseline is None or not baseline - summary["comparator_loss"] <= summary["regret_bound"]:
        return ""
    return (
        f"A constant prediction would have met the bound too, so it says little here: the best one loses "
        f"{baseline:.6g}, and this run lost {summary['total_loss']:.6g}."
    )
