"""Partial EWAs in Gaussian form. It is an approximation, which is poorest just after the posterior collapses.

The target of rung k is ∝ N(θ; 0, diag(variances[k])) exp(-Σ_t loss(y_t ⟨u_t, θ⟩)). Each label is one moment-matched
rank-one update. Expectation propagation goes over the remembered rows again whenever the labels have grown by a tenth,
and after a run of large losses.
"""

import numpy as np

from slabagg.experts.samplers.gaussian.lazy import apply_pending, filter_lazily
from slabagg.experts.samplers.gaussian.propagation import (
    MOST_EXCESS_LOSS,
    ROUND_RECORD,
    FilterState,
    filter_rounds,
    settle,
)
from slabagg.experts.samplers.gaussian.rungs import Rungs, best_neighbour
from slabagg.experts.samplers.history import History
from slabagg.experts.samplers.sampler import Forecast, Mixture
from slabagg.experts.samplers.stateful import Stateful
from slabagg.losses import kernels
from slabagg.numerics.arrays import Floats, State

REFIT_TOLERANCE = 0.1  # squared standard deviations moved in a sweep, for each dimension
UPDATES_PER_LABEL = 60  # site updates that each label adds to the budget for refits, which keeps a run linear in T
LEAST_REFITTED_WEIGHT = 1e-4  # a rung with less is refitted only at every sixth scheduled refit
REMEMBERED_ROWS = 4096  # later rows are remembered only if they are as informative as a typical row at this count
FEWEST_LABELS_APART, WORK_APART = 64, 3 * 10**7  # labels, and labels × dimension², before the rungs share
MOST_REMEMBERED_CELLS = 2**23


class GaussianSampler(Stateful):
    """One posterior for each rung, mixed by their weights.

    Once the labels far outnumber the dimensions, the rungs share one summary of the likelihood: a single posterior is
    kept, and at each refit it moves to the neighbouring rung if that has more evidence.
    """

    stored = {"rungs": "active", "means": "means", "roots": "roots", "weights": "weights", "pending": "pending"}
    stored |= {"history": "history", "labels": "n_labels", "excess_loss": "excess_loss", "budget": "update_budget"}
    stored |= {"last_refit": "last_refit", "next_refit": "next_refit", "refits": "n_refits", "undone": "n_undone"}

    def __init__(self, kind: int, rungs: Rungs) -> None:
        count, rank = rungs.variances.shape
        self.kind, self.rungs, self.active = kind, rungs, np.arange(count)
        self.means, self.roots, self.weights = np.zeros((count, rank)), rungs.roots(), rungs.weights()
        self.history, self.sites, self.pending = History(rank), [np.empty((0, count, 2))], np.zeros((rank, rank))
        self.n_labels, self.last_refit, self.next_refit = 0, 0, 2  # scheduled refits, in numbers of labels
        self.excess_loss, self.update_budget, self.n_refits, self.n_undone = 0.0, 1000, 0, 0
        self.sharing_from = min(max(1024, 30 * rank), max(FEWEST_LABELS_APART, WORK_APART // max(rank, 1) ** 2))

    def play(self, U: Floats, y: Floats) -> Forecast:
        records, start, labels_after = np.zeros(len(y), ROUND_RECORD), 0, self.n_labels + np.cumsum(y == y)
        while start < len(y):
            ahead = slice(start, min(len(y), int(np.searchsorted(labels_after, self.next_refit)) + 1))
            sites = np.empty((ahead.stop - start, len(self.active), 2))
            run = filter_lazily if self.sharing and self.last_refit >= U.shape[1] ** 2 else filter_rounds
            now = FilterState(self.means, self.roots, self.weights, self.rungs.readouts, self.pending, self.excess_loss)
            played, self.excess_loss = run(self.kind, U[ahead], y[ahead], now, records[ahead], sites)
            stop = start + played
            self._remember(U[start:stop], y[start:stop], sites, records["information"][start:stop])
            self.update_budget += UPDATES_PER_LABEL * (int(labels_after[stop - 1]) - self.n_labels)
            self.n_labels, start = int(labels_after[stop - 1]), stop
            if self.n_labels == self.next_refit or self.excess_loss > MOST_EXCESS_LOSS:
                self._refit()
        votes = np.column_stack([records["negative"], records["positive"]])
        return Forecast(np.log(np.maximum(votes, kernels.LEAST_VOTE)), np.log(records["gain"]))

    @property
    def sharing(self) -> bool:
        return self.last_refit >= self.sharing_from

    def _remember(self, U: Floats, y: Floats, sites: Floats, information: Floats) -> None:
        """A row that is not remembered keeps its first site for good."""
        least = U.shape[1] / max(REMEMBERED_ROWS, 2 * self.sharing_from)
        kept = np.flatnonzero(information > least if self.sharing else y == y)
        kept = kept[: MOST_REMEMBERED_CELLS // max(U.shape[1], 1) - len(self.history)]
        if len(kept):
            self.history.add(U[kept], y[kept])
            self.sites.append(sites[kept])

    def _refit(self) -> None:
        sites = np.concatenate(self.sites)
        scheduled, self.excess_loss = self.n_labels == self.next_refit, 0.0
        shares, budget = self.weights.sum(axis=1), self.update_budget
        if self.pending.any():
            apply_pending(self.roots[0], self.pending)
        for k in np.flatnonzero((shares > LEAST_REFITTED_WEIGHT) | (scheduled and self.n_refits % 6 == 0)):
            own = sites[:, k].copy()
            prior, affordable = self.rungs.variances[self.active[k]], budget // max(1, len(own))
            refit = settle(
                self.kind, self.history.rows, prior, self.means[k], self.roots[k], own, REFIT_TOLERANCE, affordable
            )
            sites[:, k], self.update_budget = own, min(self.update_budget, budget - len(own) * refit.sweeps)
            self.n_undone += refit.undone
        self.sites = [sites]
        if scheduled:
            self.last_refit = self.n_labels
            if self.sharing and len(self.rungs.variances) > 1:
                self._share(int(shares.argmax()))
            self.n_refits += 1
            self.next_refit += 1 + self.n_labels // (2 if self.sharing else 10)

    def _share(self, leader: int) -> None:
        """Keep one posterior, and move it to the rung that its summary of the likelihood favours."""
        keep = slice(leader, leader + 1)
        self.active, self.means, self.roots = self.active[keep], self.means[keep].copy(), self.roots[keep].copy()
        self.weights, self.sites = self.weights.sum(axis=0, keepdims=True), [self.sites[0][:, keep]]
        inverse = np.linalg.inv(self.roots[0])
        precision = inverse @ inverse.T
        prior = np.diag(1 / self.rungs.variances[self.active[0]])
        best = best_neighbour(self.rungs, self.active[0], precision - prior, precision @ self.means[0])
        if best and best[0] != self.active[0]:
            self.active, self.means[0], self.roots[0] = np.array([best[0]]), best[1].mean, best[1].root

    def posterior(self) -> Mixture:
        roots = self.roots.copy()
        if self.pending.any():
            apply_pending(roots[0], self.pending.copy())
        return Mixture(self.weights.copy(), self.means.copy(), roots, self.rungs.readouts)

    def tallies(self) -> dict[str, float]:
        return {"refits": self.n_refits, "refits undone": self.n_undone}

    def state(self) -> State:
        return super().state() | {"sites": np.concatenate(self.sites)}

    def restore(self, state: State) -> None:
        super().restore(state)
        self.sites = [state["sites"].copy()]
