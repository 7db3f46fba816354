"""A formula as an ONNX graph in doubles. Within it, values are (n, K); its inputs and outputs are (n,)."""

import math

import numpy as np
import onnx
from onnx import TensorProto, helper

from slabagg.errors import InputError
from slabagg.models.export.files import LARGEST_EXPORT
from slabagg.models.export.formula import CategoryTerm, Link, ModelFormula, NumberTerm, TermSum
from slabagg.models.export.onnx_posteriors import positive_vote
from slabagg.models.export.tensors import Graph, Tensor
from slabagg.tables.cells import listed, shown

OPSETS = {"": 20, "ai.onnx.ml": 2}  # 20 is the first with regular expressions
IR_VERSION = 9  # the oldest that has those
MOST_ONNX_COEFFICIENTS = LARGEST_EXPORT // 16  # half of it, in doubles
MOST_PATTERN_CHARACTERS = 20_000  # of a column's spellings: RE2 refuses a program of over 8 MB
WHITE_SPACE = r"[\s\x{a0}]"


def to_onnx(formula: ModelFormula) -> tuple[bytes, list[str]]:
    """Return the serialized model, and notices."""
    if clashes := [name for name in formula.input_names if not name or name in formula.output_names]:
        raise InputError(f"an ONNX input cannot be named {shown(clashes[0])}: rename that column")
    categories = [term for term in formula.terms if isinstance(term, CategoryTerm)]
    if sum(term.effects.size for term in categories) > MOST_ONNX_COEFFICIENTS:
        raise InputError(f"over {MOST_ONNX_COEFFICIENTS:,} coefficients do not fit in ONNX: use coefficients.parquet")
    if not formula.input_names:
        raise InputError("a model that uses no column cannot be exported to ONNX, which counts rows by its inputs")
    writer = _Writer(formula)
    notices = []
    if writer.matched_exactly:
        notices.append(
            f"There are too many levels in {listed(writer.matched_exactly)} to match them whatever their case and "
            "spacing, so they must be spelled as in training."
        )
    opsets = [helper.make_opsetid(domain, version) for domain, version in OPSETS.items()]
    model = helper.make_model(
        writer.graph.finished(),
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


class _Writer:
    def __init__(self, formula: ModelFormula) -> None:
        self._formula = formula
        self.graph = Graph(formula.input_names)
        self.matched_exactly: list[str] = []
        self._cells = [self._read(term) for term in formula.terms]  # numbers (n, 1), and rows of effects (n,)
        self._offset: Tensor | float = 0.0
        if formula.offset is not None:
            self._offset = self.graph.input(formula.offset, TensorProto.DOUBLE, "Added to the score.").as_column()
        links = {Link.CLIP: self._clipped, Link.LOGIT: self._logistic, Link.SOFTMAX: self._softmax}
        links[formula.link](self._sum(formula.score) + self._offset)

    def _read(self, term: NumberTerm | CategoryTerm) -> Tensor:
        return self._row_of_effects(term) if isinstance(term, CategoryTerm) else self._number(term)

    def _number(self, term: NumberTerm) -> Tensor:
        """Return the input less its origin, with NaN for a gap."""
        column = term.column
        term.check_resolution(math.ulp(column.shift), "a double in ONNX")
        meaning = "Days since 1970 in UTC" if column.is_date else "A number"
        cell = self.graph.input(column.name, TensorProto.DOUBLE, f"{meaning}, or NaN for no value.").as_column()
        for code in term.missing_codes:
            cell = cell.apply("Equal", code).choose(math.nan, cell)
        return cell - column.shift if column.shift else cell

    def _row_of_effects(self, term: CategoryTerm) -> Tensor:
        """Return the row of a text that is exactly a level, and else that of the level that it is like."""
        text = self.graph.input(term.column.name, TensorProto.STRING, "A level, or the empty string for no value.")
        levels = term.levels
        is_short = sum(map(len, levels)) <= MOST_PATTERN_CHARACTERS
        patterns = _patterns(term.loose_spellings()) if is_short else {}
        if not patterns or sum(map(len, patterns)) > MOST_PATTERN_CHARACTERS:
            self.matched_exactly.append(term.column.name)
            patterns = _patterns(dict.fromkeys(term.gap_spellings(), term.gap))
        alike = _matching_row(text, patterns, term.unseen)
        if not levels:
            return alike
        table = {"keys_strings": levels, "values_int64s": term.rows_of(levels).tolist(), "default_int64": -1}
        exact = text.apply("LabelEncoder", domain="ai.onnx.ml", **table)
        return (exact < 0).choose(alike, exact)

    def _sum(self, total: TermSum) -> Tensor:
        score = self.graph.constant(total.constant[None])
        terms = []
        numbers = []
        for term, cell in zip(total.terms, self._cells, strict=True):
            if isinstance(term, CategoryTerm):
                score += self.graph.apply("Gather", term.effects, cell)
            else:
                terms.append(term)
                numbers.append(cell)
        if not terms:
            return score

        cells = self.graph.apply("Concat", *numbers, axis=1)
        is_gap = cells.apply("IsNaN")
        filled = is_gap.choose([term.column.fill for term in terms], cells)
        centred = filled - [term.centre for term in terms]
        score += centred @ [term.slope for term in terms]
        score += is_gap.cast(TensorProto.DOUBLE) @ [term.gap_effect for term in terms]
        if ramps := [(place, *ramp) for place, term in enumerate(terms) for ramp in term.ramps]:
            places, lows, highs, slopes = zip(*ramps, strict=True)
            score += (filled.apply("Gather", places, axis=1).clip(lows, highs) - lows) @ slopes
        if total.longest_entry is None:
            return score
        return score * (centred / [term.scale for term in terms]).shortening(total.longest_entry)

    def _blended(self, vote: Tensor) -> Tensor:
        """Return the score's vote for the positive class, averaged with that of any posteriors."""
        if self._formula.averaged is None:
            return vote
        standardized, experts, share = self._formula.averaged
        return vote * (1 - share) + positive_vote(experts, self._sum(standardized), self._offset) * share

    def _clipped(self, score: Tensor) -> None:
        low, high = self._formula.limits
        if math.isfinite(low) or math.isfinite(high):
            score = score.apply("Clip", low, high)
        if self._formula.averaged:  # a hinge score is its vote, stretched to the limits
            score = self._blended((score - low) / (high - low)) * (high - low) + low
        self.graph.output("prediction", TensorProto.DOUBLE, score.as_vector())

    def _logistic(self, score: Tensor) -> None:
        floor = self._formula.floor
        probability = (self._blended(score.logistic()) * (1 - 2 * floor) + floor).as_vector()
        self.graph.output(self._formula.output_names[0], TensorProto.DOUBLE, probability)
        self._output_class((probability > 0.5).cast(TensorProto.INT64))

    def _softmax(self, scores: Tensor) -> None:
        *names, _ = self._formula.output_names
        floor = self._formula.floor
        probabilities = scores.apply("Softmax", axis=1) * (1 - floor * len(names)) + floor
        for index, name in enumerate(names):
            self.graph.output(name, TensorProto.DOUBLE, probabilities.apply("Gather", index, axis=1))
        self._output_class(scores.apply("ArgMax", axis=1, keepdims=0))

    def _output_class(self, position: Tensor) -> None:
        assert self._formula.labels
        classes = self._formula.labels.classes
        if None in classes:
            raise InputError("a model that saw one class has no name for the other, which ONNX needs: export to .sql")
        values = np.array(classes)
        if values.dtype.kind not in "bif":
            values = np.array(list(map(str, classes)), object)
        kind = helper.np_dtype_to_tensor_dtype(values.dtype)
        self.graph.output("prediction", kind, self.graph.apply("Gather", values, position))


def _matching_row(text: Tensor, patterns: dict[str, int], unseen: int) -> Tensor:
    """Return the row of the pattern that matches, or `unseen`.

    ONNX has no portable way to lower a text's case, and a regular expression answers only yes or no. So there is one
    for each bit of unseen - row, which holds all the patterns that set that bit.
    """
    row = text.graph.constant(unseen)
    for bit in range(unseen.bit_length()):
        if chosen := [pattern for pattern, index in patterns.items() if (unseen - index) >> bit & 1]:
            pattern = f"(?i){WHITE_SPACE}*(?:{'|'.join(chosen)}){WHITE_SPACE}*"
            row -= text.apply("RegexFullMatch", pattern=pattern).cast(TensorProto.INT64) * (1 << bit)
    return row


def _patterns(spellings: dict[str, int]) -> dict[str, int]:
    """Return an RE2 pattern for each spelling, but one for all that differ only in the case of ASCII letters."""
    return {"".join(map(_escaped, text.encode().lower().decode())): row for text, row in spellings.items()}


def _escaped(character: str) -> str:
    if character == " ":
        return f"{WHITE_SPACE}+"
    return character if character.isalnum() else f"\\x{{{ord(character):x}}}"
