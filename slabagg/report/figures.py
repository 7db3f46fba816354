"""A coefficient's figures as text, for the terminal and the page alike."""

import math
from collections.abc import Sequence

from slabagg.report.effects import Effect, Effects
from slabagg.report.markup import number

LARGEST_ODDS_RATIO = 1e5  # one whose interval spans or passes this factor is not worth reading
MOST_DECIMALS = 8
MOST_DIGITS = 6


def figure_headings(effects: Effects) -> list[str]:
    """Return the headings of the cells that `figure_cells` gives."""
    headings = ["model's coefficient"]
    if effects.has_intervals:
        headings = ["coefficient", "95% interval", "p"]
        if effects.has_odds:
            headings += ["odds ratio", "95% interval"]
    if effects.steps:
        headings.append("per")
    return headings


def figure_cells(effects: Effects, effect: Effect) -> list[str]:
    """Return a cell for each heading, or one remark in their place."""
    if effect.curve:
        return [effect.curve]
    step = effects.steps.get(effect.figures["name"], 1)
    if not effects.has_intervals:
        cells = [number(effect.figures["model"] * step)]
    elif math.isinf(effect.figures["high"]):
        return ["not determined"]
    elif effect.figures["low"] == effect.figures["high"] == 0:
        return ["0"]
    else:
        cells = _interval_cells(effect)
        if effects.has_odds:
            cells += _odds_cells(effect, step)
    if effects.steps:
        cells.append(_fixed(step, _decimals(step, 1)) if step != 1 and cells[-1] else "")
    return cells


def _interval_cells(effect: Effect) -> list[str]:
    """Return the estimate and its interval, to the decimal place of the interval's second digit, and the p-value."""
    estimate, low, high = (effect.figures[name] for name in ("estimate", "low", "high"))
    decimals = min(_decimals(high / 2 - low / 2, 2), _decimals(max(-low, high), MOST_DIGITS))
    p_value = effect.figures.get("p_value")  # models of the first two formats have none
    return [*_with_interval([_fixed(value, decimals) for value in (estimate, low, high)]), _p_value(p_value)]


def _odds_cells(effect: Effect, step: float) -> list[str]:
    log_odds = [effect.figures[name] * step for name in ("estimate", "low", "high")]
    if effect.is_intercept:
        return ["", ""]
    if log_odds[2] - log_odds[1] > math.log(LARGEST_ODDS_RATIO):
        return ["too wide", ""]
    if max(map(abs, log_odds)) > math.log(LARGEST_ODDS_RATIO):
        return ["extreme", ""]
    ratio, low, high = map(math.exp, log_odds)
    enough = min(_decimals(high - low, 1), MOST_DIGITS)  # to tell the interval's ends apart
    texts = []
    for value in (ratio, low, high):
        digits = 3 if value >= 1 else 2
        texts.append(_fixed(value, max(_decimals(value, digits), enough)))
    return _with_interval(texts)


def _with_interval(texts: Sequence[str]) -> list[str]:
    value, low, high = texts
    return [value, f"{low} to {high}"]


def _p_value(value: float | None) -> str:
    if value is None:
        return ""
    if value < 0.001:
        return "<0.001"
    return f"{value:.3f}" if value < 0.1 else f"{value:.2f}"


def _decimals(size: float, digits: int) -> int:
    """Return how many decimal places show so many significant digits of a number of this size."""
    if not 0 < size < math.inf:
        return MOST_DECIMALS
    return max(digits - 1 - math.floor(math.log10(size)), 0)


def _fixed(value: float, decimals: int) -> str:
    if decimals > MOST_DECIMALS or abs(value) >= 1e12:
        return number(value)
    return f"{value:z,.{decimals}f}".replace("-", "−")
