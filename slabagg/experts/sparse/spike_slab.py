"""The adaptive half of the sparse priors: a prior over supports that learns at the data's own noise level.

The paper's priors treat the noise as if it were as large as the response's bound, so they notice a feature late.
"""

import numpy as np

from slabagg.design.span import Span, long_row_factors
from slabagg.experts.group import Expert
from slabagg.experts.regressor import SingleForecast
from slabagg.experts.sparse.moments import Moments, SparseRegressor
from slabagg.experts.sparse.populations import PopulationSeed, ancestors
from slabagg.experts.sparse.support_posterior import EMPTY, LOG_SLAB_PRIOR, SupportPosterior, SupportStates
from slabagg.losses.squared import SquaredLoss
from slabagg.numerics.arrays import Floats
from slabagg.numerics.givens import RidgeForecast, compressed

SPIKE_SLAB_GROWTH = 1 / 32
MOVES_PER_SAMPLE = 3
SAMPLES = 6  # from each chain, at a refresh; twice as many among many features, where chains mix more slowly
WIDE_FOR_SAMPLES = 100
FINAL_SAMPLES = 48
MAIN_LOADING = 0.1  # as a share of a contrast's largest


class SpikeAndSlab(SingleForecast, SparseRegressor):
    """Predicts with the posterior mean of its last refresh. To the outer mixture it is one plain prediction.

    Moves of one feature never find a small difference of large columns. So a support may also hold `contrasts`, which
    are such differences at unit scale, and follow the span's columns in `rows` and `theta`.
    """

    family = "spike-and-slab"
    stored = SparseRegressor.stored | {
        "rows": "rows",
        "theta": "theta",
        "supports": "supports",
        "slabs": "slabs",
        "log_evidence": "log_evidence",
    }

    def __init__(
        self, span: Span, log_masses: Floats, population: PopulationSeed, rule: SquaredLoss, log_prior: float
    ) -> None:
        super().__init__(rule, log_prior)
        self.key = f"spike_and_slab.{population.number}"
        self.span = span
        self.log_masses = log_masses
        self.population = population
        self.n_experts = population.size
        self.supports = np.full((population.size, 0), EMPTY)
        self.slabs = np.full(population.size, LOG_SLAB_PRIOR.argmax())
        self.log_evidence = np.zeros(population.size)  # each chain's, at the last refresh
        self.contrasts = np.empty((span.width, 0)) if span.contrasts is None else span.contrasts
        width = span.width + self.contrasts.shape[1]
        self.rows = np.empty((0, width + 1))
        self.theta = np.zeros(width)

    def _extended(self, Z: Floats) -> Floats:
        return np.hstack([Z, np.einsum("ij,jk->ik", Z, self.contrasts)]) if self.contrasts.size else Z

    def forecast(self, X: Floats, y: Floats) -> RidgeForecast:
        Z = self._extended(self.span.columns(X))
        means = np.empty(len(y))
        rows = np.column_stack([Z, y]) * long_row_factors(Z)[:, None]
        for stretch, due in self._stretches(y, SPIKE_SLAB_GROWTH):
            means[stretch] = np.sum(Z[stretch] * self.theta, axis=1)
            known = ~np.isnan(y[stretch])
            if known.any():
                self.rows = np.vstack([self.rows, rows[stretch][known]])
            if due:
                self.rows = compressed(self.rows)
                count = SAMPLES if self.span.width <= WIDE_FOR_SAMPLES else 2 * SAMPLES
                chains, self.log_evidence, self.theta, _ = self._sample(count)
                self.supports, self.slabs = chains
        return self.rule.clipped(means)

    def _sample(self, count: int) -> tuple[SupportStates, Floats, Floats, Moments]:
        """Bring the chains to the present posterior, by resampling and then moves, and average along the way.

        Returns the chains, their log evidence, the mean of θ with the contrasts, and the moments on the span's columns.
        """
        random = self.population.random(self.family, self.n_labels)
        first = int(self.span.intercept)
        ones = self.rows[:, :first]
        mass = max(float(np.sum(ones**2)), 1e-280)
        averages = ones.sum(axis=1) @ self.rows[:, first:] / mass
        centred = self.rows[:, first:] - ones.sum(axis=1)[:, None] * averages
        posterior = SupportPosterior(centred, self.n_labels - first, self.log_masses)

        log_gains = posterior.fit(SupportStates(self.supports, self.slabs)).log_evidence - self.log_evidence
        chosen = ancestors(log_gains, random)
        chains = SupportStates(self.supports[chosen], self.slabs[chosen])
        samples = []
        for _ in range(count):
            for _ in range(MOVES_PER_SAMPLE):
                chains = posterior.move_supports(chains, random)
            chains = posterior.move_slabs(chains, random)
            extended = self._summarize(posterior, chains, averages, mass)
            samples.append((extended.mean, *self._on_columns(extended, posterior, chains)))
        theta, *moments = (np.mean(field, axis=0) for field in zip(*samples[count // 3 :], strict=True))
        return chains, posterior.fit(chains).log_evidence, theta, Moments(*moments)

    def _summarize(self, posterior: SupportPosterior, chains: SupportStates, averages: Floats, mass: float) -> Moments:
        """Average the chains' moments. A feature's importance is the share of the chains that hold it."""
        fits = posterior.fit(chains)
        held = chains.supports != EMPTY
        means = fits.means()
        noise = fits.residuals / max(posterior.freedom, 1)
        variances = noise[:, None] * np.sum(fits.whiteners**2, axis=1)
        mean, squares, importance = (
            np.bincount(chains.supports[held], values[held], len(averages) - 1) / len(noise)
            for values in (means, means**2 + variances, held)
        )
        if not self.span.intercept:
            return Moments(mean, squares, 0.0, importance)

        def square_at(row: Floats) -> float:
            """Return E ⟨[1, row], θ⟩²."""
            offsets = np.r_[row - averages[:-1], 0.0][chains.supports]
            spread = np.sum((fits.whiteners @ offsets[:, :, None]) ** 2, axis=(1, 2)) + 1 / mass
            return float(np.mean((averages[-1] + np.sum(offsets * means, axis=1)) ** 2 + noise * spread))

        return Moments(
            np.r_[averages[-1] - averages[:-1] @ mean, mean],
            np.r_[square_at(np.zeros_like(mean)), squares],
            square_at(self._extended(self.span.intercept_weights()[None])[0, 1:]),
            np.r_[1.0, importance],
        )

    def _on_columns(self, moments: Moments, posterior: SupportPosterior, chains: SupportStates) -> Moments:
        """Share each contrast's moments out among its columns. A chain that holds it holds its main ones."""
        if not self.contrasts.size:
            return moments
        width = self.span.width
        first = int(self.span.intercept)
        fits = posterior.fit(chains)
        places = np.where(chains.supports == EMPTY, -1, first + chains.supports)
        loadings = np.where(places[..., None] >= width, self.contrasts.T[np.maximum(places - width, 0)], 0.0)
        loadings[places[..., None] == np.arange(width)] = 1.0  # (chains, widest, width)
        means = np.einsum("pk,pkj->pj", fits.means(), loadings)
        noise = fits.residuals[:, None] / max(posterior.freedom, 1)
        squares = np.mean(means**2 + noise * np.sum((fits.whiteners @ loadings) ** 2, axis=1), axis=0)
        sizes = np.abs(loadings[..., first:])
        held = (sizes > MAIN_LOADING * sizes.max(axis=2, keepdims=True)).any(axis=1)
        return Moments(
            moments.mean[:width] + self.contrasts @ moments.mean[width:],
            np.r_[moments.squares[:first], squares[first:]],
            moments.intercept_square,
            np.r_[np.ones(first), held.mean(axis=0)],
        )

    def moments(self) -> Moments:
        if not self.n_labels:
            zeros = np.zeros(self.span.width)
            return Moments(zeros, zeros, 0.0, zeros)
        return self._sample(FINAL_SAMPLES)[3]

    def experts(self) -> list[Expert]:
        description = f"spike and slab with the noise level learned, population {self.population.number}"
        return [Expert(description, self.log_weight)]
