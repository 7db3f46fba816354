"""Loss and time beside Vowpal Wabbit and River on tables in the order of time, with labels at once and late.

Each Parquet file in a FOLDER is one table, with two classes in its column `label`. Each folder gets its own tables, so
the sets that chose slabagg's drifting experts can be kept apart from others. slabagg reads a table as it is, and its
time includes the encoding, the certificate and the coefficients. The peers get standardized numbers and dummies, and
that preparation is not timed. "Tuned" is the best of nine settings of the two in hindsight, for each table and delay.
"""

import argparse
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import vowpalwabbit
from measuring import heading, log_loss, row, timed
from river import linear_model, optim
from scipy.special import expit

import slabagg

Rows = list[dict[int, float]]
Peer = Callable[[Rows, np.ndarray, int], tuple[float, np.ndarray]]  # its seconds, and its probabilities


def vowpal(flags: str, rows: Rows, y: np.ndarray, every: int) -> tuple[float, np.ndarray]:
    """From its binary cache, with predictions kept. A late row comes twice: as a question, then with its label."""
    cells = [" ".join(f"{feature}:{value:.6g}" for feature, value in x.items()) for x in rows]
    lines = []
    is_prediction = []
    for start in range(0, len(rows), every):
        block = range(start, min(start + every, len(rows)))
        if every > 1:
            lines += [f"| {cells[t]}" for t in block]
            is_prediction += [True] * len(block)
        lines += [f"{1 if y[t] else -1} | {cells[t]}" for t in block]
        is_prediction += [every == 1] * len(block)
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "rows").write_text("\n".join(lines) + "\n")
        files = ["-d", f"{scratch}/rows", "--cache_file", f"{scratch}/cache", "-p", f"{scratch}/scores"]

        def one_pass() -> None:
            vowpalwabbit.Workspace(arg_list=[*files, "--loss_function", "logistic", "--quiet", *flags.split()]).finish()

        one_pass()
        seconds, _ = timed(one_pass)
        return seconds, expit(np.loadtxt(f"{scratch}/scores")[is_prediction])


def river(rate: float, rows: Rows, y: np.ndarray, every: int) -> tuple[float, np.ndarray]:
    model = linear_model.LogisticRegression(optim.SGD(rate), intercept_lr=rate)
    labels = y.tolist()

    def play() -> np.ndarray:
        issued = []
        for start in range(0, len(rows), every):
            block = rows[start : start + every]
            issued += [model.predict_proba_one(x)[True] for x in block]
            for x, label in zip(block, labels[start : start + every], strict=True):
                model.learn_one(x, label)
        return np.array(issued)

    return timed(play)


DEFAULTS: list[Peer] = [partial(vowpal, ""), partial(river, 0.01)]
OTHER_SETTINGS: list[Peer] = [
    *(partial(vowpal, f"-l {rate}") for rate in (0.1, 2, 10)),
    *(partial(river, rate) for rate in (0.001, 0.03, 0.1, 0.5)),
]


def peer_rows(table: pd.DataFrame) -> Rows:
    """Return each row's nonzero standardized numbers and dummies."""
    numbers = table.select_dtypes("number")
    standardized = ((numbers - numbers.mean()) / numbers.std()).fillna(0.0)
    X = pd.get_dummies(table.assign(**standardized), dtype=float).to_numpy(float)
    return [{feature: value for feature, value in enumerate(x) if value} for x in X.tolist()]


def compare(folder: Path, every: int, is_tuned: bool) -> None:
    pace = "labels at once" if every == 1 else f"labels after each {every:,} rows"
    losses = ["slabagg", "without drift", "Vowpal Wabbit", "River", *(["tuned"] if is_tuned else [])]
    times = [f"{name}, s" for name in ("slabagg", "Vowpal Wabbit", "River")]
    heading(f"Log loss a row in {folder.name}, with {pace}", ["table", "rows", *losses, *times])
    ratios = []
    for file in sorted(folder.glob("*.parquet")):
        table = pd.read_parquet(file)
        label = table.pop("label")
        y = (label == label.max()).to_numpy()
        seconds, result = timed(partial(slabagg.run, table, y, labels_every=every))
        rows = peer_rows(table)
        peers = [peer(rows, y, every) for peer in (DEFAULTS + OTHER_SETTINGS if is_tuned else DEFAULTS)]
        theirs = [log_loss(p, y) for _, p in peers]
        totals = [result.summary["total_loss"], result.summary["static_loss"], *theirs[:2], min(theirs)][: len(losses)]
        ratios.append(np.array(totals) / totals[0])
        all_seconds = [seconds, peers[0][0], peers[1][0]]
        row(
            file.stem, f"{len(y):,}", *(f"{total / len(y):.4f}" for total in totals), *(f"{s:.2f}" for s in all_seconds)
        )
    if not ratios:
        raise SystemExit(f"{folder} has no Parquet file")
    means = np.exp(np.log(ratios).mean(axis=0))
    row("geometric mean, to slabagg's", "", *(f"{mean:.3f}" for mean in means), *[""] * len(times))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path, metavar="FOLDER")
    parser.add_argument("--labels-every", type=int, nargs="+", default=[1, 1000])
    parser.add_argument("--untuned", action="store_true", help="Run the peers at their defaults only.")
    options = parser.parse_args()
    rng = np.random.default_rng(0)
    warm_up = pd.DataFrame(rng.normal(size=(20_000, 8))).add_prefix("x").assign(shop=rng.choice(list("abc"), 20_000))
    slabagg.run(warm_up, rng.logistic(size=20_000) < np.sin(np.arange(20_000) / 500))  # compiles
    for folder in options.folders:
        for every in options.labels_every:
            compare(folder, every, not options.untuned)


if __name__ == "__main__":
    main()
