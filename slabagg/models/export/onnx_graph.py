"""A formula as an ONNX graph in doubles. Within it, values are (n, 1) or (n, K); its inputs and outputs are (n,)."""

import math
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from slabagg.errors import InputError
from slabagg.models.export.formula import LARGEST_EXPONENT, CategoryTerm, Formula, Link, NumberTerm
from slabagg.tables.cells import listed, shown

OPSETS = {"": 20, "ai.onnx.ml": 2}  # 20 is the first with regular expressions
IR_VERSION = 9  # the oldest that has those
MOST_ONNX_COEFFICIENTS = 2**27  # a protobuf holds 2 GB
MOST_PATTERN_CHARACTERS = 20_000  # of a column's spellings: RE2 refuses a program of over 8 MB
WHITE_SPACE = r"[\s\x{a0}]"


def to_onnx(formula: Formula) -> tuple[bytes, list[str]]:
    """Return the serialized model, and notices."""
    if clashes := [name for name in formula.input_names if not name or name in formula.output_names]:
        raise InputError(f"an ONNX input cannot be named {shown(clashes[0])}: rename that column")
    categories = [term for term in formula.terms if isinstance(term, CategoryTerm)]
    if sum(term.effects.size for term in categories) > MOST_ONNX_COEFFICIENTS:
        raise InputError(f"over {MOST_ONNX_COEFFICIENTS:,} coefficients do not fit in ONNX: use coefficients.parquet")
    if not formula.input_names:
        raise InputError("a model that uses no column cannot be exported to ONNX, which counts rows by its inputs")
    graph = _Graph(formula)
    notices = []
    if graph.matched_exactly:
        notices.append(
            f"There are too many levels in {listed(graph.matched_exactly)} to match them whatever their case and "
            "spacing, so they must be spelled as in training."
        )
    opsets = [helper.make_opsetid(domain, version) for domain, version in OPSETS.items()]
    model = helper.make_model(
        helper.make_graph(graph.nodes, "slabagg", graph.inputs, graph.outputs, graph.constants),
        opset_imports=opsets,
        ir_version=IR_VERSION,
        producer_name="slabagg",
        doc_string=" ".join(formula.notices + notices),
    )
    return model.SerializeToString(), notices


def metadata_entry(key: str, value: str) -> bytes:
    """Return the bytes that give a serialized model this entry when they are appended to it. They end in `value`."""
    entry = onnx.StringStringEntryProto(key=key, value=value)
    return bytes(onnx.ModelProto(metadata_props=[entry]).SerializeToString())


