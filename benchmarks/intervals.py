"""How often the 95% intervals cover the truth, and how wide they are, beside statsmodels' plain and robust ones.

python benchmarks/intervals.py [REPEATS] [plain|sampling]
"""

import sys
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm
from measuring import heading, labels_for, row

from slabagg import SlabClassifier, SlabRegressor


class Case(NamedTuple):
    X: pd.DataFrame
    scores: np.ndarray
    name: str  # of the coefficient that is watched
    truth: float


class Survey(NamedTuple):
    X: pd.DataFrame
    y: np.ndarray
    weights: np.ndarray
    name: str
    truth: float


def numeric(rng: np.random.Generator, n: int, d: int, slope: float, offset: float = 0.0) -> Case:
    X = pd.DataFrame(rng.normal(size=(n, d))).add_prefix("x")
    return Case(X, slope * X.x0.to_numpy() + offset, "x0", slope)


def correlated(rng: np.random.Generator) -> Case:
    X, scores, *_ = numeric(rng, 4000, 20, 0.3)
    return Case(X.assign(x1=0.9 * X.x0 + 0.19**0.5 * X.x1), scores, "x1", 0.0)


def sites(rng: np.random.Generator, spread: float, confounding: float = 0.0) -> Case:
    site, effects, dose = rng.integers(50, size=4000), spread * rng.normal(size=50), rng.normal(size=4000)
    treated = (labels_for(confounding * effects[site], rng) > 0).astype(int)
    X = pd.DataFrame({"dose": dose, "treated": treated, "site": [f"s{k}" for k in site]})
    return Case(X, dose + 1.5 * treated - 1 + effects[site], "treated", 1.5)


CASES = {
    "a null column, correlated 0.9 with a real one": correlated,
    "beside an idle 50-level column": partial(sites, spread=0.0),
    "beside a 50-level confounder": partial(sites, spread=0.7, confounding=1.0),
    "rare events, 23 in 20,000 rows": partial(numeric, n=20_000, d=10, slope=0.7, offset=-7.0),
    "a slope of 8, 1,000 rows": partial(numeric, n=1000, d=5, slope=8.0),
    "40 rows, 3 columns": partial(numeric, n=40, d=3, slope=1.0),
    "300 rows, 40 columns": partial(numeric, n=300, d=40, slope=1.0),
}


def survey(rng: np.random.Generator, n: int, spread: float, is_informative: bool, loss: str) -> Survey:
    """Rows from a population, with weights. An informative design keeps few of the rows with a low label."""
    X, scores, name, truth = numeric(rng, n * (4 if is_informative else 1), 5, 1.0, offset=-1.0)
    y = scores + rng.normal(size=len(X)) * (0.5 + abs(X.x0)) if loss == "squared" else labels_for(scores, rng)
    chance = np.where(y > 0, 0.7, 0.07) if is_informative else np.ones(len(X))
    kept = rng.random(len(X)) < chance
    weights = 1000 * rng.lognormal(0, spread, len(X)) / chance
    return Survey(X[kept], np.asarray(y)[kept], weights[kept], name, truth)


SURVEYS = {
    "1,500 rows, lognormal weights of log-sd 0.8": (1500, 0.8, False),
    "1,500 rows, lognormal weights of log-sd 1.5": (1500, 1.5, False),
    "150 rows, lognormal weights of log-sd 0.8": (150, 0.8, False),
    "about 1,500 rows, sampled by their label": (1500, 0.0, True),
}


def sandwich_intervals(case: Survey, loss: str) -> list[tuple[float, float]]:
    """slabagg's under sampling weights, then statsmodels' robust ones."""
    design = sm.add_constant(case.X)
    weights = case.weights / case.weights.mean()
    if loss == "squared":
        ours = SlabRegressor(weight_kind="sampling")
        theirs = sm.WLS(case.y, design, weights=weights).fit(cov_type="HC1")
    else:
        ours = SlabClassifier(weight_kind="sampling")
        theirs = sm.GLM(case.y > 0, design, sm.families.Binomial(), var_weights=weights).fit(cov_type="HC0")
    table = ours.fit(case.X, case.y, sample_weight=case.weights).coefficients_.to_pandas().set_index("name")
    return [tuple(table.loc[case.name, ["low", "high"]]), tuple(theirs.conf_int().loc[case.name])]


def intervals(case: Case, loss: str, rng: np.random.Generator) -> list[tuple[float, float]]:
    """slabagg's, then statsmodels'."""
    design = sm.add_constant(pd.get_dummies(case.X, drop_first=True).astype(float))
    if loss == "squared":
        y = case.scores + rng.normal(size=len(design))
        ours, theirs = SlabRegressor().fit(case.X, y), sm.OLS(y, design).fit()
    else:
        y = labels_for(case.scores, rng) > 0
        ours, theirs = SlabClassifier().fit(case.X, y), sm.Logit(y, design).fit(disp=False)
    table = ours.coefficients_.to_pandas().set_index("name")
    return [tuple(table.loc[case.name, ["low", "high"]]), tuple(theirs.conf_int().loc[case.name])]


def coverage_row(name: str, truth: float, ends: list[list[tuple[float, float]]]) -> None:
    """`ends` has both libraries' intervals for each sample."""
    low, high = np.moveaxis(ends, -1, 0)
    shares = (f"{share:.1%}" for share in np.mean((low <= truth) & (truth <= high), axis=0))
    row(name, *shares, *(f"{width:.3g}" for width in np.nanmedian(high - low, axis=0)))


def main(repeats: int, parts: list[str]) -> None:
    warnings.simplefilter("ignore")
    columns = ["design", "coverage", "statsmodels", "width", "statsmodels"]
    for loss in ("logistic", "squared"):
        if "plain" in parts:
            heading(f"The {loss} loss, {repeats} samples", columns)
            for name, make in CASES.items():
                rng = np.random.default_rng(0)
                ends = [intervals(make(rng), loss, rng) for _ in range(repeats)]
                coverage_row(name, make(rng).truth, ends)
        if "sampling" in parts:
            heading(f"The {loss} loss with sampling weights, {repeats} samples", columns)
            for name, design in SURVEYS.items():
                rng = np.random.default_rng(0)
                ends = [sandwich_intervals(survey(rng, *design, loss), loss) for _ in range(repeats)]
                coverage_row(name, survey(rng, *design, loss).truth, ends)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200, sys.argv[2:] or ["plain", "sampling"])
