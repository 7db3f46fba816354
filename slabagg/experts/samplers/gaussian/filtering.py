"""Partial EWAs in Gaussian form. It is an approximation, which is poorest just after the posterior collapses.

The target of rung k is ∝ N(θ; 0, diag(variances[k])) exp(-Σ_t loss(y_t ⟨u_t, θ⟩)). Each label is one moment-matched
rank-one update, until the labels are many enough for `blocks.py`. Expectation propagation goes over the remembered rows
again as the labels grow, and after a run of large losses.
"""

import numpy as np

from slabagg.experts.samplers.gaussian.blocks import LABELS_BEFORE_BLOCKS, Pending, least_information, with_precision
from slabagg.experts.samplers.gaussian.factorized import Likelihood
from slabagg.experts.samplers.gaussian.propagation import refit
from slabagg.experts.samplers.gaussian.rounds import MOST_EXCESS_LOSS, RoundField, filter_rounds, record_votes
from slabagg.experts.samplers.gaussian.rungs import Rungs, best_neighbour
from slabagg.experts.samplers.history import History
from slabagg.experts.samplers.sampler import NEGLIGIBLE_WEIGHT, Forecast, Mixture
from slabagg.experts.samplers.stateful import Stateful
from slabagg.losses import kernels
from slabagg.numerics.arrays import Bools, Floats, State
from slabagg.numerics.limits import TINY

REFIT_TOLERANCE = 0.1  # squared standard deviations moved in a sweep, for each dimension
# What each label adds to the budget for refits, which keeps a run linear in T: site updates, as their work allows.
UPDATES_PER_LABEL = (10, 60)  # the fewest and the most
UPDATE_WORK_PER_LABEL = 600_000  # updates × dimension²
FEWEST_LABELS_APART = 64  # before the rungs share
WORK_APART = 10**7  # labels × dimension², before the rungs share
REFIT_WORK = 1e8  # rungs × rows × dimension²: a refit that costs as much waits until the history has doubled
MOST_REMEMBERED_CELLS = 2**23