class _Graph:
    """Each method adds nodes, and returns the name of their result."""

    def __init__(self, formula: Formula) -> None:
        self._formula = formula
        self._prefix = "_"  # of every name within the graph
        while any(name.startswith(self._prefix) for name in formula.input_names):
            self._prefix += "_"
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[onnx.TensorProto] = []
        self.inputs = [_declared_input(term) for term in formula.terms]
        self.outputs: list[onnx.ValueInfoProto] = []
        self.matched_exactly: list[str] = []
        self._axis = self._constant(np.array([1]))
        if formula.offset is not None:
            self.inputs.append(_declared(formula.offset, TensorProto.DOUBLE, "Added to the score."))
        links = {Link.CLIP: self._clipped, Link.LOGIT: self._logistic, Link.SOFTMAX: self._softmax}
        links[formula.link](self._scores())

    def _scores(self) -> str:
        formula = self._formula
        numbers = [term for term in formula.terms if isinstance(term, NumberTerm)]
        score = self._constant(formula.constant[None])
        for term in formula.terms:
            if isinstance(term, CategoryTerm):
                score = self._apply("Add", score, self._apply("Gather", term.effects, self._row_of_effects(term)))
        if numbers:
            score = self._with_numbers(score, numbers)
        if formula.offset is not None:
            score = self._apply("Add", score, self._apply("Unsqueeze", formula.offset, self._axis))
        return score

    def _with_numbers(self, score: str, terms: list[NumberTerm]) -> str:
        """Add the terms of all columns of numbers at once, and shorten the score of a row that lies far out."""
        cells = self._apply("Concat", *map(self._number, terms), axis=1)
        is_gap = self._apply("IsNaN", cells)
        filled = self._apply("Where", is_gap, np.array([term.column.fill for term in terms]), cells)
        centred = self._apply("Sub", filled, np.array([term.centre for term in terms]))
        score = self._add_product(score, centred, [term.slope for term in terms])
        gaps = self._apply("Cast", is_gap, to=TensorProto.DOUBLE)
        score = self._add_product(score, gaps, [term.gap_effect for term in terms])
        if ramps := [(place, *ramp) for place, term in enumerate(terms) for ramp in term.ramps]:
            places, lows, highs, slopes = map(np.array, zip(*ramps, strict=True))
            curved = self._apply("Gather", filled, places, axis=1)
            clipped = self._apply("Min", self._apply("Max", curved, lows), highs)
            score = self._add_product(score, self._apply("Sub", clipped, lows), slopes)
        if self._formula.longest_entry is None:
            return score
        limit = np.array(self._formula.longest_entry)
        entries = self._apply("Div", self._apply("Abs", centred), np.array([term.scale for term in terms]))
        longest = self._apply("Max", self._apply("ReduceMax", entries, self._axis), limit)
        return self._apply("Mul", score, self._apply("Div", limit, longest))

    def _add_product(self, score: str, matrix: str, coefficients: Any) -> str:
        return self._apply("Add", score, self._apply("MatMul", matrix, np.array(coefficients)))

    def _number(self, term: NumberTerm) -> str:
        """Return the input less its origin, with NaN for a gap."""
        term.check_resolution(math.ulp(term.column.shift), "a double in ONNX")
        cell = self._apply("Unsqueeze", term.column.name, self._axis)
        for code in term.missing_codes:
            cell = self._apply("Where", self._apply("Equal", cell, np.array(code)), np.array(np.nan), cell)
        return self._apply("Sub", cell, np.array(term.column.shift)) if term.column.shift else cell

    def _row_of_effects(self, term: CategoryTerm) -> str:
        """Return the row of a text that is exactly a level, and else that of the level that it is like."""
        name = term.column.name
        levels = term.levels
        rows = term.rows_of(levels).tolist()
        encoder = {"keys_strings": levels, "values_int64s": rows, "default_int64": -1}
        exact = self._apply("LabelEncoder", name, domain="ai.onnx.ml", **encoder) if levels else np.array(-1)
        is_short = sum(map(len, levels)) <= MOST_PATTERN_CHARACTERS
        patterns = _patterns(term.loose_spellings()) if is_short else {}
        if not patterns or sum(map(len, patterns)) > MOST_PATTERN_CHARACTERS:
            self.matched_exactly.append(name)
            patterns = _patterns(dict.fromkeys(term.gap_spellings(), term.gap))
        is_exact = self._apply("GreaterOrEqual", exact, np.array(0))
        return self._apply("Where", is_exact, exact, self._matching_row(name, patterns, term.unseen))

    def _matching_row(self, name: str, patterns: dict[str, int], unseen: int) -> str:
        """Return the row of the pattern that matches, or `unseen`.

        ONNX has no portable way to lower a text's case, and a regular expression answers only yes or no. So there is
        one for each bit of unseen - row, which holds all the patterns that set that bit.
        """
        row = self._constant(np.array(unseen))
        for bit in range(unseen.bit_length()):
            if chosen := [pattern for pattern, index in patterns.items() if (unseen - index) >> bit & 1]:
                pattern = f"(?i){WHITE_SPACE}*(?:{'|'.join(chosen)}){WHITE_SPACE}*"
                matches = self._apply(
                    "Cast", self._apply("RegexFullMatch", name, pattern=pattern), to=TensorProto.INT64
                )
                row = self._apply("Sub", row, self._apply("Mul", matches, np.array(1 << bit)))
        return row

    def _clipped(self, score: str) -> None:
        low, high = self._formula.limits
        if math.isfinite(low) or math.isfinite(high):
            score = self._apply("Clip", score, np.array(low), np.array(high))
        self._output("prediction", TensorProto.DOUBLE, "Squeeze", score, self._axis)

    def _logistic(self, score: str) -> None:
        score = self._apply("Squeeze", score, self._axis)
        clipped = self._apply("Clip", score, np.array(-LARGEST_EXPONENT), np.array(LARGEST_EXPONENT))
        total_odds = self._apply("Add", self._apply("Exp", self._apply("Neg", clipped)), np.array(1.0))
        share = self._apply("Div", np.array(1 - 2 * self._formula.floor), total_odds)
        self._output(self._formula.output_names[0], TensorProto.DOUBLE, "Add", share, np.array(self._formula.floor))
        self._output_class(self._apply("Cast", self._apply("Greater", score, np.array(0.0)), to=TensorProto.INT64))

    def _softmax(self, scores: str) -> None:
        *names, _ = self._formula.output_names
        floor = self._formula.floor
        shares = self._apply("Mul", self._apply("Softmax", scores, axis=1), np.array(1 - floor * len(names)))
        probabilities = self._apply("Add", shares, np.array(floor))
        for index, name in enumerate(names):
            self._output(name, TensorProto.DOUBLE, "Gather", probabilities, np.array(index), axis=1)
        self._output_class(self._apply("ArgMax", scores, axis=1, keepdims=0))

    def _output_class(self, position: str) -> None:
        assert self._formula.labels
        classes = self._formula.labels.classes
        if None in classes:
            raise InputError("a model that saw one class has no name for the other, which ONNX needs: export to .sql")
        values = np.array(classes)
        if values.dtype.kind not in "bif":
            values = np.array(list(map(str, classes)), object)
        self._output("prediction", helper.np_dtype_to_tensor_dtype(values.dtype), "Gather", values, position)

    def _output(self, name: str, kind: int, operator: str, *operands: str | np.ndarray, **attributes: Any) -> None:
        self._apply(operator, *operands, **attributes)
        self.nodes[-1].output[0] = name
        self.outputs.append(_declared(name, kind))

    def _apply(self, operator: str, *operands: str | np.ndarray, **attributes: Any) -> str:
        """Add a node, whose operands are names or constants."""
        names = [operand if isinstance(operand, str) else self._constant(operand) for operand in operands]
        result = f"{self._prefix}{operator}{len(self.nodes)}"
        self.nodes.append(helper.make_node(operator, names, [result], **attributes))
        return result

    def _constant(self, values: np.ndarray) -> str:
        name = f"{self._prefix}constant{len(self.constants)}"
        self.constants.append(numpy_helper.from_array(values, name))
        return name


def _declared_input(term: NumberTerm | CategoryTerm) -> onnx.ValueInfoProto:
    if isinstance(term, CategoryTerm):
        return _declared(term.column.name, TensorProto.STRING, "A level, or the empty string for no value.")
    meaning = "Days since 1970 in UTC" if term.column.is_date else "A number"
    return _declared(term.column.name, TensorProto.DOUBLE, f"{meaning}, or NaN for no value.")


def _declared(name: str, kind: int, meaning: str = "") -> onnx.ValueInfoProto:
    return helper.make_tensor_value_info(name, kind, ["n"], meaning)


def _patterns(spellings: dict[str, int]) -> dict[str, int]:
    """Return an RE2 pattern for each spelling, but one for all that differ only in the case of ASCII letters."""
    return {"".join(map(_escaped, text.encode().lower().decode())): row for text, row in spellings.items()}


def _escaped(character: str) -> str:
    if character == " ":
        return f"{WHITE_SPACE}+"
    return character if character.isalnum() else f"\\x{{{ord(character):x}}}"
