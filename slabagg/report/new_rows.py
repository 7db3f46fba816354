"""A fit's estimate of its scores on new rows."""

from typing import Any, NamedTuple


class NewRows(NamedTuple):
    """The fields are the keys of `new_rows` in a model's diagnostics. Older models have only the first four."""

    method: str
    loss: float  # a row
    baseline: float
    rows: float
    auc: float | None = None
    accuracy: float | None = None

    @classmethod
    def of(cls, summary: dict[str, Any]) -> "NewRows | None":
        """Return None if the fit made no estimate."""
        found = summary["diagnostics"].get("new_rows")
        if not found or found["loss"] is None or found["baseline"] is None:
            return None
        return cls(**{key: found[key] for key in cls._fields if key in found})

    @property
    def sentence(self) -> str:
        return f"The scores on new rows are estimated by {self.method}, on {self.rows:,.0f} rows."
