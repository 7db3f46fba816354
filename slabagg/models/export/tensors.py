"""Building an ONNX graph by writing arithmetic. A Python float is a double, and an int an int64."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper
from scipy.special import erfcx

ERFCX_DEGREE = 20  # of the polynomial in `normal_cdf`, which is then within 1e-14


class Graph:
    """Its inputs and outputs have the shape (n,)."""

    def __init__(self, input_names: list[str]) -> None:
        self._prefix = "_"  # of every name within the graph
        while any(name.startswith(self._prefix) for name in input_names):
            self._prefix += "_"
        self._nodes: list[onnx.NodeProto] = []
        self._constants: list[onnx.TensorProto] = []
        self._inputs: list[onnx.ValueInfoProto] = []
        self._outputs: list[onnx.ValueInfoProto] = []

    def input(self, name: str, kind: int, meaning: str) -> "Tensor":
        self._inputs.append(helper.make_tensor_value_info(name, kind, ["n"], meaning))
        return Tensor(self, name)

    def output(self, name: str, kind: int, value: "Tensor") -> None:
        self._nodes.append(helper.make_node("Identity", [value.name], [name]))
        self._outputs.append(helper.make_tensor_value_info(name, kind, ["n"]))

    def constant(self, values: Any) -> "Tensor":
        name = f"{self._prefix}constant{len(self._constants)}"
        self._constants.append(numpy_helper.from_array(np.asarray(values), name))
        return Tensor(self, name)

    def apply(self, operator: str, *operands: Any, **attributes: Any) -> "Tensor":
        """Add a node, whose operands are tensors or constants."""
        names = [(operand if isinstance(operand, Tensor) else self.constant(operand)).name for operand in operands]
        result = f"{self._prefix}{operator}{len(self._nodes)}"
        self._nodes.append(helper.make_node(operator, names, [result], **attributes))
        return Tensor(self, result)

    def finished(self) -> onnx.GraphProto:
        return helper.make_graph(self._nodes, "slabagg", self._inputs, self._outputs, self._constants)


@dataclass(frozen=True)
class Tensor:
    graph: Graph
    name: str

    def apply(self, operator: str, *others: Any, **attributes: Any) -> "Tensor":
        return self.graph.apply(operator, self, *others, **attributes)

    def __add__(self, other: Any) -> "Tensor":
        return self.apply("Add", other)

    def __sub__(self, other: Any) -> "Tensor":
        return self.apply("Sub", other)

    def __rsub__(self, other: float) -> "Tensor":
        return self.graph.apply("Sub", other, self)

    def __mul__(self, other: Any) -> "Tensor":
        return self.apply("Mul", other)

    def __truediv__(self, other: Any) -> "Tensor":
        return self.apply("Div", other)

    def __rtruediv__(self, other: float) -> "Tensor":
        return self.graph.apply("Div", other, self)

    def __matmul__(self, other: Any) -> "Tensor":
        return self.apply("MatMul", other)

    def __neg__(self) -> "Tensor":
        return self.apply("Neg")

    def __abs__(self) -> "Tensor":
        return self.apply("Abs")

    def __lt__(self, other: Any) -> "Tensor":
        return self.apply("Less", other)

    def __gt__(self, other: Any) -> "Tensor":
        return self.apply("Greater", other)

    def choose(self, if_true: Any, if_false: Any) -> "Tensor":
        return self.apply("Where", if_true, if_false)

    def cast(self, kind: int) -> "Tensor":
        return self.apply("Cast", to=kind)

    def clip(self, low: Any, high: Any) -> "Tensor":
        return self.apply("Max", low).apply("Min", high)

    def as_column(self) -> "Tensor":
        return self.apply("Unsqueeze", [1])

    def as_vector(self) -> "Tensor":
        return self.apply("Squeeze", [1])

    def exp(self) -> "Tensor":
        return self.apply("Exp")

    def sqrt(self) -> "Tensor":
        return self.apply("Sqrt")

    def logistic(self) -> "Tensor":
        return 1.0 / ((-self).exp() + 1.0)

    def shortening(self, longest_entry: float) -> "Tensor":
        """Return the factor (n, 1), at most 1, that leaves no entry of a row larger than `longest_entry`."""
        return longest_entry / abs(self).apply("ReduceMax", [1]).apply("Max", longest_entry)

    def normal_cdf(self) -> "Tensor":
        """Return Φ(z), since runtimes have Erf only in single precision.

        Φ(-|z|) = exp(-z² / 2) erfcx(|z| / √2) / 2, and erfcx is smooth in t = (|z| - 4) / (|z| + 4), within [-1, 1].
        """
        series = np.polynomial.Chebyshev.interpolate(
            lambda t: erfcx(4 * (1 + t) / (1 - t) / math.sqrt(2)), ERFCX_DEGREE
        )
        *lower, leading = np.polynomial.chebyshev.cheb2poly(series.coef)
        size = abs(self)
        t = (size - 4.0) / (size + 4.0)
        scaled_tail = self.graph.constant(leading)
        for coefficient in reversed(lower):  # Horner's rule
            scaled_tail = scaled_tail * t + coefficient
        tail = (size * size * -0.5).exp() * scaled_tail / 2.0
        return (self < 0.0).choose(tail, 1.0 - tail)
