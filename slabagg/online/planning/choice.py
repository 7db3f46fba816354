"""The choice behind `--method auto` and `--sampler auto`, made from the design alone."""

import numpy as np

from slabagg.design.frame import Frame
from slabagg.design.rows import Rows
from slabagg.errors import advice
from slabagg.experts.slabs.halfspaces import cover_count
from slabagg.settings import Settings

CHEAP_HALFSPACES = 100
CHEAP_ROWS = 200
AFFORDABLE_CHAIN_WORK = 3 * 10**6  # rows × dimension²
MOST_CHAIN_ROWS = 30_000

ASKED_FOR = {
    "enumerate": "Every slab-expert plays, as asked.",
    "mcmc": "Experts are sampled by Markov chains, as asked.",
    "full": "Only the slab that holds every row plays, as asked.",
}


def choose_method(rows: Rows, frame: Frame, settings: Settings) -> tuple[str, str]:
    """Return the method, and why."""
    if settings.method != "auto":
        return settings.method, ASKED_FOR[settings.method]
    if rows.n_rows <= CHEAP_ROWS:
        points = len(np.unique(rows.gather()[0], axis=0))
        # Halfspaces have an offset even where the model has no intercept.
        at_most = cover_count(points, frame.rank - int(frame.intercept))
        if at_most <= CHEAP_HALFSPACES:
            return "enumerate", f"The design has at most {at_most} halfspaces, so every slab-expert plays."
    # Under the paper's prior margins start near T, so the full slab learns from rows down to 1/T of the longest.
    spread = frame.longest_norm / frame.typical_norm
    if spread <= rows.n_rows:
        return "full", "The slabs are too many to enumerate, and the rows alike enough in length for one to hold."
    why = f"The longest row is {spread:.2g} times a typical one, more than one slab covers"
    if settings.prior == "adaptive":
        return "full", f"{why}, but the ladder shortens such rows."
    if settings.sampler == "gaussian":
        return "full", f"{why}, but sampling slabs needs particles."
    if rows.n_rows > MOST_CHAIN_ROWS or rows.n_rows * frame.rank**2 > AFFORDABLE_CHAIN_WORK:
        mcmc = advice("--method mcmc", 'method="mcmc"')
        return "full", f"{why}, but sampling slabs would be slow at this size: {mcmc} does it all the same."
    return "mcmc", f"{why}, so slabs are sampled."


def choose_sampler(method: str, settings: Settings) -> str:
    if settings.sampler != "auto":
        return settings.sampler
    return "gaussian" if method == "full" and not settings.particles else "particles"
