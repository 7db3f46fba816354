"""Saving and restoring what learning changes, under keys that no renaming of code can alter."""

from typing import ClassVar

import numpy as np

from slabagg.numerics.arrays import State, nest, unnest


class Stateful:
    """`stored` maps each key in the state to the attribute that holds its value.

    The keys are part of the stored format; the attributes may be renamed freely. A value is an array, a number, or an
    object with a `state` and a `restore` of its own, whose keys are nested under its key.
    """

    stored: ClassVar[dict[str, str]]

    def state(self) -> State:
        """A copy of all that learning has changed."""
        state: State = {}
        for key, attribute in self.stored.items():
            value = getattr(self, attribute)
            state |= nest(key, value.state()) if hasattr(value, "state") else {key: np.array(value)}
        return state

    def restore(self, state: State) -> None:
        """Become the object that gave `state`."""
        for key, attribute in self.stored.items():
            if hasattr(value := getattr(self, attribute), "state"):
                value.restore(unnest(key, state))
            else:
                setattr(self, attribute, state[key].copy() if state[key].ndim else state[key].item())
