"""Axes and marks in SVG. Colours come from the style sheet, by class."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from slabagg.numerics.arrays import Floats
from slabagg.report.markup import Markup, number, shortened, tag

# The margins around the plotting area, in pixels.
LEFT = 58
RIGHT = 18
TOP = 12
BOTTOM = 42
CLASS_COLOURS = ("c0", "c1", "c2", "c3", "c4")
FARTHEST = 1e4  # in axis lengths: browsers mislay coordinates much beyond


@dataclass(frozen=True)
class Axis:
    title: str
    low: float
    high: float
    ticks: dict[float, str]
    warp: Callable[[Floats], Floats] = np.asarray

    def share(self, values: ArrayLike) -> Floats:
        """Return the values' places along the axis: 0 at the low end, and 1 at the high one."""
        low, high = self.warp(np.array([self.low, self.high], float))
        with np.errstate(over="ignore"):
            return np.clip((self.warp(np.asarray(values, float)) - low) / (high - low), -FARTHEST, FARTHEST)


def linear_axis(title: str, low: float, high: float, pad: float = 0.0) -> Axis:
    """Return an axis with up to seven round ticks. `pad` is the share of its length to add at each end."""
    if not high - low > 1e-12 * abs(high):
        low -= (abs(low) or 1) / 2
        high += (abs(high) or 1) / 2
    padding = pad * (high - low)
    low -= padding
    high += padding
    power = 10.0 ** math.floor(math.log10((high - low) / 5))
    step = next(power * factor for factor in (1, 2, 5, 10) if (high - low) / (power * factor) <= 6)
    values = [count * step for count in range(math.ceil(low / step), math.floor(high / step + 1e-9) + 1)]
    digits = 2 + math.ceil(math.log10(max(abs(low), abs(high)) / step))
    return Axis(title, low, high, {value: _tick(value, digits) for value in values})


def log_axis(title: str, high: float) -> Axis:
    """Return a logarithmic axis from 1."""
    powers = range(math.floor(math.log10(high)) + 1)
    return Axis(title, 1, max(high, 2), {10.0**power: _tick(10.0**power) for power in powers}, np.log)


def signed_log_axis(title: str, low: float, high: float) -> Axis:
    """Return an axis that is logarithmic over the top three powers of ten, and linear around 0."""
    unit = 10.0 ** (math.floor(math.log10(max(-low, high) or 1)) - 2)
    low = min(1.5 * low, 0)
    high = max(1.6 * high, unit)
    values = [sign * unit * 10**power for sign in (-1, 1) for power in range(4)]
    ticks = {value: _tick(value) for value in (0.0, *values) if low <= value <= high}
    return Axis(title, low, high, ticks, lambda values: np.arcsinh(values / unit))


def share_axis(title: str, pad: float = 0.0) -> Axis:
    return Axis(title, -pad, 1 + pad, {share: f"{share:.0%}" for share in (0, 0.25, 0.5, 0.75, 1)})


@dataclass
class Chart:
    x: Axis
    y: Axis
    width: int = 460
    height: int = 280
    _marks: list[Markup] = field(default_factory=list)

    def pixels(self, x: ArrayLike, y: ArrayLike) -> Floats:
        """Return points (n, 2), measured from the top left corner of the plotting area."""
        across, up = np.broadcast_arrays(self.x.share(x), self.y.share(y))
        return np.column_stack([across * self._size[0], (1 - up) * self._size[1]])

    def line(self, x: ArrayLike, y: ArrayLike, style: str) -> None:
        self._marks.append(tag("path", d=_outline(self.pixels(x, y)), class_=f"line {style}"))

    def band(self, x: Floats, lower: ArrayLike, upper: ArrayLike, style: str) -> None:
        self.shape(np.vstack([self.pixels(x, upper), self.pixels(x, lower)[::-1]]), style)

    def shape(self, corners: Floats, style: str) -> None:
        """Draw a polygon whose `corners` are in pixels."""
        self._marks.append(tag("path", d=_outline(corners) + "Z", class_=f"shape {style}"))

    def dots(self, x: ArrayLike, y: ArrayLike, style: str, size: float) -> None:
        strokes = "".join(f"M{across:.0f} {down:.0f}h.1" for across, down in self.pixels(x, y))
        self._marks.append(tag("path", d=strokes, class_=f"dots {style}", stroke_width=float(size)))

    def figure(self, title: str, legend: Sequence[tuple[str, str]] = (), note: str | None = None) -> Markup:
        """Return the finished chart. `legend` has pairs of a style and its meaning."""
        width, height = self._size
        area = tag("svg", *self._marks, width=width, height=height)  # an inner svg clips its content
        drawing = tag("g", *self._axes(), area, transform=f"translate({LEFT} {TOP})")
        keys = [tag("span", tag("i", class_=style), shortened(meaning, 40)) for style, meaning in legend]
        return tag(
            "figure",
            tag("figcaption", title),
            tag("div", *keys, class_="legend") if keys else None,
            tag("svg", drawing, viewBox=f"0 0 {self.width} {self.height}", role="img", aria_label=title),
            note and tag("p", note, class_="note"),
        )

    @property
    def _size(self) -> tuple[int, int]:
        return self.width - LEFT - RIGHT, self.height - TOP - BOTTOM

    def _axes(self) -> list[Markup]:
        width, height = self._size
        parts = []
        for value, label in self.y.ticks.items():
            down = float((1 - self.y.share(value)) * height)
            parts.append(tag("path", d=f"M0 {down:.1f}h{width}", class_="grid"))
            parts.append(tag("text", shortened(label, 9), x=-7, y=down + 4, text_anchor="end"))
        for value, label in self.x.ticks.items():
            across = float(self.x.share(value) * width)
            parts.append(tag("path", d=f"M{across:.1f} 0v{height + 4}", class_="grid"))
            parts.append(tag("text", label, x=across, y=height + 18, text_anchor="middle"))
        upright = f"translate({12 - LEFT} {height / 2}) rotate(-90)"
        return [
            *parts,
            tag("text", shortened(self.x.title, 48), x=width / 2, y=height + 37, text_anchor="middle"),
            tag("text", shortened(self.y.title, 34), transform=upright, text_anchor="middle"),
        ]


def _outline(points: Floats) -> str:
    return "M" + "L".join(f"{across:.1f} {down:.1f}" for across, down in points[np.isfinite(points).all(axis=1)])


def _tick(value: float, digits: int = 3) -> str:
    for size, suffix in ((1e9, "B"), (1e6, "M"), (1e3, "k")):
        if max(size, 1e4) <= abs(value) < 1e3 * size:
            return number(value / size, max(digits, 3)) + suffix
    return number(value, max(digits, 3) if abs(value) < 1e12 else digits)
