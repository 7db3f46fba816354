"""Checkpoints of `run` and `fit`, in one process."""

import json
import resource
import subprocess
import sys
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from cluster_support import assert_same_rounds, interrupt, play, sample, saving_every, write_files
from commands import run_command

from slabagg.design.frame import Coefficients
from slabagg.design.passes import Mapper
from slabagg.fitting.checkpointing import CheckpointingMapper
from slabagg.numerics.givens import Triangle
from slabagg.online import rounds_log
from slabagg.places import Place
from slabagg.storage import codecs
from slabagg.storage.checkpoint import Checkpoint
from slabagg.storage.schedule import SaveSchedule


@pytest.fixture
def data(tmp_path):
    return write_files(sample(60, 2), tmp_path / "data", 2)


@pytest.fixture
def out(data, tmp_path):
    """The output of a run that was interrupted at round 40, four after its last checkpoint."""
    with pytest.raises(KeyboardInterrupt):
        play(data, tmp_path / "out", {40: interrupt})
    return tmp_path / "out"


def command(data, out, *flags):
    return run_command("run", data, "--label", "label", "--out", out, "--quiet", *flags)


def test_an_interrupted_run_goes_on_to_the_same_result(data, out, tmp_path):
    assert not out.exists()
    assert command(data, out, "--resume") == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["data", "out"]
    expected, summary = play(data, tmp_path / "reference"), json.loads((out / "summary.json").read_text())
    assert_same_rounds(out, tmp_path / "reference")
    assert 30 <= summary["diagnostics"]["checkpoints"]["resumed_at_row"] <= 40
    assert not summary["diagnostics"]["checkpoints"]["replayed"]
    assert summary["log_evidence"] == pytest.approx(expected["log_evidence"], abs=1e-9)


def test_a_resumption_in_other_coordinates_learns_the_labels_again(data, tmp_path, monkeypatch):
    """Another processor's LAPACK may give the axes other signs."""
    play(data, tmp_path / "reference", method="full")
    with pytest.raises(KeyboardInterrupt):
        play(data, tmp_path / "out", {40: interrupt}, method="full")
    svd = np.linalg.svd
    eigh = np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda *a, **k: ((found := eigh(*a, **k))[0], -found[1]))
    monkeypatch.setattr(np.linalg, "svd", lambda *a, **k: ((found := svd(*a, **k))[0], found[1], -found[2]))
    assert play(data, tmp_path / "out", resume=True, method="full")["diagnostics"]["checkpoints"]["replayed"]
    assert_same_rounds(tmp_path / "out", tmp_path / "reference")


def test_a_checkpoint_is_dropped_only_when_asked(data, out, capsys):
    assert command(data, out) == 1
    assert "pass --resume" in capsys.readouterr().err
    assert (out.parent / "out.checkpoint/checkpoint.json").exists()
    assert command(data, out, "--overwrite", "--seed", 1) == 0
    assert not (out.parent / "out.checkpoint").exists()


def test_a_foreign_folder_is_not_taken_for_a_checkpoint(data, tmp_path, capsys):
    (tmp_path / "out.checkpoint/thesis").mkdir(parents=True)
    assert command(data, tmp_path / "out", "--overwrite") == 1
    assert "in the way" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "change"),
    [
        (("--seed", 3), "seed was 0 and is now 3"),
        (("--prior", "paper"), "prior was adaptive and is now paper"),
        (("--ignore", "x0"), "features"),
        (("--positive", "no"), "positive class"),
    ],
)
def test_changed_settings_are_named(data, out, capsys, flags, change):
    assert command(data, out, "--resume", *flags) == 1
    assert change in capsys.readouterr().err
    assert command(data, out, "--resume") == 0


def test_one_changed_value_is_noticed(data, out, capsys):
    table = pq.read_table(data / "01.parquet")
    swapped = table["x0"].take([1, 0, *range(2, len(table))])
    pq.write_table(table.set_column(0, "x0", swapped), data / "01.parquet")
    assert command(data, out, "--resume") == 1
    assert "the data in 01.parquet changed" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["piece-0.arrow", "state-2.arrow", "checkpoint.json"])
def test_damage_is_named(data, out, capsys, name):
    file = out.parent / "out.checkpoint" / name
    file.write_bytes(file.read_bytes()[:-20])
    assert command(data, out, "--resume") == 1
    assert f"{name}: damaged" in capsys.readouterr().err


def test_a_newer_format_is_refused(data, out, capsys):
    (out.parent / "out.checkpoint/checkpoint.json").write_text('{"format_version": 99}')
    assert command(data, out, "--resume") == 1
    assert "newer slabagg" in capsys.readouterr().err


def test_a_disk_that_fills_during_a_save_keeps_the_one_before(data, tmp_path):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    play(data, tmp_path / "reference")
    try:
        with pytest.raises(OSError, match="too large"):
            play(data, tmp_path / "out", {16: lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))})
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert play(data, tmp_path / "out", resume=True)["diagnostics"]["checkpoints"]["resumed_at_row"] == 12
    assert_same_rounds(tmp_path / "out", tmp_path / "reference")


def test_a_run_resumes_from_s3(s3, data, tmp_path):
    there = write_files(sample(60, 2), s3("data"), 2)
    with pytest.raises(KeyboardInterrupt):
        play(there, s3("out"), {16: interrupt})
    assert command(there, s3("out"), "--resume") == 0
    play(data, tmp_path / "reference")
    assert_same_rounds(s3("out"), tmp_path / "reference")
    assert Place.of(s3("")).children() == ["data", "out"]


