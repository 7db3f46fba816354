"""Section 2.1's sparsity prior, by sequential Monte Carlo over the variances of a scale mixture of Gaussians.

With u_j = θ_j ‖column j‖, the prior 3 / (2τ (1 + |u| / τ)⁴) is the law of u in

    r ~ Gamma(3, rate τ),   v | r ~ Exponential(rate r² / 2),   u | v ~ N(0, v).

The target is that prior times exp(-Σ_t (y_t - ⟨x_t, θ⟩)² / 2), with y in units of the bound.

A particle is a vector v. Given it the posterior is Gaussian, so forecasts and weights are in closed form. They are
computed over rows rather than columns, and the rows are compressed, so a round costs O(d min(t, d)) a particle.
"""

import math

import numpy as np
from scipy.linalg.lapack import dtrtri

from slabagg.design.batch import Batch
from slabagg.design.span import Span
from slabagg.experts.group import Expert
from slabagg.experts.sparse.moments import Moments, SparseRegressor
from slabagg.experts.sparse.populations import PopulationSeed, ancestors, shares
from slabagg.losses.squared import SquaredLoss
from slabagg.numerics.arrays import Floats
from slabagg.numerics.compiled import compiled
from slabagg.numerics.givens import RidgeForecast, compressed

SHAPE = 3.0
HEAVY_TAILED_GROWTH = 1 / 16
FEWEST_APPENDED_ROWS = 32
SWEEPS = 2


class HeavyTailed(SparseRegressor):
    """`span` and `norms` give the design's columns and their lengths; τ is in units of the bound."""

    family = "heavy-tailed"
    stored = SparseRegressor.stored | {
        "log_weights": "log_weights",
        "variances": "variances",
        "rows": "rows",
        "whiteners": "whiteners",
    }

    def __init__(
        self, span: Span, norms: Floats, tau: float, population: PopulationSeed, rule: SquaredLoss, log_prior: float
    ) -> None:
        super().__init__(rule, log_prior)
        self.key = f"heavy_tailed.{population.number}"
        self.span = span
        self.norms = norms
        self.tau = tau
        self.population = population
        self.n_experts = population.size
        random = population.random(self.family, 0)
        self.variances = random.exponential(2 / random.gamma(SHAPE, 1 / tau, (population.size, span.width)) ** 2)
        self.log_weights = np.full(population.size, log_prior - math.log(population.size))
        self.rows = np.empty((0, span.width + 1))  # [R, y]
        self.whiteners = np.empty((population.size, 0, 0))  # L⁻¹, where L Lᵀ = I + R diag(v) Rᵀ

    def play(self, block: Batch) -> Floats:
        rows = np.column_stack([self.span.columns(block.X) / self.norms, self.rule.scaled(block.y)])
        votes = np.empty((len(rows), 2))
        for stretch, due in self._stretches(block.y, HEAVY_TAILED_GROWTH, max(self.span.width, FEWEST_APPENDED_ROWS)):
            forecast = RidgeForecast(*np.stack([self._step(row) for row in rows[stretch]], axis=-1))
            votes[stretch], self.log_weights = self._weigh(self.log_weights, forecast, rows[stretch, -1])
            if due:
                self._refresh()
        return votes

    def _step(self, row: Floats) -> RidgeForecast:
        """Return each particle's forecast. A label then adds one row to each Cholesky factor."""
        spread = self.variances * row[:-1]
        explained = self._whiten(spread @ self.rows[:, :-1].T)
        row_weights = (explained[:, None, :] @ self.whiteners)[:, 0]
        shrink = 1 / (1 + np.maximum(spread @ row[:-1] - np.sum(explained**2, axis=1), 0))
        forecast = RidgeForecast(row_weights @ self.rows[:, -1], shrink)
        if not np.isnan(row[-1]):
            grown = np.zeros((len(shrink), len(self.rows) + 1, len(self.rows) + 1))
            grown[:, :-1, :-1] = self.whiteners
            grown[:, -1, :-1] = -row_weights
            grown[:, -1, -1] = 1.0
            grown[:, -1] *= np.sqrt(shrink)[:, None]
            self.rows = np.vstack([self.rows, row])
            self.whiteners = grown
        return forecast

    def _whiten(self, vectors: Floats) -> Floats:
        return (self.whiteners @ vectors[:, :, None])[:, :, 0]

    def _posterior_means(self, labels: Floats) -> Floats:
        """Return E[u | v] for each particle, had its row of `labels` been seen."""
        return self.variances * ((self._whiten(labels)[:, None, :] @ self.whiteners)[:, 0] @ self.rows[:, :-1])

    def _refresh(self) -> None:
        """Resample; draw u | v; move each u_j with v integrated out; draw v | u."""
        random = self.population.random(self.family, self.n_labels)
        chosen = ancestors(self.log_weights, random)
        self.variances = self.variances[chosen]
        self.whiteners = self.whiteners[chosen]
        self.log_weights = np.full(len(chosen), self.log_weight - math.log(len(chosen)))

        # A draw from the prior, moved by the posterior mean of what it fails to explain, is a posterior draw.
        u = random.normal(0, np.sqrt(self.variances))
        noise = random.normal(size=(len(u), len(self.rows)))
        u += self._posterior_means(self.rows[:, -1] - u @ self.rows[:, :-1].T - noise)

        self.rows = compressed(self.rows)
        R = self.rows[:, :-1]
        columns = np.ascontiguousarray(R.T)
        residuals = self.rows[:, -1] - u @ R.T
        for _ in range(SWEEPS):
            _metropolis(u, residuals, columns, self.tau, random.normal(size=u.shape), random.random((3, *u.shape)))
        self.variances = draw_variances(u, self.tau, random)

        self.whiteners = np.empty((len(u), len(R), len(R)))
        for whitener, deviations in zip(self.whiteners, np.sqrt(self.variances), strict=True):
            scaled = R * deviations
            whitener[:] = dtrtri(np.linalg.cholesky(scaled @ scaled.T + np.eye(len(R))), lower=1)[0]

    def moments(self) -> Moments:
        """Return the moments. A feature's importance is E[v / (v + m²)], the share of its signal left unshrunk."""
        weights = shares(self.log_weights)
        origin = self.span.intercept_weights() / self.norms
        means = self._posterior_means(np.tile(self.rows[:, -1], (len(weights), 1)))
        explained = np.array([np.sum((whitener @ self.rows[:, :-1]) ** 2, axis=0) for whitener in self.whiteners])
        squares = means**2 + self.variances - self.variances**2 * explained
        at_origin = self._whiten((self.variances * origin) @ self.rows[:, :-1].T)
        intercept_squares = (means @ origin) ** 2 + self.variances @ origin**2 - np.sum(at_origin**2, axis=1)
        importance = weights @ (self.variances / (1 + self.variances))
        return Moments(
            weights @ means / self.norms, weights @ squares / self.norms**2, weights @ intercept_squares, importance
        )

    def experts(self) -> list[Expert]:
        description = f"heavy-tailed prior, τ = {self.tau * self.rule.bound:.3g}, population {self.population.number}"
        return [Expert(description, self.log_weight)]