class GaussianSampler(Stateful):
    """One posterior for each rung, mixed by their weights.

    Once the labels far outnumber the dimensions, the rungs share one summary of the likelihood: a single posterior is
    kept, and at each refit it moves to the neighbouring rung if that has more evidence.
    """

    stored = {
        "rungs": "active",
        "means": "means",
        "roots": "roots",
        "weights": "weights",
        "history": "history",
        "labels": "n_labels",
        "excess_loss": "excess_loss",
        "budget": "update_budget",
        "last_refit": "last_refit",
        "next_refit": "next_refit",
        "refits": "n_refits",
        "undone": "n_undone",
    }

    def __init__(self, kind: kernels.LossKind, rungs: Rungs, matrix: Floats | None = None) -> None:
        """Start at the priors. With a `matrix`, the coordinates of a row that is played are the row times it."""
        count, rank = rungs.variances.shape
        self.kind = kind
        self.rungs = rungs
        self.matrix = matrix
        self.rank = rank
        self.active = np.arange(count)
        self.means = np.zeros((count, rank))
        self.roots = rungs.roots()
        self.weights = rungs.weights()
        self.history = History(rank)
        self.sites = [np.empty((0, count, 2))]  # of the history: those at the last refit, and then the later ones
        self.pending: Pending | None = None  # once rounds go in blocks
        self.n_labels = 0
        self.last_refit = 0  # scheduled, in labels, as is the next
        self.next_refit = 2
        self.excess_loss = 0.0
        self.update_budget = 1000
        self.updates_per_label = int(np.clip(UPDATE_WORK_PER_LABEL / max(rank, 1) ** 2, *UPDATES_PER_LABEL))
        self.n_refits = 0
        self.n_undone = 0
        affordable = max(FEWEST_LABELS_APART, WORK_APART // max(rank, 1) ** 2)
        self.sharing_from = min(max(1024, 30 * rank), affordable)

    @property
    def is_sharing(self) -> bool:
        return self.last_refit >= self.sharing_from

    def play(self, rows: Floats, y: Floats) -> Forecast:
        rows = np.require(rows, float, ["C", "W"])
        y = np.require(y, float, ["C", "W"])
        records = np.zeros((len(y), len(RoundField)))
        labels_after = self.n_labels + np.cumsum(~np.isnan(y))
        start = 0
        while start < len(y):
            ahead = slice(start, int(np.searchsorted(labels_after, self.next_refit)) + 1)
            play_some = self._play_in_blocks if self.pending else self._play_exactly
            start += play_some(rows[ahead], y[ahead], records[ahead])
            new_labels = int(labels_after[start - 1]) - self.n_labels
            self.n_labels += new_labels
            self.update_budget += self.updates_per_label * new_labels
            if self.n_labels == self.next_refit or self.excess_loss > MOST_EXCESS_LOSS:
                self._refit()
        votes = np.maximum(records[:, : RoundField.POSITIVE_VOTE + 1], TINY)
        return Forecast(np.log(votes), np.log(records[:, RoundField.WEIGHT_FACTOR]))

    def _play_exactly(self, rows: Floats, y: Floats, records: Floats) -> int:
        """Play the first of some rounds at O(d²) each, and return how many."""
        sites = np.empty((len(y), len(self.active), 2))
        posteriors = self.means, self.roots, self.weights, self.rungs.readouts
        scratch = np.empty((2, self.rank))
        played, self.excess_loss = filter_rounds(
            self.kind, self._coordinates(rows), y, *posteriors, self.excess_loss, records, sites, *scratch
        )
        is_informative = records[:played, RoundField.INFORMATION] > least_information(self.rank)
        self._remember(rows, y, sites, is_informative if self.is_sharing else ~np.isnan(y[:played]))
        return played

    def _play_in_blocks(self, rows: Floats, y: Floats, records: Floats) -> int:
        """Play the first of some rounds at O(d) each, and return how many."""
        assert self.pending
        likelihood = Likelihood(self.kind, 0.0)
        scored = self.pending.play(likelihood, rows, y, self.means[0], self.roots[0], self.excess_loss)
        self.excess_loss = scored.excess_loss
        record_votes(self.kind, scored.centres, scored.variances, y, self.weights[0], self.rungs.readouts, records)
        played = len(scored.centres)
        scored.sites[:, 1] *= y[:played]  # the history's sites are of margins
        self._remember(rows, y, scored.sites[:, None], ~np.isnan(scored.sites[:, 0]))
        return played

    def _remember(self, rows: Floats, y: Floats, sites: Floats, is_wanted: Bools) -> None:
        """Add rows to the history while there is room. Any other row keeps its first site for good."""
        kept = np.flatnonzero(is_wanted)[: MOST_REMEMBERED_CELLS // max(self.rank, 1) - len(self.history)]
        if len(kept):
            self.history.add(self._coordinates(rows[kept]), y[kept])
            self.sites.append(sites[kept])

    def _coordinates(self, rows: Floats) -> Floats:
        return rows if self.matrix is None else rows @ self.matrix

    def _refit(self) -> None:
        """Propagate over the history, after a run of large losses or on schedule."""
        self.excess_loss = 0.0
        if self.pending:
            self.pending.flush(self.means[0], self.roots[0])
        leading = self.weights.sum(axis=1) > NEGLIGIBLE_WEIGHT
        if self.n_labels == self.next_refit:
            self._refit_on_schedule(leading)
        else:
            self._propagate(leading)
        if self.pending:
            self.pending.follow(self.means[0], self.roots[0])

    def _refit_on_schedule(self, leading: Bools) -> None:
        """Propagate if that is worth its cost, and move on to the next stage if it is due."""
        self.last_refit = self.n_labels
        self.next_refit += 1 + self.n_labels // (2 if self.pending else 10)
        if self.is_sharing and len(self.active) > 1:
            self._keep_leader()
            leading = np.ones(1, bool)
        if self._is_worth_propagating(int(leading.sum())):
            self._propagate(leading | (self.n_refits % 6 == 0))  # now and then the trailing rungs too
            self.n_refits += 1
            if self.is_sharing and len(self.rungs.variances) > 1:
                self._move_to_best_neighbour()
        if self.n_labels >= LABELS_BEFORE_BLOCKS and self.rank and not self.pending:
            self.pending = self._new_pending()

    def _is_worth_propagating(self, n_rungs: int) -> bool:
        """Say whether the history has grown enough since the last refit. A costly refit waits for more growth.

        A costly one of several rungs is left out, since all but one of them will soon be dropped.
        """
        work = n_rungs * len(self.history) * self.rank**2
        if n_rungs > 1 and work > REFIT_WORK:
            return False
        return len(self.history) >= len(self.sites[0]) * (1 + min(work / REFIT_WORK, 1.0))

    def _propagate(self, rungs: Bools) -> None:
        sites = np.concatenate(self.sites)
        self.sites = [sites]
        budget = self.update_budget
        affordable = budget // max(1, len(sites))
        for k in np.flatnonzero(rungs):
            posterior = self.rungs.variances[self.active[k]], self.means[k], self.roots[k], sites[:, k]
            done = refit(self.kind, self.history.rows, *posterior, REFIT_TOLERANCE, affordable)
            self.update_budget = min(self.update_budget, budget - len(sites) * done.sweeps)
            self.n_undone += done.undone

    def _keep_leader(self) -> None:
        """Give all the weight to the leading posterior, and drop the others."""
        leader = [int(self.weights.sum(axis=1).argmax())]
        self.active = self.active[leader]
        self.means = self.means[leader]
        self.roots = self.roots[leader]
        self.sites = [sites[:, leader] for sites in self.sites]
        self.weights = self.weights.sum(axis=0, keepdims=True)

    def _move_to_best_neighbour(self) -> None:
        """Move the one posterior to the rung that its summary of the likelihood favours."""
        inverse = np.linalg.inv(self.roots[0])
        precision = inverse @ inverse.T
        prior = np.diag(1 / self.rungs.variances[self.active[0]])
        best = best_neighbour(self.rungs, self.active[0], precision - prior, precision @ self.means[0])
        if best and best[0] != self.active[0]:
            self.active[0], posterior = best
            self.means[0] = posterior.mean
            self.roots[0] = posterior.root

    def _new_pending(self) -> Pending:
        return Pending(np.eye(self.rank) if self.matrix is None else self.matrix)

    def posterior(self) -> Mixture:
        means = self.means.copy()
        roots = self.roots.copy()
        if self.pending:
            means[0], roots[0] = self.pending.applied(means[0], roots[0])
        return Mixture(self.weights.copy(), means, roots, self.rungs.readouts)

    def tallies(self) -> dict[str, float]:
        return {"refits": self.n_refits, "refits undone": self.n_undone}

    def state(self) -> State:
        blocks = self.pending.packed() if self.pending else np.empty(0)
        return super().state() | {"sites": np.concatenate(self.sites), "blocks": blocks}

    def restore(self, state: State) -> None:
        super().restore(state)
        self.sites = [state["sites"].copy()]
        self.pending = None
        if len(state.get("blocks", ())):
            self.pending = self._new_pending()
            self.pending.unpack(state["blocks"])
        if "pending" in state and state["pending"].any():  # format 2 kept some precision apart from the root
            self.roots[0] = with_precision(self.roots[0], state["pending"])
