"""Samplers' counts, summed and turned into diagnostics."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

from slabagg.errors import advice

STUCK_SHARE = 0.25


def add_tallies(tallies: Iterable[dict[str, float]]) -> dict[str, float]:
    total: Counter[str] = Counter()
    for counts in tallies:
        total.update(counts)
    return dict(total)


def describe_sampling(tallies: dict[str, float]) -> dict[str, Any]:
    """Return the plain counts, each move's acceptance rate, and a warning if the moves often failed to decorrelate."""
    facts: dict[str, Any] = {name: n for name, n in tallies.items() if not name.startswith(("proposed ", "accepted "))}
    moves = [name.removeprefix("proposed ") for name, n in tallies.items() if name.startswith("proposed ") and n]
    if moves:
        facts["acceptance"] = {move: tallies[f"accepted {move}"] / tallies[f"proposed {move}"] for move in moves}
    if tallies.get("stuck", 0) > STUCK_SHARE * tallies.get("refreshes", 0):
        particles = advice("--particles", "particles=")
        gaussian = advice("--sampler gaussian", 'sampler="gaussian"')
        facts["warnings"] = [
            f"The particles barely moved in {tallies['stuck']:.0f} of {tallies['refreshes']:.0f} refreshes, so the "
            f"predictions may be far from the exact algorithm's. A larger {particles} helps; {gaussian} with "
            f"{advice('--method full', 'the method full')} is steadier in high dimension."
        ]
    return facts
