"""No command replaces a file that slabagg did not write, or one that it reads. On a disk and in an object store."""

import io
import shutil
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from cluster_support import sample
from commands import run_command

from slabagg import InputError, load, save
from slabagg.cli import outputs
from slabagg.cli.demo import separation
from slabagg.places import Place
from slabagg.report.folder import Folder
from slabagg.report.page import render
from slabagg.storage.checkpoint import Checkpoint, check_start
from slabagg.storage.ownership import foreign_files, is_page, is_predictions
from slabagg.storage.staging import check_free

STORED = Path(__file__).parents[1] / "stored/v1"
MODEL, NEW = STORED / "models/squared", STORED / "new.csv"


@pytest.fixture(params=["disk", "s3"])
def at(request, tmp_path):
    """Turns a name into a path or a URI."""
    return (lambda name: str(tmp_path / name)) if request.param == "disk" else request.getfixturevalue("s3")


def put(where, content):
    place = Place.of(where)
    if place.is_local:
        Path(place.path).parent.mkdir(parents=True, exist_ok=True)
    place.write_bytes(content)


def get(where):
    return Place.of(where).head(10**7)


def parquet(table):
    pq.write_table(table, sink := io.BytesIO())
    return sink.getvalue()


def copy_stored(name, at, to="out"):
    for file in (STORED / name).iterdir():
        put(at(f"{to}/{file.name}"), file.read_bytes())


def fit(data, out, label="label"):
    return run_command("fit", data, "--label", label, "--loss", "squared", "--out", out, "--overwrite", "--quiet")


def predict(data, out):
    return run_command("predict", MODEL, data, "--out", out, "--overwrite", "--quiet")


@pytest.mark.parametrize("folder", [*STORED.glob("models/*"), *STORED.glob("results/*")], ids=lambda path: path.name)
def test_all_that_the_first_release_wrote_is_known(folder):
    assert foreign_files(Place.of(folder)) == []


def test_a_result_is_known_after_a_round_trip(tmp_path):
    save(load(STORED / "results/default"), tmp_path / "first")
    save(load(tmp_path / "first"), tmp_path / "second")
    assert foreign_files(Place.of(tmp_path / "second")) == []


def test_an_old_result_is_replaced_with_its_report_and_without_its_sample(at):
    copy_stored("results/default", at)
    put(at("out/report.html"), render(Folder.open(Place.of(at("out")))).encode())
    Place.of(at("out/sample.parquet")).remove()
    check_free(Place.of(at("out")), overwrite=True)
    assert run_command("report", at("out")) == 0
    save(load(MODEL), at("out"), overwrite=True)
    save(load(at("out")), at("out"), overwrite=True)
    assert foreign_files(Place.of(at("out"))) == []
    assert Place.of(at("out")).children() == ["coefficients.parquet", "model.json", "parameters.parquet"]


def test_tables_that_a_later_release_adds_or_widens_are_known_until_someone_rewrites_them(tmp_path):
    out = Place.of(shutil.copytree(MODEL, tmp_path / "out"))
    for name in "coefficients.parquet", "curves.parquet":
        (out / name).write_table(pa.table({"name": ["x"], "model": [1.0]}))
    assert foreign_files(out) == []
    shutil.copy(tmp_path / "out/curves.parquet", tmp_path / "out/backup.parquet")
    pq.write_table(pq.ParquetFile(tmp_path / "out/curves.parquet").read(), tmp_path / "out/curves.parquet")
    assert foreign_files(out) == ["backup.parquet", "curves.parquet"]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("notes.txt", b"mine"),
        ("plots/a.png", b"mine"),
        (".gitkeep", b""),
        ("summary.json", b'{"format_version": 1, "title": "mine"}'),
        ("model.json", b"[1]"),
        ("report.html", b"<!doctype html>\n<title>slabagg report</title>"),
        ("sample.parquet", parquet(sample(5, 1))),
        ("rounds.parquet", parquet(pq.read_table(STORED / "results/default/rounds.parquet")[:5])),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_users_file_in_a_result_is_named_and_kept(at, name, content):
    copy_stored("results/default", at)
    put(at(f"out/{name}"), content)
    with pytest.raises(InputError, match=f"holds '{name.split('/')[0]}'"):
        save(load(MODEL), at("out"), overwrite=True)
    assert get(at(f"out/{name}")) == content


def test_predictions_in_a_model_keep_it_from_being_replaced(at):
    copy_stored("models/squared", at)
    assert predict(NEW, at("out/predictions.parquet")) == 0
    with pytest.raises(InputError, match="predictions.parquet"):
        check_free(Place.of(at("out")), overwrite=True)


@pytest.mark.parametrize(
    ("name", "theirs"), [("p.csv", b"row,prediction\n0,1\n"), ("p.parquet", parquet(sample(5, 1)))], ids=["csv", "pq"]
)
def test_predictions_replace_only_predictions(at, name, theirs):
    put(at(name), b"")
    assert predict(NEW, at(name)) == predict(NEW, at(name)) == 0
    put(at(name), theirs)
    assert predict(NEW, at(name)) == 1 and get(at(name)) == theirs


