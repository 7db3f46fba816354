"""How well the populations mixed, in figures and in words."""

import math
from typing import Any

from scipy.special import logsumexp

from slabagg.errors import advice
from slabagg.experts.samplers.diagnostics import add_tallies, describe_sampling

SAMPLED = "sampled slabs"
WORRYING_SPREAD = 5.0  # nats


def merge_sampled(populations: list[dict[str, Any]]) -> dict[str, Any]:
    """Merge the populations' diagnostics. The effective size and the spread are those of the heaviest stratum."""
    tallies = [population.pop("tallies") for population in populations]
    retired = [population for population in populations if population["fate"] != "alive"]
    leader = max(populations, key=lambda population: population["log_evidence"] + math.log(population["prior_mass"]))
    leading = [population for population in populations if population["stratum"] == leader["stratum"]]
    evidences = [population["log_evidence"] for population in leading]
    facts = {
        "acceptance": describe_sampling(add_tallies(tallies)).get("acceptance", {}),
        "distinct_experts_visited": sum(population["distinct_experts_visited"] for population in populations),
        "restarts": sum(tally["restarts"] for tally in tallies),
        "retired_populations": len(retired),
        "dropped_prior_mass": sum(population["prior_mass"] for population in retired),
        "dropped_weight": sum(population["dropped_share"] for population in retired),
        "populations": populations,
    }
    rates = ", ".join(f"{move} {rate:.0%}" for move, rate in facts["acceptance"].items()) or "no move was needed"
    facts["headline"] = (
        f"{facts['distinct_experts_visited']:,} experts visited; {len(retired)} of {len(populations)} populations "
        f"retired ({facts['dropped_prior_mass']:.0%} of the prior, {facts['dropped_weight']:.1g} of the weight)\n"
        f"accepted: {rates}"
    )
    if len(retired) == len(populations):
        return facts

    spread = max(evidences) - min(evidences)
    size = sum(population["effective_sample_size"] for population in leading if population["fate"] == "alive")
    facts |= {"leading_stratum": leader["stratum"], "effective_sample_size": size, "log_evidence_spread": spread}
    facts["headline"] += f"\n{leader['stratum']} leads: effective sample size {size:.0f}, spread {spread:.2g} nats"
    # The spread grows with the number of populations, while the error of their mean falls.
    halves = [logsumexp(half) - math.log(len(half)) for half in (evidences[::2], evidences[1::2]) if half]
    if (gap := max(halves) - min(halves)) > WORRYING_SPREAD:
        how = f"their log evidence differs by {gap:.0f} nats" if gap < math.inf else "only one of them lived"
        chains = sum(population["chains"] for population in leading)
        facts["warnings"] = [
            f"The chains mixed poorly: two independent halves sampled the same slabs, and {how}. The certificate "
            "holds for what was predicted, but the exact algorithm would predict otherwise. A larger "
            f"{advice('--particles', 'particles=')} helps: that stratum has {chains:,} chains."
        ]
    return facts
