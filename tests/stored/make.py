"""Write the folder of today's format version, which must not exist yet: `python tests/stored/make.py`."""

import json
import os
import shutil
import sys
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pyarrow as pa
import pyarrow.csv as csv
import pyarrow.parquet as pq

sys.path.insert(0, str(Path(__file__).parents[1] / "support"))

from cluster_support import saving_every
from commands import run_command
from quadrature import crowded_sample

from slabagg.online.planning.plans import make_plan
from slabagg.places import FORMAT_VERSION
from slabagg.storage.checkpoint import Checkpoint

CLASSES = "data.csv --label label --features dose,age,site"
RESPONSE = "data.csv --label level --features dose,age,site --loss squared"
DOSE = "data.csv --label label --features dose"
EXACT, SAMPLED = 1e-9, 0.15
DRIFTING = "drifting.parquet --label label"
RESULTS = {
    "default": (f"{CLASSES} --keep count", 0),
    "after": (f"{CLASSES} --after results/default", 0),
    "late": (f"{CLASSES} --labels-every 5", 0),
    "drift": (DRIFTING, 0),
    "squared": (RESPONSE, 0),
}
MODELS = {
    "default": (CLASSES, EXACT),
    "weights-offset": (f"{CLASSES} --weight count --offset known --reference site=south", EXACT),
    "sampling-weights": (f"{CLASSES} --weight count --weight-kind sampling", EXACT),
    "trials": ("data.csv --label hits --trials count --features dose,site", EXACT),
    "long-integers": ("data.csv --label label --features stamp,site", EXACT),
    "missing-words": (f"{CLASSES} --missing 58", EXACT),
    "softmax": ("data.csv --label grade --features dose,age,site", EXACT),
    "against-the-rest": ("data.csv --label grade --features dose,age,site --positive top", EXACT),
    "curves": (f"{CLASSES} --curves", EXACT),
    "hinge": (f"{CLASSES} --loss hinge --prior paper", EXACT),
    "mcmc": (f"{CLASSES} --method mcmc --particles 64", EXACT),
    "enumerate": (f"{DOSE} --method enumerate --prior paper --particles 256", SAMPLED),
    "many-levels": ("levels.parquet --label label", EXACT),
    "many-levels-squared": ("levels.parquet --label label --loss squared", EXACT),
    "squared": (RESPONSE, EXACT),
    "squared-sparse": (f"{RESPONSE} --sparsity 2 --particles 16", EXACT),
    "squared-average": (f"{RESPONSE} --prior paper --average all", EXACT),
    "screening": (f"{RESPONSE} --prior paper --sparsity screening", EXACT),
}
RUNS = {
    "default": (CLASSES, 0.02),
    "mcmc": (f"{DOSE} --method mcmc --particles 512", SAMPLED),
    "squared": (RESPONSE, 1e-6),
    "late": (f"{CLASSES} --labels-every 7", 0.02),
    "after": (f"{CLASSES} --after results/default", 0.02),
    "drift": (DRIFTING, 0.02),
    "blocks": ("long.parquet --label label", 0.02),
    "woken": ("crowded.parquet --label label", 1.0),
}
# The row at which a run is interrupted, where that is not 20. By then what the case is named for has begun.
ROWS_DONE = {"drift": 400, "blocks": 4800, "woken": 800}
FITS = {"squared": (RESPONSE.replace("data.csv", "data.parquet"), 1e-6)}