def test_predictions_of_the_first_release_are_known_until_a_column_is_added(tmp_path):
    table = pa.table({"row": [0, 1], "id": ["a", "b"], "p_positive": [0.2, 0.7], "prediction": ["no", "yes"]})
    for content, is_ours in (table, True), (table.append_column("truth", table["id"]), False):
        pq.write_table(content, tmp_path / "p.parquet")
        assert is_predictions(Place.of(tmp_path / "p.parquet")) == is_ours


def test_a_page_replaces_only_an_unedited_page(tmp_path, monkeypatch):
    monkeypatch.setattr(separation, "EXPERIMENTS", [])
    page = tmp_path / "separation.html"
    for command in ("report", MODEL, "--out", page), ("demo", "separation", "--out", tmp_path, "--overwrite"):
        assert run_command(*command) == run_command(*command) == 0 and is_page(Place.of(page))
        page.write_bytes(edited := page.read_bytes().replace(b"<main>", b"<main>My notes"))
        assert run_command(*command) == 1 and page.read_bytes() == edited
        page.unlink()


def test_an_input_is_never_replaced_even_if_slabagg_wrote_it(at, capsys):
    copy_stored("results/default", at)
    for data in at("out/sample.parquet"), at("out"):
        assert fit(data, at("out"), "y") == 1
        assert "would destroy the input" in capsys.readouterr().err
    put(at("data/a.parquet"), (STORED / "data.parquet").read_bytes())
    assert predict(at("data"), at("data/p.csv")) == predict(at("data"), at("data/p.csv")) == 0
    assert predict(at("data"), at("data/p.parquet")) == 0
    for data in at("data"), at("data/p.parquet"):
        assert predict(data, at("data/p.parquet")) == 1
        assert "would destroy the input" in capsys.readouterr().err


@pytest.mark.parametrize("link", [Path.symlink_to, Path.hardlink_to])
def test_an_input_is_known_through_a_link(tmp_path, capsys, link):
    out = shutil.copytree(STORED / "results/default", tmp_path / "out")
    (tmp_path / "data").mkdir()
    link(tmp_path / "data/part", out / "sample.parquet")
    (tmp_path / "alias").symlink_to(out)
    for data in "data", "data/part":
        assert fit(tmp_path / data, tmp_path / "alias", "y") == 1
        assert "would destroy the input" in capsys.readouterr().err


def test_a_linked_output_is_followed_and_stays_a_link(tmp_path):
    (tmp_path / "disk").mkdir()
    for name in "model", "p.csv":
        (tmp_path / name).symlink_to(f"disk/{name}")
    for _ in range(2):
        save(load(MODEL), tmp_path / "model", overwrite=True)
        assert predict(NEW, tmp_path / "p.csv") == 0
    assert (tmp_path / "model").is_symlink() and (tmp_path / "p.csv").is_symlink()
    assert sorted(path.name for path in (tmp_path / "disk").iterdir()) == ["model", "p.csv"]
    assert Place.of(tmp_path / "model/../p.csv").path == str(tmp_path.resolve() / "disk/p.csv")


def test_a_circular_link_is_refused_before_any_work(tmp_path):
    (tmp_path / "out").symlink_to("out")
    with pytest.raises(InputError, match="in a circle"):
        check_free(Place.of(tmp_path / "out"), overwrite=True)


@pytest.mark.parametrize("name", ["notes", "new/thesis", "ready"])
def test_a_users_hidden_folder_is_not_cleared(at, name):
    put(at(f".out.partial/{name}"), b"mine")
    with pytest.raises(InputError, match="in the way"):
        save(load(MODEL), at("out"))
    assert get(at(f".out.partial/{name}")) == b"mine"


@pytest.mark.parametrize("name", ["checkpoint.json", "state-0.arrow"])
def test_a_users_file_under_a_checkpoints_name_is_kept(at, name):
    put(at(f"out.checkpoint/{name}"), b'{"epoch": 3}')
    with pytest.raises(InputError, match="in the way"):
        check_start(Place.of(at("out")), resume=False, overwrite=True)


def test_removing_a_checkpoint_takes_damaged_files_and_leaves_a_users(at):
    copy_stored("runs/default.checkpoint", at, "out.checkpoint")
    put(at("out.checkpoint/checkpoint.json"), b'{"format_')
    check_start(Place.of(at("out")), resume=False, overwrite=True)
    put(at("out.checkpoint/notes"), b"mine")
    Checkpoint(Place.of(at("out")), dict).remove()
    assert Place.of(at("out.checkpoint")).children() == ["notes"]


def test_a_jobs_output_on_a_nodes_own_disk_gets_a_notice(tmp_path, monkeypatch, capsys):
    (tmp_path / "mounts").write_text("/dev/sda1 / ext4 rw 0 0\nhost:/ /my\\040share nfs4 rw 0 0\n")
    monkeypatch.setattr(outputs, "MOUNTS", tmp_path / "mounts")
    assert outputs.job_notices(Place.of(tmp_path)) == []
    monkeypatch.setenv("RAY_JOB_CONFIG_JSON_ENV_VAR", "{}")
    assert outputs.job_notices(Place.of("/my share/out")) == []
    assert predict(NEW, tmp_path / "p.csv") == 0
    assert "local disk" in capsys.readouterr().err
