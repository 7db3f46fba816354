"""Which file and label a result or a model came from."""

import re
from typing import Any

from slabagg.tables.dataset import Dataset


def with_provenance(diagnostics: dict[str, Any], dataset: Dataset) -> dict[str, Any]:
    """Add the file's and the label's names. Reports get passed on, so folders and a URI's keys are taken out."""
    name = dataset.source.name
    path = (name.partition("?")[0] if "://" in name else name).rstrip("/\\")
    last = re.split(r"[/\\]", path.rpartition("@")[2] if "://" in name else path)[-1]
    last = last.encode(errors="replace").decode()
    notices = diagnostics["notices"]
    for longer in (name.rstrip("/\\"), path) if path else ():
        notices = [notice.replace(longer, last) for notice in notices]
    return diagnostics | {"data": last, "label": dataset.label, "notices": notices}
