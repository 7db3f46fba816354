"""Algorithm 3 on the paper's model: rows uniform on the sphere of radius √d, labels from θ* of any norm.

Each cell is the excess risk in units of (d + log T) log T / T, so it stays bounded if the risk falls at that rate.
"""

import numpy as np
from measuring import heading, labels_for, row, timed
from scipy import stats
from scipy.special import expit, log_expit

from slabagg import SlabClassifier

D = 5
NORMS = (1, 1e2, 1e4, 1e6, 1e12)
TEST_ROWS = 20_000


def on_sphere(first: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Points whose first coordinate, along θ*, is given as a share of the radius."""
    rest = rng.normal(size=(len(first), D - 1))
    rest *= (np.sqrt(1 - first**2) / np.linalg.norm(rest, axis=1))[:, None]
    return np.sqrt(D) * np.column_stack([first, rest])


def excess_risk(T: int, norm: float, seed: int) -> tuple[float, float]:
    rng = np.random.default_rng(seed)
    along = stats.beta((D - 1) / 2, (D - 1) / 2, loc=-1, scale=2)
    turn = stats.ortho_group.rvs(D, random_state=rng)  # so that θ* is not the fallback's first axis
    X = on_sphere(along.rvs(2 * T, random_state=rng), rng)
    y = labels_for(norm * X[:, 0], rng)
    seconds, model = timed(lambda: SlabClassifier(algorithm="pretrained", fit_intercept=False).fit(X @ turn, y))

    # Most of the risk lies within 1/T of the boundary, so test points are drawn log-uniformly in their distance to it.
    depth = np.log(1e4 * T)
    distances = np.exp(-depth * (np.arange(TEST_ROWS) + 0.5) / TEST_ROWS)
    weights = 2 * along.pdf(distances) * distances * depth / TEST_ROWS
    fresh = on_sphere(distances * rng.choice([-1, 1], TEST_ROWS), rng)
    margins = norm * fresh[:, 0]
    p = model.predict_proba(fresh @ turn)[:, 1]
    gaps = expit(margins) * (log_expit(margins) - np.log(p)) + expit(-margins) * (log_expit(-margins) - np.log1p(-p))
    return float(weights @ gaps), seconds


def main() -> None:
    excess_risk(2000, 1, 0)  # compiles
    heading(f"Algorithm 3, d = {D}", ["T", "the unit", *(f"‖θ*‖ = {norm:g}" for norm in NORMS), "seconds a fit"])
    for T in (10**3, 10**4, 10**5, 10**6):
        unit = (D + np.log(T)) * np.log(T) / T
        risks, seconds = np.array([[excess_risk(T, norm, seed) for seed in range(2)] for norm in NORMS]).T
        row(f"{T:,}", f"{unit:.1e}", *(f"{risk / unit:.2f}" for risk in risks.mean(axis=0)), f"{seconds.mean():.2f}")


if __name__ == "__main__":
    main()
