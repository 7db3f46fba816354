"""From files or from Python to a Dataset, for training or for a model to score."""

from slabagg.tables.loading.arrays import from_arrays
from slabagg.tables.loading.learning import allows_shift
from slabagg.tables.loading.scoring import open_scoring
from slabagg.tables.loading.training import open_training

__all__ = ["allows_shift", "from_arrays", "open_scoring", "open_training"]
