"""The margin losses for compiled code, which takes a `LossKind`, since a function would defeat its cache.

Each module in `MARGIN_LOSSES` defines these, where z is a margin and the likelihood is exp(-value):

    value(z)                    the learning rate times the loss
    negative_gradient(z)        of the value
    vote(z)                     one θ's vote, in [0, 1], for the label that gives it margin z
    tilted(mean, variance)      for Gaussian z: log E exp(-value), its derivative in the mean, and minus its second
    mean_votes(mean, variance)  for a Gaussian score ⟨x, θ⟩: the expected votes for -1 and +1
    mistake_cost()              of a wrong certain prediction: infinite if an expert's weight is its likelihood
    issued_factor(right, wrong) what a label multiplies an expert's weight by, given the votes that it issued
    newton_terms(margins, w)    weighted and smoothed if need be: the total value, negative gradients, curvatures
    log_votes(margins)          log vote(z) for an array

The last two are for Python. This module offers the others with a kind as their first argument.
"""

from typing import Any, NamedTuple

from numba.extending import overload

from slabagg.losses import hinge, logistic
from slabagg.numerics.compiled import KERNEL_OPTIONS


class LossKind(NamedTuple):
    """A loss's place in `MARGIN_LOSSES`. Each loss has a subclass, so a kernel is compiled for that loss alone."""

    number: int

    def __index__(self) -> int:
        return self.number


class LogisticKind(LossKind):
    pass


class HingeKind(LossKind):
    pass


MARGIN_LOSSES = (logistic, hinge)
KINDS: dict[str, Any] = {"logistic": LogisticKind(0), "hinge": HingeKind(1)}


def _for_any_kind(name: str) -> Any:
    """Return a function, for Python and for kernels, that calls the function of this name in a kind's module."""
    functions = {type(kind): getattr(MARGIN_LOSSES[kind], name) for kind in KINDS.values()}
    options: Any = KERNEL_OPTIONS | {"forceinline": True}

    def call(kind: LossKind, *arguments: Any) -> Any:
        return functions[type(kind)](*arguments)

    @overload(call, jit_options=options)
    def choose(kind: Any, *arguments: Any) -> Any:
        function = functions[kind.instance_class]

        def call_chosen(kind: Any, *arguments: Any) -> Any:
            return function(*arguments)

        call_chosen.__qualname__ = name  # the linker tells stored functions apart by name and argument types
        return call_chosen

    call.__name__ = name
    call.__qualname__ = name
    return call


value = _for_any_kind("value")
negative_gradient = _for_any_kind("negative_gradient")
vote = _for_any_kind("vote")
tilted = _for_any_kind("tilted")
mean_votes = _for_any_kind("mean_votes")
mistake_cost = _for_any_kind("mistake_cost")
issued_factor = _for_any_kind("issued_factor")


def mistake_cost_of(kind: Any) -> float:
    """Return `mistake_cost` without compiling it."""
    return MARGIN_LOSSES[kind].mistake_cost.py_func()
