"""The certificate's share of a default run's time, and its gap on designs that are hard for it."""

import numpy as np
from measuring import heading, labels_for, logistic_sample, row, timed

import slabagg
from slabagg.design.frame import Frame
from slabagg.design.rows import ArrayRows
from slabagg.experts.ladder import Ladder
from slabagg.losses.kernels import KINDS
from slabagg.losses.logistic import LogisticLoss
from slabagg.numerics.threads import one_blas_thread
from slabagg.online.certificate.smooth import smooth_comparator


def designs():
    X, y, margins = logistic_sample(1_000_000, 20)
    yield "standard normal", X, y
    yield "standard normal", *logistic_sample(300_000, 200)[:2]
    rng, X, margins = np.random.default_rng(1), X[:200_000], margins[:200_000]
    levels = np.r_[[9] * 3, rng.integers(9, size=len(X) - 3)]
    yield "a rare level of one class", np.c_[X, np.eye(10)[levels]], np.where(levels == 9, 1, y[: len(X)])
    start, wait = np.round(rng.uniform(1.7e15, 1.73e15, len(X))), np.round(rng.uniform(0, 5000, len(X)))
    yield "start and end timestamps", np.c_[X, start, start + wait], labels_for(margins + wait / 1000 - 2.5, rng)


def measure(name, X, y):
    """Time the certificate as a run does it, from the ladder's last θ."""
    rows = ArrayRows(X, y)
    with one_blas_thread():
        frame = Frame.of(rows, intercept=True)
        ladder = Ladder(KINDS["logistic"], frame, 1.0)
        for chunk in rows.chunks():
            ladder.play(chunk)
        start = frame.coefficients(*ladder.sampler.posterior().moments()).estimate
        seconds, comparator = timed(lambda: smooth_comparator(rows, frame, LogisticLoss, start), 3)
    whole = timed(lambda: slabagg.run(X, y), 3)[0]
    row(name, f"{X.shape[0]:,} × {X.shape[1]}", f"{whole:.2f}", f"{seconds / whole:.0%}", f"{comparator.gap:.1g}")


if __name__ == "__main__":
    heading("The certificate", ["design", "size", "seconds a run", "the certificate's share", "gap"])
    for design in designs():
        measure(*design)