def write_tables():
    random, n = np.random.default_rng(0), 24
    dose, age, site = random.uniform(0, 10, n).round(1), random.integers(20, 70, n), random.integers(3, size=n)
    level = (0.6 * dose - 3 + 0.5 * site + random.normal(size=n)).round(2)
    table = pa.table(
        {
            "dose": dose,
            "age": pa.array(age, mask=np.arange(n) % 11 == 3),
            "site": np.array(["north", "south", "west"])[site],
            "count": random.integers(1, 4, n),
            "known": random.normal(size=n).round(1),
            "grade": np.array(["low", "mid", "top"])[np.digitize(level, [-0.5, 1.5])],
            "label": np.where(level + random.normal(size=n) > 0.5, "ill", "well"),
            "level": level,
        }
    )
    table = table.append_column("hits", pa.array(random.binomial(table["count"].to_numpy(), dose / 10)))
    table = table.append_column("stamp", pa.array(17 * 10**17 + (10 * dose).astype(int)))
    csv.write_csv(table, "data.csv")
    pq.write_table(table, "data.parquet", row_group_size=6)
    csv.write_csv(table.select(["site", "age", "dose", "known", "stamp"]).slice(2, 3), "new.csv")
    sites = np.r_[["north", "south", "west"], [f"s{k}" for k in range(2100)]].repeat(2)
    pq.write_table(pa.table({"site": sites, "label": random.integers(2, size=len(sites))}), "levels.parquet")
    waves = 4 * np.sin(np.arange(480) / 20) + random.logistic(size=480) > 0
    drifting = table.select(["dose", "site"]).take(np.arange(480) % n)
    pq.write_table(drifting.append_column("label", pa.array(waves)), "drifting.parquet")
    X = random.integers(-3, 4, (4830, 8), np.int8)
    columns = {f"x{j}": column for j, column in enumerate(X.T)}
    pq.write_table(pa.table(columns | {"label": X[:, 0] > random.logistic(size=len(X))}), "long.parquet")
    X, y, _ = crowded_sample(900, 2)
    pq.write_table(pa.table({"a": X[:, 0], "b": X[:, 1], "label": y}), "crowded.parquet")


def succeed(*words):
    assert run_command(*words, "--quiet") == 0


def answers(file):
    table = pq.read_table(file)
    return table[next(name for name in table.column_names if name.startswith("p_") or name == "prediction")].to_pylist()


def predictions(model):
    succeed("predict", model, "new.csv", "--out", "scratch/new.parquet", "--overwrite")
    return answers("scratch/new.parquet")


def interrupt(command, flags, out, rows_done):
    """Leave the checkpoint of a command that stopped after its first save."""
    save = Checkpoint.save

    def save_then_stop(checkpoint, *arguments):
        save(checkpoint, *arguments)
        raise KeyboardInterrupt

    def plan_small_blocks(*arguments):
        return replace(make_plan(*arguments), block_rows=rows_done // 5)

    with (
        saving_every(5 if command == "run" else 4),
        patch.object(Checkpoint, "save", save_then_stop),
        patch("slabagg.online.to_folder.make_plan", plan_small_blocks),
    ):
        assert run_command(command, *flags, "--out", out, "--quiet") == 1


def case(section, name, flags):
    out = f"{section}/{name}"
    command = "run" if section in ("results", "runs") else "fit"
    whole = out if section in ("results", "models") else f"scratch/{section}-{name}"
    succeed(command, *flags, "--out", whole)
    rows_done = ROWS_DONE.get(name, 20)
    if whole != out:
        interrupt(command, flags, out, rows_done)
    entry = {"answers": answers(f"{whole}/rounds.parquet") if command == "run" else predictions(whole)}
    if section == "runs":
        entry["rows_done"] = rows_done
        entry["answers"] = entry["answers"][-100:]
        entry["total_loss"] = json.loads(Path(whole, "summary.json").read_text())["total_loss"]
    if section == "results":
        entry["predictions"] = predictions(whole)
    return entry


if __name__ == "__main__":
    folder = Path(__file__).parent / f"v{FORMAT_VERSION}"
    folder.mkdir()
    os.chdir(folder)
    write_tables()
    index = {}
    for section, cases in {"scratch": {}, "results": RESULTS, "models": MODELS, "runs": RUNS, "fits": FITS}.items():
        os.mkdir(section)
        for name, (flags, tolerance) in cases.items():
            entry = {"flags": flags.split(), "tolerance": tolerance} | case(section, name, flags.split())
            index.setdefault(section, {})[name] = entry
    shutil.rmtree("scratch")
    Path("index.json").write_text(json.dumps(index, indent=1) + "\n")
