"""The registry of losses. Each is a module whose `LOSS` is its class. Imports nothing heavy: `--help` reads it."""

from importlib import import_module
from typing import Any

from slabagg.errors import InputError

# Each loss, with the settings that it takes and some other loss does not.
LOSSES: dict[str, tuple[str, ...]] = {
    "logistic": ("algorithm pretrained",),
    "hinge": ("margin", "prior inductive"),
    "squared": ("bound", "sparsity", "algorithm clipped", "prior inductive"),
}


def loss_class(name: str) -> Any:
    """Return the subclass of `Loss` with this name."""
    if name not in LOSSES:
        raise InputError(f"loss must be one of {', '.join(LOSSES)}, not {name!r}")
    return import_module(f"slabagg.losses.{name}").LOSS
