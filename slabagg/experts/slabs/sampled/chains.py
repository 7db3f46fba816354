"""A weighted population of Metropolis-Hastings chains on the joint state (slab-expert, θ).

The target is ∝ prior(expert) N(θ; 0, (2α Σxxᵀ)⁻¹) exp(-loss in the slab - cost of wrong certain predictions).
The aggregate is one Bayesian mixture, so no expert's marginal likelihood is needed: only its prior's determinant.
"""

import math

import numpy as np

from slabagg.experts.samplers.sampler import Forecast
from slabagg.experts.samplers.smc.moves import FIRST_STEP, Tuning, adapt, rejuvenate
from slabagg.experts.samplers.smc.particles import ParticleSampler
from slabagg.experts.samplers.smc.target import Sides, Target, squared_norms, standardized, total_losses, unstandardized
from slabagg.experts.slabs.sampled import factors as whitening
from slabagg.experts.slabs.sampled.priors import SlabPrior, Slabs, Stratum
from slabagg.losses import kernels
from slabagg.numerics.arrays import Bools, Floats, Ints, State
from slabagg.numerics.stream import Stream, normals, uniforms
from slabagg.numerics.triangular import inverse_lower

# Each name's proposal, and whether it carries θ along to the new slab's prior or leaves it as it is.
EXPERT_MOVES = {
    "steer": (SlabPrior.steer, False),
    "resize": (SlabPrior.resize, False),
    "turn with θ": (SlabPrior.turn, True),
    "resize with θ": (SlabPrior.resize, True),
}
MOST_EXTRA_STEERS = 4  # in a refresh, which has one for every three dimensions
ANCHOR_SWAPS = 8  # in a refresh
THETA_CYCLES = 24  # at most; tuned on wild rows at d = 10
EXPERT_ACCEPTANCE = 0.3
MOST_COUNTED_EXPERTS = 10**6
SLAB_KEYS = ("anchors", "normals", "sizes", "half_widths", "sides")


