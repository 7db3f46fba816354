"""The former home of `Curves.values`."""

from slabagg.design.curves import Curves
from slabagg.numerics.arrays import Floats


class Ramps(Curves):
    def values(self, X: Floats) -> Floats:
        return super().values(X[:, self.features])
