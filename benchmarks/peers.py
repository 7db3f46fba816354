"""Loss and time beside scikit-learn, River and Vowpal Wabbit, on standard normal rows with logistic labels.

A learner is skipped at a size where its time at the size before, scaled up, would exceed --budget seconds, or
where it would copy more rows than memory has room for. The largest default size needs 18 GB.
"""

import argparse
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as csv
import vowpalwabbit
from measuring import SLABAGG, heading, log_loss, logistic_sample, row, run_command, timed
from river import linear_model, preprocessing
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV

import slabagg

TEST_ROWS = 100_000
Results = Iterator[tuple[str, float, float]]  # the variant, its seconds, and the loss of a row
Learner = Callable[[np.ndarray, np.ndarray, int], Results]
COPYING = ("newton-cholesky", "LogisticRegressionCV")


def batch(estimator: Callable[[], object], X: np.ndarray, y: np.ndarray, n: int) -> Results:
    """The loss is on held-out rows."""
    seconds, model = timed(lambda: estimator().fit(X[:n], y[:n]), 3, longest_repeated=3)
    yield "", seconds, log_loss(model.predict_proba(X[-TEST_ROWS:])[:, 1], y[-TEST_ROWS:] > 0) / TEST_ROWS


def slabagg_run(X: np.ndarray, y: np.ndarray, n: int) -> Results:
    """Every prediction is returned, and the certificate is computed."""
    seconds, result = timed(lambda: slabagg.run(X[:n], y[:n]), 3 if X[:n].size <= 2e7 else 1)
    yield "", seconds, result.summary["total_loss"] / n


def river_run(scaled: bool, X: np.ndarray, y: np.ndarray, n: int) -> Results:
    """Making the dicts is not counted. These rows need no scaler, though real ones do."""
    model, seconds, issued = linear_model.LogisticRegression(), 0.0, []
    if scaled:
        model = preprocessing.StandardScaler() | model

    def play(rows: list[dict], labels: list[bool]) -> None:
        for x, label in zip(rows, labels, strict=True):
            issued.append(model.predict_proba_one(x)[True])
            model.learn_one(x, label)

    for start in range(0, n, 10_000):
        rows = [dict(enumerate(x)) for x in X[start : start + 10_000].tolist()]
        seconds += timed(partial(play, rows, (y[start : start + 10_000] > 0).tolist()))[0]
    yield "", seconds, log_loss(np.array(issued[:n]), y[:n] > 0) / n


def vowpal_run(X: np.ndarray, y: np.ndarray, n: int) -> Results:
    """From its binary cache; making the cache is not counted."""
    with tempfile.TemporaryDirectory() as scratch:
        text = Path(scratch, "rows.txt")
        with text.open("wb") as file:
            for start in range(0, n, 50_000):
                block = X[start : min(n, start + 50_000)].round(4)
                cells = [pa.array(y[start : start + len(block)]).cast(pa.string()), "|"]
                cells += [
                    pc.binary_join_element_wise(str(j), pa.array(c).cast(pa.string()), ":")
                    for j, c in enumerate(block.T)
                ]
                lines = pa.table({"line": pc.binary_join_element_wise(*cells, " ")})
                csv.write_csv(lines, file, csv.WriteOptions(include_header=False, quoting_style="none"))

        def one_pass(*more: str) -> float:
            flags = ["-d", str(text), "--cache_file", f"{scratch}/cache", "--loss_function", "logistic", "--quiet"]
            workspace = vowpalwabbit.Workspace(arg_list=[*flags, *more])
            loss = workspace.get_sum_loss()
            workspace.finish()
            return loss

        one_pass()
        for variant, more in ("", ("-p", f"{scratch}/predictions")), (", predictions discarded", ()):
            seconds, loss = timed(partial(one_pass, *more), 3 if X[:n].size <= 2e7 else 1)
            yield variant, seconds, loss / n


BATCH: dict[str, Learner] = {
    "slabagg fit": partial(batch, slabagg.SlabClassifier),
    "lbfgs": partial(batch, LogisticRegression),
    "newton-cholesky": partial(batch, partial(LogisticRegression, solver="newton-cholesky")),
    "LogisticRegressionCV": partial(batch, partial(LogisticRegressionCV, scoring="neg_log_loss")),
}
SEQUENTIAL: dict[str, Learner] = {
    "slabagg run": slabagg_run,
    "Vowpal Wabbit": vowpal_run,
    "River, with its scaler": partial(river_run, True),
    "River, bare": partial(river_run, False),
}


def compare(n_columns: int, sizes: list[int], budget: float, only: list[str]) -> None:
    X, y, _ = logistic_sample(max(sizes) + TEST_ROWS, n_columns)
    for title, all_learners in (("Held-out", BATCH), ("Sequential", SEQUENTIAL)):
        learners = {name: learner for name, learner in all_learners.items() if not only or name in only}
        if not learners:
            continue
        heading(f"{title} log loss, d = {n_columns}", ["T", "learner", "loss", "seconds", "time to slabagg's"])
        pace = dict.fromkeys(learners, 0.0)  # seconds a row, with all preparation
        for n in sizes:
            ours = None
            for name, learner in learners.items():
                has_no_room = name in COPYING and 2 * X[:n].nbytes > psutil.virtual_memory().available
                if has_no_room or (pace[name] * n > budget and ours is not None):
                    row(f"{n:,}", name, "skipped", "", "")
                    continue
                started = time.perf_counter()
                for variant, seconds, loss in learner(X, y, n):
                    ours = ours or seconds
                    row(f"{n:,}", name + variant, f"{loss:.5f}", f"{seconds:.2f}", f"{seconds / ours:.2f}×")
                pace[name] = (time.perf_counter() - started) / n


def start_up() -> None:
    heading("Whole processes, once compiled", ["command", "seconds"])
    X, y, _ = logistic_sample(532, 7)
    row("slabagg --help", f"{timed(lambda: subprocess.run([SLABAGG, '--help'], capture_output=True), 5)[0]:.2f}")
    row("slabagg run, 532 rows by 7 columns", f"{min(run_command(X, y).seconds for _ in range(5)):.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--columns", type=int, nargs="+", default=[20, 200])
    parser.add_argument("--rows", type=int, nargs="+", default=[10**5, 10**6, 10**7])
    parser.add_argument("--budget", type=float, default=300)
    parser.add_argument("--only", nargs="+", choices=[*BATCH, *SEQUENTIAL], default=[], help="the learners to time")
    options = parser.parse_args()
    warnings.simplefilter("ignore", FutureWarning)
    X, y, _ = logistic_sample(200_000, 10)
    slabagg.run(X, y), slabagg.SlabClassifier().fit(X, y).predict(X)  # compiles
    start_up()
    for n_columns in options.columns:
        compare(n_columns, options.rows, options.budget, options.only)


if __name__ == "__main__":
    main()
