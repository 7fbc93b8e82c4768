"""Two kinds of chart as inline SVG: curves, and an image with its colour bar."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from typing import Literal

import numpy as np

from conker_dask.outputs.report.quantities import COLOURS
from conker_dask.outputs.report.raster import DIVERGING, SEQUENTIAL, data_url

LEFT, TOP, BOTTOM, WIDTH, HEIGHT = 62, 26, 42, 350, 280
LARGEST = 1e300
MOST_MARKERS = 150


@dataclass(frozen=True)
class Series:
    label: str
    x: np.ndarray
    y: np.ndarray
    spread: np.ndarray | None = None
    style: Literal["points", "band", "line"] = "points"


@dataclass(frozen=True)
class Axis:
    """`low` is drawn at the left or bottom. `ticks` maps places to their text."""

    label: str
    low: float
    high: float
    ticks: dict[float, str]

    @classmethod
    def between(cls, label: str, low: float, high: float) -> Axis:
        first, last = sorted((low, high))
        rough = (last - first) / 7.5
        decade = 10.0 ** math.floor(math.log10(rough))
        step = next(decade * n for n in (1, 2, 5, 10, 20) if decade * n >= rough)
        places = [n * step for n in range(math.ceil(first / step), math.floor(last / step) + 1)]
        return cls(label, low, high, {place: f"{place:.5g}" for place in places})

    @classmethod
    def around(cls, label: str, values: np.ndarray) -> Axis:
        values = values[np.abs(values) < LARGEST]
        low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
        margin = 0.05 * (high - low) or 0.1 * abs(high)
        margin = margin if margin > 1 / LARGEST else 1.0
        return cls.between(label, low - margin, high + margin)

    @classmethod
    def of_bins(cls, label: str, centres: np.ndarray) -> Axis:
        """Equal room for each bin, however uneven the edges."""
        shown = range(0, len(centres), math.ceil(len(centres) / 7))
        return cls(label, 0, len(centres), {i + 0.5: f"{centres[i]:.4g}" for i in shown})

    def share(self, values: np.ndarray | float) -> np.ndarray:
        return (np.asarray(values) - self.low) / (self.high - self.low)


@dataclass(frozen=True)
class Frame:
    x: Axis
    y: Axis
    width: float
    height: float

    def across(self, values: np.ndarray | float) -> np.ndarray:
        return LEFT + self.width * self.x.share(values)

    def up(self, values: np.ndarray | float) -> np.ndarray:
        return TOP + self.height * (1 - self.y.share(values))

    def chart(self, title: str, marks: Sequence[str], right: float) -> str:
        floor, middle = TOP + self.height, LEFT + self.width / 2
        parts = [*marks, f'<path class="axis" d="M{LEFT} {TOP}h{self.width}V{floor}H{LEFT}z"/>']
        for place, text in self.x.ticks.items():
            x = float(self.across(place))
            parts += [f'<path class="axis" d="M{x:.1f} {floor}v4"/>', _text(text, x, floor + 17)]
        for place, text in self.y.ticks.items():
            y = float(self.up(place))
            parts.append(f'<path class="axis" d="M{LEFT} {y:.1f}h-4"/>')
            parts.append(_text(text, LEFT - 6, y + 4, "end"))
        parts += [_text(self.x.label, middle, floor + 35), _text(title, middle, 16, "title")]
        upright = _text(self.y.label, -TOP - self.height / 2, 12)
        parts.append(f'<g transform="rotate(-90)">{upright}</g>')
        width, height = LEFT + self.width + right, floor + BOTTOM
        return (
            f'<svg role="img" aria-label="{escape(title)}" width="{width:.0f}" '
            f'viewBox="0 0 {width:.0f} {height:.0f}">{"".join(parts)}</svg>'
        )


def curves(title: str, x_label: str, y_label: str, series: Sequence[Series], *, wide: bool) -> str:
    """Points with bars, lines with bands, or plain lines. NaN leaves a gap."""
    reach = [one.y + sign * _spread(one) for one in series for sign in (-1, 1)]
    x = Axis.around(x_label, np.concatenate([one.x for one in series]))
    y = Axis.around(y_label, np.concatenate([*reach, [0.0]]))
    frame = Frame(x, y, (1.55 if wide else 1) * WIDTH - LEFT - 12, HEIGHT - TOP - BOTTOM)
    marks = [f'<path class="zero" d="M{LEFT} {frame.up(0):.1f}h{frame.width}"/>']
    for n, one in enumerate(series):
        colour = COLOURS[n % len(COLOURS)]
        marks.append(f'<g stroke="{colour}" fill="{colour}">{_marks(frame, one)}</g>')
        if one.label:
            key = _text(one.label, LEFT + frame.width - 8, TOP + 16 + 15 * n, "end key")
            marks.append(f'<g fill="{colour}">{key}</g>')
    if not any(np.isfinite(one.y).any() for one in series):
        marks.append(_text("every bin is NaN", LEFT + frame.width / 2, TOP + 40))
    return frame.chart(title, marks, 12)


def _spread(series: Series) -> np.ndarray:
    if series.spread is None:
        return np.zeros(len(series.x))
    return np.where(series.spread < LARGEST, series.spread, 0)


def _marks(frame: Frame, series: Series) -> str:
    marks, known = [], np.flatnonzero(np.abs(series.y) < LARGEST)
    for run in filter(len, np.split(known, np.flatnonzero(np.diff(known) > 1) + 1)):
        value, spread = series.y[run], _spread(series)[run]
        x, y = frame.across(series.x[run]), frame.up(value)
        low, high = frame.up(value - spread), frame.up(value + spread)
        marks.append(f'<polyline points="{_points(x, y)}"/>')
        if series.style == "band":
            outline = f"{_points(x, low)} {_points(x[::-1], high[::-1])}"
            marks.append(f'<polygon points="{outline}"/>')
        elif series.spread is not None:
            bars = (f"M{a:.1f} {b:.1f}V{c:.1f}" for a, b, c in zip(x, low, high, strict=True))
            marks.append(f'<path d="{"".join(bars)}"/>')
        if len(run) == 1 or (series.style == "points" and len(known) <= MOST_MARKERS):
            pairs = zip(x, y, strict=True)
            marks += [f'<circle cx="{a:.1f}" cy="{b:.1f}" r="2.4"/>' for a, b in pairs]
    return "".join(marks)


def image(title: str, x: Axis, y: Axis, values: np.ndarray, low: float, high: float) -> str:
    """`values` on (y, x), filling the axes. A scale that starts below zero diverges."""
    ramp = DIVERGING if low < 0 else SEQUENTIAL
    aspect = min(max(values.shape[0] / values.shape[1], 0.5), 1.2)
    frame = Frame(x, y, 224, round(224 * aspect))
    scale = Frame(x, Axis.between("", low, high), frame.width, frame.height)
    bar = LEFT + frame.width + 8
    levels = np.linspace(low, high, 64)[:, None]
    marks = [
        _image(data_url(values, low, high, ramp), LEFT, frame.width, frame.height),
        _image(data_url(levels, low, high, ramp), bar, 10, frame.height),
    ]
    for place, text in scale.y.ticks.items():
        marks.append(_text(text, bar + 14, float(scale.up(place)) + 4, "start"))
    return frame.chart(title, marks, WIDTH - LEFT - frame.width)


def _image(url: str, left: float, width: float, height: float) -> str:
    box = f'x="{left}" y="{TOP}" width="{width}" height="{height}"'
    return f'<image {box} preserveAspectRatio="none" href="{url}"/>'


def _points(x: np.ndarray, y: np.ndarray) -> str:
    return " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(x.tolist(), y.tolist(), strict=True))


def _text(text: str, x: float, y: float, style: str = "") -> str:
    kind = f' class="{style}"' if style else ""
    return f'<text x="{x:.1f}" y="{y:.1f}"{kind}>{escape(text)}</text>'
