"""A folder that is held in memory, so that a pickle can carry the files of the stored format."""

import json
from dataclasses import dataclass, field, replace
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from slabagg.errors import InputError
from slabagg.places import FORMAT_VERSION, MARK, Place, reading

Files = dict[str, bytes]  # by their paths within a folder


@dataclass(frozen=True)
class MemoryPlace(Place):
    """Serves whole documents and tables, which is all that writing or reading a model asks of a place."""

    contents: Files = field(default_factory=dict)  # shared by the folder and its children

    @classmethod
    def holding(cls, files: Files, name: str) -> "MemoryPlace":
        return cls(None, "", name, contents=files)

    def __truediv__(self, child: str) -> "MemoryPlace":
        return replace(self, path=f"{self.path}/{child}".lstrip("/"), name=f"{self.name}/{child}")

    def exists(self) -> bool:
        return self.path in self.contents

    def write_bytes(self, content: bytes) -> None:
        self.contents[self.path] = content

    def read_json(self) -> dict[str, Any]:
        with reading(self):
            document = json.loads(self.contents[self.path])
            version = int(document["format_version"])
        if version > FORMAT_VERSION:
            raise InputError(f"{self.name}: format version {version} comes from a newer slabagg: upgrade to open it")
        return document

    def write_table(self, table: pa.Table) -> None:
        stream = pa.BufferOutputStream()
        with pq.ParquetWriter(stream, table.schema, write_page_checksum=True) as writer:
            writer.write_table(table)
            writer.add_key_value_metadata({MARK: self.path.rpartition("/")[2]})
        self.write_bytes(stream.getvalue().to_pybytes())

    def read_table(self) -> pa.Table:
        with reading(self):
            file = pq.ParquetFile(pa.BufferReader(self.contents[self.path]), page_checksum_verification=True)
            return file.read().replace_schema_metadata()
