"""Every choice that changes an answer, checked in one place. Imports nothing heavy: `--help` reads it."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

from slabagg.errors import InputError
from slabagg.losses import LOSSES

CHOICES = {
    "loss": tuple(LOSSES),
    "method": ("auto", "enumerate", "mcmc", "full"),
    "prior": ("adaptive", "paper", "inductive"),
    "sampler": ("auto", "particles", "gaussian"),
    "algorithm": ("aggregate", "clipped", "pretrained"),
    "average": ("last", "all"),
    "weight_kind": ("counts", "sampling"),
}
FEWEST_PARTICLES = 16


@dataclass(frozen=True)
class Settings:
    """The flags of `run` and `fit`, under the same names. Where the work runs is not among them."""

    loss: str = "logistic"
    method: str = "auto"
    prior: str = "adaptive"
    sampler: str = "auto"
    algorithm: str = "aggregate"
    average: str = "last"
    particles: int | None = None
    margin: float = 1.0
    bound: float | None = None
    radius: float | None = None
    sparsity: int | str | None = None
    intercept: bool = True
    seed: int = 0
    curves: bool = False
    weight_kind: str = "counts"
    drift: bool = True
    labels_every: int = 1

    def __post_init__(self) -> None:
        for name, allowed in CHOICES.items():
            if getattr(self, name) not in allowed:
                raise InputError(f"{name} must be one of {', '.join(allowed)}, not {getattr(self, name)!r}")
        for name in ("intercept", "curves", "drift"):
            if (value := getattr(self, name)) not in (True, False):
                raise InputError(f"{name} must be True or False, not {value!r}")
            object.__setattr__(self, name, bool(value))
        self._check_whole("seed", 0)
        self._check_whole("labels_every", 1)
        if self.particles is not None:
            self._check_whole("particles", FEWEST_PARTICLES)
        if self.sparsity not in (None, "screening"):
            self._check_whole("sparsity", 1)
        self._check_positive("margin")
        for name in ("bound", "radius"):
            if getattr(self, name) is not None:
                self._check_positive(name)
        for clashes, message in self._clashes():
            if clashes:
                raise InputError(message)

    @property
    def clips(self) -> bool:
        """Whether a fitted regression's predictions are clipped to the response's range."""
        return self.algorithm == "clipped" or self.bound is not None

    def _check_whole(self, name: str, least: int) -> None:
        value = getattr(self, name)
        if not isinstance(value, Integral) or not least <= int(value) < 2**63:
            raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
        object.__setattr__(self, name, int(value))

    def _check_positive(self, name: str) -> None:
        value = getattr(self, name)
        if not isinstance(value, Real) or not 0 < float(value) < math.inf:
            raise InputError(f"{name} must be a positive number, not {value!r}")
        object.__setattr__(self, name, float(value))

    def _clashes(self) -> list[tuple[bool, str]]:
        """Return whether each rule on combinations is broken, with its message."""
        squared = self.loss == "squared"
        inductive = self.prior == "inductive"
        slabs = self.method in ("enumerate", "mcmc")
        special = {
            "margin": self.margin != 1,
            "bound": self.bound is not None,
            "sparsity": self.sparsity is not None,
            f"algorithm {self.algorithm}": self.algorithm != "aggregate",
            "prior inductive": inductive,
        }
        return [
            *((is_set and name not in LOSSES[self.loss], _only_for(name)) for name, is_set in special.items()),
            (self.algorithm == "clipped" and self.sparsity is not None, "algorithm clipped takes no sparsity"),
            (
                self.algorithm == "pretrained" and (slabs or self.sampler == "particles"),
                "algorithm pretrained has two fixed experts: it takes no method or sampler",
            ),
            (inductive != (self.radius is not None), "prior inductive and radius go together"),
            (inductive and (slabs or self.sparsity is not None), "prior inductive takes no method and no sparsity"),
            (
                squared and slabs and self.sparsity != "screening",
                f"the squared loss needs no slabs: method {self.method} applies to it only with sparsity screening",
            ),
            (
                self.method == "mcmc" and self.sampler == "gaussian" and not squared,
                "the chains of method mcmc are particles: leave sampler at auto",
            ),
        ]


def _only_for(setting: str) -> str:
    names = [name for name, taken in LOSSES.items() if setting in taken]
    noun = "losses" if len(names) > 1 else "loss"
    return f"{setting} applies only to the {' and '.join(names)} {noun}"
