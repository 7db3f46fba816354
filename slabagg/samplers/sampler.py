"""The contract between one partial EWA and the experts that use it."""

from typing import NamedTuple, Protocol

from slabagg.numerics.arrays import Floats, State


class Forecast(NamedTuple):
    """What a sampler said in each of n rounds, and what each label did to its weight."""

    log_votes: Floats  # (n, 2): the logs of the vote for -1 and for +1, which sum to one
    log_gains: Floats  # (n,): the change in the expert's log-weight; 0 where there was no label


class Sampler(Protocol):
    """Exponential weights over θ with a centred Gaussian prior.

    For the logistic loss a gain is the estimate of the log evidence's increment. For the hinge loss it is -η times
    the loss of the clipped mean that was issued.
    """

    def play(self, U: Floats, y: Floats) -> Forecast:
        """Predict each row of U (n, rank), then learn its label unless that is NaN."""

    def state(self) -> State: ...

    def restore(self, state: State) -> None: ...
