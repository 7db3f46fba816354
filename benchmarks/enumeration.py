"""Time and memory of `--method enumerate`, as whole processes."""

import numpy as np
from measuring import heading, logistic_sample, row, run_command

FLAGS = ("--method", "enumerate", "--prior", "paper")


def main() -> None:
    run_command(*logistic_sample(10, 1)[:2], *FLAGS)  # compiles
    heading("Enumeration", ["features", "T", "labels", "experts", "survivors", "seconds", "MB", "regret", "bound"])
    for n_columns, n_rows in ((1, 200), (2, 30)):
        X, noisy, margins = logistic_sample(n_rows, n_columns)
        # Separable labels are the worst case: they leave the most experts alive.
        for name, y in (("noisy", noisy), ("separable", np.sign(margins))):
            seconds, megabytes, summary = run_command(X, y, *FLAGS)
            counts = (f"{n:,}" for n in (summary["n_experts"], summary["diagnostics"]["surviving_experts"]))
            figures = (f"{summary[key]:.1f}" for key in ("regret", "regret_bound"))
            row(n_columns, n_rows, name, *counts, f"{seconds:.1f}", f"{megabytes:.0f}", *figures)


if __name__ == "__main__":
    main()
