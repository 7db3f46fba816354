import pyarrow as pa
import pyarrow.csv as csv
import pytest


@pytest.fixture
def save(tmp_path):
    """Writes columns as a CSV file, and returns its path."""

    def save(**columns):
        csv.write_csv(pa.table(columns), tmp_path / "data.csv")
        return str(tmp_path / "data.csv")

    return save