def test_rounds_leave_memory_and_come_back_in_even_row_groups(data, tmp_path, monkeypatch):
    play(data, tmp_path / "reference")
    monkeypatch.setattr(rounds_log.RoundsLog, "is_full", True)
    monkeypatch.setattr(rounds_log, "ROW_GROUP_ROWS", 25)
    assert play(data, tmp_path / "out")["diagnostics"]["checkpoints"]["count"] >= 15
    assert_same_rounds(tmp_path / "out", tmp_path / "reference")
    metadata = pq.read_metadata(tmp_path / "out/rounds.parquet")
    assert [metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)] == [25, 25, 10]


def test_a_run_without_workers_does_not_import_ray(data, tmp_path):
    words = "-X", "importtime", "-m", "slabagg", "run", data, "--label", "label", "--out", tmp_path / "out"
    done = subprocess.run([sys.executable, *words], capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "numpy" in imported and "ray" not in imported


def test_a_slow_save_puts_off_the_next(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr("slabagg.storage.schedule.time.monotonic", lambda: clock[0])
    schedule = SaveSchedule(least_seconds=3, share_of_time=0.025)
    while clock[0] < 1000:
        clock[0] += 0.1
        if schedule.is_due:
            with schedule.saving():
                clock[0] += 2
    assert 0.02 < schedule.seconds_saving / clock[0] < 0.03


def test_a_resumed_fit_reads_little_of_what_it_had_finished(tmp_path, monkeypatch):
    data = write_files(sample(3000, 3), tmp_path / "data", 2, groups_per_file=10)
    parts_read, limit = [], None

    def counting_map(mapper, work, count):
        for part in range(count):
            if len(parts_read) == limit:
                raise KeyboardInterrupt
            parts_read.append(part)
            yield work(part)

    def fit(name, *flags):
        parts_read.clear()
        with saving_every(5):
            return run_command("fit", data, "--label", "label", "--out", tmp_path / name, "--quiet", *flags)

    monkeypatch.setattr(Mapper, "map", counting_map)
    assert fit("reference") == 0
    whole = len(parts_read)
    limit = whole - 1
    assert fit("model") == 1
    limit = None
    assert fit("model", "--resume") == 0
    assert len(parts_read) <= whole // 2
    for name in ("parameters.parquet", "coefficients.parquet"):
        assert (tmp_path / "model" / name).read_bytes() == (tmp_path / "reference" / name).read_bytes()


@pytest.mark.parametrize("is_older", [False, True])
def test_a_fit_of_joined_row_groups_resumes_and_believes_no_part_of_one_row_group(
    tmp_path, monkeypatch, caplog, is_older
):
    def fit(name, *flags):
        return run_command("fit", data, "--label", "label", "--out", tmp_path / name, "--quiet", *flags)

    data = write_files(sample(4000, 2), tmp_path / "data", 2, groups_per_file=50)
    assert fit("reference") == 0
    with monkeypatch.context() as patch, saving_every(40):
        patch.setattr("slabagg.models.model.Model.write", lambda *_: interrupt())
        if is_older:
            patch.setattr("slabagg.tables.readers.parquet.FEWEST_PARTS", 100)
            patch.setattr("slabagg.fitting.checkpointing.JOINED", "other")
        assert fit("model") == 1
    assert fit("model", "--resume") == 0
    assert ("other parts" in caplog.text) == ("done again" in caplog.text) == is_older
    assert len({(tmp_path / name / "parameters.parquet").read_bytes() for name in ("model", "reference")}) == 1


@pytest.mark.parametrize(
    "changed",
    [
        lambda part: np.array([part, 1.001]),
        lambda part: np.array([part, 1.0, 0.0]),
        lambda part: (part, 1.0),
        lambda part: np.array([2 * part, 1.0]),
    ],
)
def test_a_pass_that_another_release_makes_differently_is_done_again(tmp_path, changed, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")  # threads would work on parts ahead

    def resumed_pass(work, parts_before_the_stop=6):
        computed = []
        checkpoint = Checkpoint(Place.of(tmp_path / "model"), dict)
        checkpoint.open(resume=True)
        results = CheckpointingMapper(Mapper(), checkpoint, SaveSchedule(0, 0.5)).map(
            lambda part: computed.append(part) or work(part), 6
        )
        with saving_every(1):
            np.testing.assert_equal(
                list(islice(results, parts_before_the_stop)), [work(part) for part in range(parts_before_the_stop)]
            )
        return computed

    assert resumed_pass(lambda part: np.array([part, 1.0]), 5) == [0, 1, 2, 3, 4]
    assert resumed_pass(changed, 3) == [0, 4, 0, 1, 2]
    assert resumed_pass(changed) == [0, 2, 3, 4, 5]


def test_the_results_of_passes_are_stored_with_their_types():
    value = Coefficients(np.eye(2), [np.float32(0.1), 2**70, -np.inf, None, (True, "a")])
    assert repr(codecs.from_state(codecs.to_state(value), value)) == repr(value)
    assert codecs.from_state(codecs.to_state(Triangle(np.eye(2))), Triangle.ridge(1)).cells.tolist() == [[1, 0], [0, 1]]
    with pytest.raises(TypeError):
        codecs.to_state(pa.table({"x": [1]}))


def test_a_stored_result_cannot_name_foreign_code():
    outline = json.dumps({"tuple": [], "type": ["os", "stat_result"]}).encode()
    assert codecs.from_state({"outline": np.frombuffer(outline, np.uint8)}, ()) == ()
