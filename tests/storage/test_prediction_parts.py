"""`predict --out FOLDER/` writes what one file would hold, and replaces nothing but its own parts."""

import shutil
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from cluster_support import sample, write_files
from commands import run_command

from slabagg.models import predictions
from slabagg.places import Place
from slabagg.storage import staging


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fitted")
    write_files(sample(90, 2), folder / "data", 3)
    assert run_command("fit", folder / "data", "--label", "label", "--out", folder / "model") == 0
    assert run_command("predict", folder / "model", folder / "data", "--out", folder / "p.parquet") == 0
    return folder


@pytest.fixture
def predict(fitted, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(fitted, tmp_path / "copy"))
    return lambda out, *flags, data="data": run_command("predict", "model", data, "--out", out, *flags)


def contents(folder="."):
    return {str(path): path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


@pytest.mark.parametrize("store", ["disk", "s3"])
def test_parts_hold_the_rows_of_one_file_and_are_replaced_whole(predict, request, store, capsys):
    out = "out/" if store == "disk" else request.getfixturevalue("s3")("out/")
    folder, marker = Place.of(out), ["_SUCCESS"] * (store == "s3")
    assert predict(out) == 0
    assert folder.children() == [*marker, "part-00000.parquet", "part-00001.parquet", "part-00002.parquet"]
    assert pq.read_table(folder.path, filesystem=folder.fs) == pq.read_table("p.parquet")
    assert predict(out) == 1 and "pass --overwrite" in capsys.readouterr().err
    assert predict(out, "--overwrite", data="data/00.parquet") == 0
    assert folder.children() == [*marker, "part-00000.parquet"]
    assert not staging.staging_folder_of(folder).exists()


@pytest.mark.parametrize(
    "edit",
    [
        lambda: Path("out/notes.txt").write_text("mine"),
        lambda: Path("out/_SUCCESS").write_text("mine"),
        lambda: Path("out/more").mkdir(),
        lambda: pq.write_table(pq.read_table("out/part-00001.parquet")[:3], "out/part-00001.parquet"),
        lambda: pq.write_table(pa.table({"x": [1]}), "out/part-00007.parquet"),
        lambda: shutil.copy("p.parquet", "out/part-00007.parquet"),
    ],
)
def test_a_folder_with_anything_else_is_left(predict, edit, capsys):
    predict("out/")
    edit()
    before = contents()
    assert predict("out/", "--overwrite") == 1 and "did not write" in capsys.readouterr().err
    assert contents() == before


def test_other_outputs_and_inputs_are_left(predict):
    predict("out/")
    before = contents()
    assert [predict(out, "--overwrite") for out in ("model/", "data/", "p.parquet/", "./", "out")] == [1] * 5
    assert run_command("fit", "data", "--label", "label", "--out", "out", "--overwrite") == 1
    assert contents() == before


@pytest.mark.parametrize("sees_the_folder", [False, True])
def test_a_worker_with_another_disk_is_an_error_that_changes_nothing(
    predict, monkeypatch, capsys, tmp_path, sees_the_folder
):
    predict("out/")
    before, write = contents(), predictions.write_part
    elsewhere = Place.of(tmp_path if sees_the_folder else tmp_path / "absent")
    monkeypatch.setattr(
        predictions, "write_part", lambda here, part, *rest: write(elsewhere if part else here, part, *rest)
    )
    assert predict("out/", "--overwrite") == 1 and "not the same folder on every node" in capsys.readouterr().err
    assert contents() == before


def test_a_replacement_that_was_cut_short_is_finished(predict, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    predict("out/")
    with monkeypatch.context() as patch:
        patch.setattr(staging, "_publish", interrupt)
        assert predict("out/", "--overwrite", data="data/00.parquet") == 1
    Path("out").rename(".out.partial/old")
    assert predict("out/") == 1
    assert Place.of("out").children() == ["part-00000.parquet"] and not Path(".out.partial").exists()