class Chains(ParticleSampler):
    """The rows are scaled by (2α)^-½, so a slab's factor whitens θ's prior. A row's slot is its place in the design."""

    stored = ParticleSampler.stored | {"expert_tuning": "expert_tuning", "factors": "factors", "labels": "labels"}

    def __init__(
        self, kind: kernels.LossKind, prior: SlabPrior, stratum: Stratum, alpha: float, count: int, stream: Stream
    ) -> None:
        super().__init__(kind, prior.rank, count, stream, is_one_of_many=True)
        self.prior = prior
        self.stratum = stratum
        self.scale = 1 / math.sqrt(2 * alpha)
        self.mistake_cost = kernels.mistake_cost_of(kind)
        self.expert_tuning = Tuning.initial(len(EXPERT_MOVES))
        self.keys = np.random.default_rng(0).integers(2**30, size=prior.n_rows).astype(float)
        self.labels = np.empty(0, np.int8)
        self.tolerated = 0.0  # how deep the last label may lie on the wrong side, while it is being bridged
        self.likelihood_power = 1.0  # of θ's likelihood, which only a restart lowers
        self.draw_prior()
        self.visited = set(self.expert_keys().tolist())

    def draw_prior(self) -> None:
        """Draw the chains in mirrored pairs, so that the prior predicts exactly ½."""
        half = len(self.weights) // 2
        self._set_slabs(self.prior.draw(half, self.stream, self.stratum).chosen(np.tile(np.arange(half), 2)))
        self.factors = whitening.slab_factors(self.prior.columns, self.sides)
        self.theta = unstandardized(self.factors, np.tile(normals(self.stream, self.prior.rank, half), 2))
        for mirrored in (self.slabs.normals, self.sides, self.theta):
            mirrored[:, half:] *= -1
        self.weights = np.full(2 * half, 1 / (2 * half))
        self.tuning.steps[:] = FIRST_STEP
        self.expert_tuning.steps[:] = FIRST_STEP

    def _set_slabs(self, slabs: Slabs) -> None:
        self.slabs = slabs
        self.sides = slabs.sides

    def play_rows(self, rows: Ints, y: Floats) -> Forecast:
        self.labels = np.concatenate([self.labels, y[~np.isnan(y)].astype(np.int8)])
        return self._play(self.scale * self.prior.rows[rows], y, rows.astype(np.int64))

    def expert_keys(self) -> Floats:
        """Return keys that are equal for chains at one expert, and else almost surely not."""
        return self.keys @ self.sides

    def effective_size(self) -> float:
        return float(1 / (self.weights @ self.weights))

    def _inherit(self, ancestors: Ints) -> None:
        super()._inherit(ancestors)
        self._set_slabs(self.slabs.chosen(ancestors))
        self.factors = self.factors[ancestors]

    def _move(self, power: float) -> float:
        anchor_factors = self.prior.swap_anchors(self.slabs, ANCHOR_SWAPS, self.stream)
        for name in [*EXPERT_MOVES, *["steer"] * min(self.prior.rank // 3, MOST_EXTRA_STEERS)]:
            self._move_experts(name, power, anchor_factors)
        if len(self.visited) < MOST_COUNTED_EXPERTS:
            self.visited.update(self.expert_keys().tolist())
        if self.likelihood_power > 0:
            return self._move_theta(power)
        self.theta = unstandardized(self.factors, normals(self.stream, *self.theta.shape))
        return 0.0

    def _target(self, power: float) -> Target:
        target = super()._target(power)
        return target._replace(powers=self.likelihood_power * target.powers)

    def _move_theta(self, power: float) -> float:
        """Move θ in the coordinates that whiten the median slab: in others a thin slab has no Cholesky factor."""
        target = self._target(power)
        median = self.factors[np.argsort(whitening.log_determinants(self.factors))[len(self.factors) // 2]]
        inverse = inverse_lower(median)
        in_some_slab = (self.sides == 0).any(axis=1)[target.slots]
        target = target._replace(
            rows=target.rows[in_some_slab] @ inverse.T,
            powers=target.powers[in_some_slab],
            slots=target.slots[in_some_slab],
            factors=inverse @ self.factors,
        )
        start = median.T @ self.theta
        theta = start.copy()
        left = rejuvenate(target, theta, self.tuning, self.stream, THETA_CYCLES, self.is_one_of_many)
        self.theta += inverse.T @ (theta - start)
        return left

    def _move_experts(self, name: str, power: float, anchor_factors: Floats) -> None:
        """Take one Metropolis-Hastings step of each chain, with delayed acceptance.

        Only the proposals that pass a first test get their slab's factor, which the second test needs.
        """
        propose, carries_theta = EXPERT_MOVES[name]
        carries_theta = carries_theta or self.likelihood_power == 0
        move = list(EXPERT_MOVES).index(name)
        slabs, log_ratio = propose(self.prior, self.slabs, self.expert_tuning.steps[move], self.stream, anchor_factors)
        log_ratio -= self._mistake_costs(slabs, power)
        if self.mistake_cost < math.inf:  # else no chain has a mistake
            log_ratio += self._mistake_costs(self.slabs, power)
        first_draws, second_draws = np.log(uniforms(self.stream, 2 * len(log_ratio))).reshape(2, -1)
        differs = (slabs.sides != self.sides).any(axis=0)
        target = self._target(power)
        if not carries_theta:
            chains = np.flatnonzero(differs & (log_ratio > -np.inf))
            theta = self.theta.take(chains, axis=1)
            log_ratio[chains] += _loss_saved(target, chains, slabs.sides, theta, theta)
        accepted = first_draws < log_ratio

        chains = np.flatnonzero(accepted & differs)
        sides = slabs.sides.take(chains, axis=1)
        theta = self.theta.take(chains, axis=1)
        old_factors = self.factors[chains]
        new_factors = whitening.slab_factors(self.prior.columns, sides)
        noise = standardized(old_factors, theta)
        if carries_theta:  # the Jacobian of this map cancels the priors' ratio
            moved = unstandardized(new_factors, noise)
            log_ratio = _loss_saved(target, chains, slabs.sides, theta, moved)
        else:
            moved = theta
            log_ratio = (squared_norms(noise) - squared_norms(standardized(new_factors, theta))) / 2
            log_ratio += whitening.log_determinants(new_factors) - whitening.log_determinants(old_factors)
        passed = (second_draws[chains] < log_ratio) & self.stratum.holds(whitening.log_volumes(new_factors, sides))
        accepted[chains] = passed

        adapt(self.expert_tuning, move, accepted.mean(), EXPERT_ACCEPTANCE, 1.0)
        self.slabs.replace_where(accepted, slabs)
        self.theta[:, chains[passed]] = moved[:, passed]
        self.factors[chains[passed]] = new_factors[passed]

    def mistakes(self, slabs: Slabs) -> Bools:
        """Mark the wrong certain predictions, in an array (labels so far, chains)."""
        return slabs.sides[self.history_slots[: len(self.history)]] == -self.labels[: len(self.history), None]

    def _mistake_costs(self, slabs: Slabs, power: float) -> Floats:
        wrong = self.mistakes(slabs)
        last = len(self.history) - 1
        if self.mistake_cost < math.inf:
            return self.mistake_cost * (wrong[:-1].sum(axis=0, dtype=np.int32) + power * wrong[-1])
        depths = self.prior.depths(slabs, self.history_slots[last], -self.labels[last])
        # Rounding must not exclude a chain whose depth equals the current level.
        return np.where(wrong[:-1].any(axis=0) | (depths > self.tolerated * (1 + 1e-9)), np.inf, 0.0)

    def tallies(self) -> dict[str, float]:
        return super().tallies() | self.expert_tuning.tallies(EXPERT_MOVES)

    def state(self) -> State:
        slabs = {key: np.array(field) for key, field in zip(SLAB_KEYS, self.slabs, strict=True)}
        return super().state() | slabs | {"visited": np.array(sorted(self.visited))}

    def restore(self, state: State) -> None:
        super().restore(state)
        self._set_slabs(Slabs(*(state[key].copy() for key in SLAB_KEYS)))
        self.visited = set(state["visited"].tolist())


def _loss_saved(target: Target, chains: Ints, sides: Sides, theta: Floats, moved: Floats) -> Floats:
    """Return, for some chains, θ's loss in its slab, less the moved θ's in the slab that `sides` gives."""
    if not len(chains) or not target.powers.any():
        return np.zeros(len(chains))
    before = target._replace(sides=target.sides.take(chains, axis=1))
    after = target._replace(sides=sides.take(chains, axis=1))
    return total_losses(before, theta) - total_losses(after, moved)
