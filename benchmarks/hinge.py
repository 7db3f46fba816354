"""Mistakes on separable rows as the margin shrinks, beside the perceptron and the passive-aggressive learner.

Rows are standard normal but for their distance to the boundary, which is log-uniform between the margin and 1.
"""

import numpy as np
from measuring import heading, row
from scipy.stats import ortho_group

import slabagg

T, D = 5000, 5


def mistakes_of_additive(X: np.ndarray, y: np.ndarray, passive_aggressive: bool) -> int:
    theta, mistakes = np.zeros(D), 0
    for signed in y[:, None] * X:
        margin = signed @ theta
        mistakes += margin <= 0
        theta += signed * (max(0, 1 - margin) / (signed @ signed) if passive_aggressive else margin <= 0)
    return mistakes


def main() -> None:
    columns = ["margin", "slabagg", "its hinge loss", "the bound", "--method mcmc", "perceptron", "passive-aggressive"]
    heading(f"Mistakes in {T:,} rounds, d = {D}", columns)
    rng = np.random.default_rng(0)
    for margin in 10.0 ** -np.arange(1, 9):
        y = rng.choice([-1.0, 1.0], T)
        X = np.column_stack([y * margin ** rng.random(T), rng.normal(size=(T, D - 1))]) @ ortho_group.rvs(
            D, random_state=0
        )
        result, sampled = (slabagg.run(X, y, loss="hinge", intercept=False, method=m) for m in ("auto", "mcmc"))
        ours, by_chains = (np.sum(y * own.rounds["prediction"].to_numpy() <= 0) for own in (result, sampled))
        figures = (f"{result.summary[key]:,.0f}" for key in ("total_loss", "regret_bound"))
        row(
            f"{margin:.0e}",
            ours,
            *figures,
            by_chains,
            mistakes_of_additive(X, y, False),
            mistakes_of_additive(X, y, True),
        )


if __name__ == "__main__":
    main()
