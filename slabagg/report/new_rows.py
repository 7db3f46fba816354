"""A fit's estimate of its scores on new rows."""

from typing import Any, NamedTuple


class NewRows(NamedTuple):
    method: str
    loss: float  # a row
    baseline: float
    rows: float
    auc: float | None  # of two classes. Older models have neither this nor the next.
    accuracy: float | None
    noun: str  # what `rows` counts

    @classmethod
    def of(cls, summary: dict[str, Any]) -> "NewRows | None":
        """Return None if the fit made no estimate."""
        found = summary["diagnostics"].get("new_rows")
        if not found or found["loss"] is None or found["baseline"] is None:
            return None
        is_sampled = summary.get("settings", {}).get("weight_kind") == "sampling"
        method, loss, baseline, rows = (found[key] for key in ("method", "loss", "baseline", "rows"))
        noun = "effective rows" if is_sampled else "labelled rows"
        return cls(method, loss, baseline, rows, found.get("auc"), found.get("accuracy"), noun)

    @property
    def sentence(self) -> str:
        return f"The scores on new rows are estimated by {self.method}, on {self.rows:,.0f} {self.noun}."
