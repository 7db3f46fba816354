"""Paths on Windows, and file systems on their way to a worker."""

import ntpath
import pickle
from types import SimpleNamespace

import pyarrow.fs as pafs
import pytest

from slabagg import places
from slabagg.places import Place


@pytest.fixture
def on_windows(monkeypatch):
    monkeypatch.setattr(places, "os", SimpleNamespace(path=ntpath, pardir="..", fspath=str))


@pytest.mark.parametrize("typed", [r"C:\work\out", "C:/work/out/", r"C:\work\other\..\out"])
def test_a_windows_path_has_a_parent_and_is_no_bucket(on_windows, typed):
    place = Place.of(typed).resolved()
    assert place.path == "C:/work/out" and not place.is_bucket
    assert place.sibling(".", ".partial").path == "C:/work/.out.partial"
    assert (place / "model.json").path == "C:/work/out/model.json"


def test_a_windows_share_keeps_its_server(on_windows):
    assert Place.of(r"\\server\share\out").sibling("", ".checkpoint").path == "//server/share/out.checkpoint"


def test_an_azure_place_is_made_again_from_its_uri(monkeypatch):
    uri = "abfs://container@account.dfs.core.windows.net/table?credential_kind=anonymous"
    place = Place.of(uri) / "part-0.parquet"
    copy = pickle.loads(pickle.dumps(place))
    assert copy.fs.equals(pafs.FileSystem.from_uri(uri)[0])
    assert (copy.path, copy.name) == (place.path, place.name)
    assert "credential_kind" not in repr(copy)
