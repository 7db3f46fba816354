"""The particle sampler against IBIS from the `particles` package, at equal error in log evidence, on the Pima data.

    pip install --no-deps particles    # it pins an older NumPy, and runs on this one
    python benchmarks/ibis.py [CSV]    # by default, the copy of the data that `particles` ships

IBIS does not survive the collapse under the paper's prior, so both use the same prior with α = 1/(50 T): independent
N(0, 5²) coefficients on whitened features.
"""

import sys

import numpy as np
import particles
import pyarrow.csv as csv
from measuring import heading, row, timed
from particles import datasets, distributions, smc_samplers
from scipy import stats
from scipy.optimize import minimize
from scipy.special import expit, log_expit, logsumexp

from slabagg.experts.one_slab import slab_coordinates
from slabagg.experts.samplers.smc.particles import ParticleSampler
from slabagg.losses.kernels import LOGISTIC
from slabagg.numerics.stream import new_stream
from slabagg.numerics.threads import one_blas_thread

REPEATS = 16


def signed_rows() -> np.ndarray:
    """Each row times its label, in coordinates where the prior is standard normal."""
    if len(sys.argv) > 1:
        table = csv.read_csv(sys.argv[1])
        label = table["label"].to_numpy()
        X, y = np.column_stack(table.drop_columns("label").columns).astype(float), label == max(label)
    else:
        raw = datasets.Pima().raw_data
        X, y = raw[:, :-1], raw[:, -1] > 0
    return np.where(y, 1.0, -1.0)[:, None] * slab_coordinates(X, True, 1 / (50 * len(y)))


def exact_log_evidence(signed: np.ndarray) -> float:
    """By importance sampling from a Student t at the mode, to about 0.002."""
    mode = minimize(lambda theta: theta @ theta / 2 - log_expit(signed @ theta).sum(), np.zeros(signed.shape[1])).x
    p = expit(signed @ mode)
    covariance = np.linalg.inv((signed.T * p * (1 - p)) @ signed + np.eye(len(mode)))
    proposal = stats.multivariate_t(mode, covariance, df=10, seed=0)
    draws = proposal.rvs(50_000)
    joint = log_expit(draws @ signed.T).sum(axis=1) + stats.norm.logpdf(draws).sum(axis=1)
    return float(logsumexp(joint - proposal.logpdf(draws)) - np.log(len(draws)))


def ours(signed: np.ndarray, count: int, seed: int) -> float:
    sampler = ParticleSampler(LOGISTIC, signed.shape[1], count, new_stream(seed))
    return float(sampler.play(signed, np.ones(len(signed))).log_gains.sum())


def ibis(signed: np.ndarray, count: int, chain: int, waste_free: bool, seed: int) -> float:
    class Model(smc_samplers.StaticModel):
        def logpyt(self, theta: np.ndarray, t: int) -> np.ndarray:
            return -np.logaddexp(0, -theta["beta"] @ signed[t])

        def loglik(self, theta: np.ndarray, t: int | None = None) -> np.ndarray:
            """One matrix product, which is far quicker than the package's loop over rounds."""
            margins = theta["beta"] @ signed[: len(signed) if t is None else t + 1].T
            return (np.minimum(margins, 0) - np.log1p(np.exp(-np.abs(margins)))).sum(axis=1)

    np.random.seed(seed)
    prior = distributions.StructDist({"beta": distributions.MvNormal(cov=np.eye(signed.shape[1]))})
    smc = particles.SMC(smc_samplers.IBIS(Model(signed, prior), wastefree=waste_free, len_chain=chain), N=count)
    smc.run()
    return float(smc.logLt)


def main() -> None:
    signed = signed_rows()
    truth = exact_log_evidence(signed)
    entries = {f"slabagg, {n} particles": lambda seed, n=n: ours(signed, n, seed) for n in (512, 2048)}
    for count, chain, waste_free in ((1000, 10, False), (1000, 30, False), (100, 100, True)):
        name = f"{'waste-free ' * waste_free}IBIS, {count} chains of {chain}"
        entries[name] = lambda seed, own=(count, chain, waste_free): ibis(signed, *own, seed)

    heading(
        f"Log evidence on {len(signed)} rows, {REPEATS} seeds", ["sampler", "seconds", "RMS error", "seconds × error²"]
    )
    costs = {}
    with one_blas_thread():
        for name, estimate in entries.items():
            estimate(REPEATS)  # compiles
            times, values = np.array([timed(lambda: estimate(seed)) for seed in range(REPEATS)]).T  # noqa: B023
            squared_error = np.mean((values - truth) ** 2)
            costs[name] = times.mean() * squared_error
            row(name, f"{times.mean():.2f}", f"{np.sqrt(squared_error):.2f}", f"{costs[name]:.4f}")
    worst_ours = max(cost for name, cost in costs.items() if "IBIS" not in name)
    best_ibis = min(cost for name, cost in costs.items() if "IBIS" in name)
    print(f"\nAt equal error, slabagg's worse setting is {best_ibis / worst_ours:.1f} times as fast as IBIS's best.")


if __name__ == "__main__":
    main()