def draw_variances(u: Floats, tau: float, random: np.random.Generator) -> Floats:
    """Draw v | u, through r | u. 1 / v is inverse Gaussian; this form of its sampler subtracts nothing."""
    rates = random.gamma(SHAPE + 1, 1 / (tau + np.abs(u)))
    middle = np.abs(u) / rates
    excess = (random.normal(size=u.shape) / rates) ** 2 / 2
    larger = middle + excess + np.sqrt(excess * (excess + 2 * middle))
    return np.where(random.random(u.shape) * (larger + middle) < larger, larger, middle**2 / larger)


@compiled
def _metropolis(u: Floats, residuals: Floats, columns: Floats, tau: float, normals: Floats, uniforms: Floats) -> None:
    """Take a Metropolis-Hastings step on each u_j, proposing from the prior or the likelihood with equal odds.

    Gibbs steps alone cross very slowly between the mode at zero and the mode at the signal.
    u is (particles, d), `columns` (d, rows) and `residuals` (particles, rows). Both u and they change in place.
    """
    for j in range(len(columns)):
        precision = 0.0
        for i in range(columns.shape[1]):
            precision += columns[j, i] * columns[j, i]
        if precision < 1e-12:
            continue
        for p in range(len(u)):
            gradient = 0.0
            for i in range(columns.shape[1]):
                gradient += columns[j, i] * residuals[p, i]
            mode = u[p, j] + gradient / precision
            if uniforms[0, p, j] < 0.5:
                proposal = mode + normals[p, j] / math.sqrt(precision)
            else:
                proposal = math.copysign(tau * ((1 - uniforms[1, p, j]) ** (-1 / SHAPE) - 1), normals[p, j])
            current = _density_ratio(u[p, j], mode, precision, tau)
            if uniforms[2, p, j] * _density_ratio(proposal, mode, precision, tau) < current:
                step = proposal - u[p, j]
                u[p, j] = proposal
                for i in range(columns.shape[1]):
                    residuals[p, i] -= step * columns[j, i]


@compiled
def _density_ratio(u: float, mode: float, precision: float, tau: float) -> float:
    """Return the proposal's density over the target's, up to a constant: 1 / prior + 1 / likelihood."""
    inverse_likelihood = math.sqrt(2 * math.pi / precision) * math.exp(precision * (u - mode) * (u - mode) / 2)
    return 2 * tau / SHAPE * (1 + abs(u) / tau) ** (SHAPE + 1) + inverse_likelihood
