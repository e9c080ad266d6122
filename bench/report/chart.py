"""Bar and line charts as SVG that needs no script, font or style sheet."""

import math
from dataclasses import dataclass
from html import escape
from typing import Iterator

WIDTH, HEIGHT = 640, 400
LEFT, RIGHT, TOP, BOTTOM = 72, 620, 92, 346
LABELLED_BAR = 44  # the widest a bar gets, and wide enough for its value
# Okabe and Ito's colours, which colour-blind readers can tell apart, each with its own marker.
COLOURS = ("#333333", "#999999", "#e69f00", "#0072b2", "#009e73", "#cc79a7")
MARKERS = ("M-4-4h8v8h-8z", "M0-5l5 5-5 5-5-5z", "M0-5l5 9h-10z",
           "M-4.5 0a4.5 4.5 0 1 0 9 0a4.5 4.5 0 1 0-9 0z", "M0 5l5-9h-10z",
           "M-5-2h3v-3h4v3h3v4h-3v3h-4v-3h-3z")


@dataclass
class Point:
    value: float
    low: float
    high: float
    x: float = 0  # in a chart with no categories


@dataclass
class Series:
    name: str
    style: int  # an index into COLOURS and MARKERS
    points: list[Point | None]  # one for each category


@dataclass
class Chart:
    name: str  # of its file
    title: str
    subtitle: str
    x_label: str
    y_label: str
    categories: list[str]  # none: x is a number
    series: list[Series]
    bars: bool = False
    whole: bool = False  # the values are counts of a few things


def number(value: float) -> str:
    for scale, suffix in (1e9, "G"), (1e6, "M"), (1e3, "k"):
        if value >= scale * 0.9995:
            return f"{value / scale:.3g}{suffix}"
    return f"{value:.3g}" if abs(value) >= 0.01 or value == 0 else f"{value:.2g}"


def _ticks(values: list[float], whole: bool = False) -> list[float]:
    """Round numbers that span the values and 0."""
    bottom, top = min([0, *values]), max([0, *values]) or 1
    power = 10.0 ** math.floor(math.log10((top - bottom) / 6))
    step = next(power * each for each in (1, 2, 5, 10) if power * each * 6 >= top - bottom)
    step = max(step, 1) if whole else step
    return [step * index
            for index in range(math.floor(bottom / step), math.ceil(top / step - 1e-9) + 1)]


def _fraction(value: float, ticks: list[float]) -> float:
    return (value - ticks[0]) / (ticks[-1] - ticks[0])


def _text(x: float, y: float, words: str, more: str = 'text-anchor="middle"') -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" {more}>{escape(words)}</text>'


def _marker(series: Series, x: float, y: float) -> str:
    return (f'<path d="{MARKERS[series.style]}" transform="translate({x:.1f} {y:.1f})" '
            f'fill="{COLOURS[series.style]}"/>')


class _Plot:
    def __init__(self, chart: Chart):
        self.chart = chart
        points = [point for series in chart.series for point in series.points if point]
        self.ticks = _ticks([end for point in points for end in (point.low, point.high)],
                            chart.whole)
        self.x_ticks = [] if chart.categories else _ticks([point.x for point in points])
        self.band = (RIGHT - LEFT) / max(len(chart.categories), 1)
        # Lines are set a little apart too, or equal results would hide one another.
        self.pitch = min(self.band * 0.8 / len(chart.series), LABELLED_BAR if chart.bars else 5)

    def y(self, value: float) -> float:
        return BOTTOM - (BOTTOM - TOP) * _fraction(value, self.ticks)

    def x_of(self, value: float) -> float:
        return LEFT + (RIGHT - LEFT) * _fraction(value, self.x_ticks)

    def x(self, category: int, position: int) -> float:
        offset = position - (len(self.chart.series) - 1) / 2
        return LEFT + self.band * (category + 0.5) + self.pitch * offset

    def frame(self) -> Iterator[str]:
        chart = self.chart
        yield _text(16, 24, chart.title, 'font-size="15" font-weight="bold"')
        yield _text(16, 43, chart.subtitle, 'fill="#555"')
        for tick in self.ticks:
            yield (f'<path d="M{LEFT} {self.y(tick):.1f}H{RIGHT}" '
                   f'stroke="{"#ddd" if tick else "#555"}"/>')
            yield _text(LEFT - 8, self.y(tick) + 4, number(tick), 'text-anchor="end"')
        for tick in self.x_ticks:
            yield _text(self.x_of(tick), BOTTOM + 18, number(tick))
        every = math.ceil(len(chart.categories) / 16) or 1
        for index, category in list(enumerate(chart.categories))[::every]:
            yield _text(LEFT + self.band * (index + 0.5), BOTTOM + 18, category)
        yield _text((LEFT + RIGHT) / 2, BOTTOM + 40, chart.x_label)
        yield _text(-(TOP + BOTTOM) / 2, 22, chart.y_label,
                    'text-anchor="middle" transform="rotate(-90)"')

    def legend(self) -> Iterator[str]:
        x = LEFT + 5.0
        for series in self.chart.series:
            yield (f'<rect x="{x - 5}" y="61" width="10" height="10" '
                   f'fill="{COLOURS[series.style]}"/>' if self.chart.bars
                   else _marker(series, x, 66))
            yield _text(x + 10, 70, series.name, "")
            x += 36 + 8 * len(series.name)

    def draw(self, position: int, series: Series) -> Iterator[str]:
        colour = COLOURS[series.style]
        placed = [(self.x_of(point.x) if self.x_ticks else self.x(index, position), point)
                  for index, point in enumerate(series.points) if point]
        if not self.chart.bars:
            path = " ".join(f"{x:.1f},{self.y(point.value):.1f}" for x, point in placed)
            yield f'<polyline points="{path}" fill="none" stroke="{colour}" stroke-width="2"/>'
        for x, point in placed:
            y = self.y(point.value)
            yield f"<g><title>{escape(series.name)}: {number(point.value)}</title>"
            yield (f'<rect x="{x - self.pitch * 0.45:.1f}" y="{y:.1f}" fill="{colour}" '
                   f'width="{self.pitch * 0.9:.1f}" height="{BOTTOM - y:.1f}"/>'
                   if self.chart.bars else _marker(series, x, y))
            if point.low < point.high:
                yield (f'<path d="M{x:.1f} {self.y(point.low):.1f}V{self.y(point.high):.1f}" '
                       f'stroke="{"#000" if self.chart.bars else colour}"/>')
            if self.chart.bars and self.pitch >= LABELLED_BAR:
                yield _text(x, self.y(point.high) - 4, number(point.value),
                            'text-anchor="middle" font-size="10"')
            yield "</g>"


def to_svg(chart: Chart) -> str:
    plot = _Plot(chart)
    parts = [f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {HEIGHT}" '
             f'width="{WIDTH}" height="{HEIGHT}" role="img" font-family="sans-serif" '
             f'font-size="12"><title>{escape(chart.title)}</title>',
             f'<rect width="{WIDTH}" height="{HEIGHT}" fill="#fff"/>',
             *plot.frame(), *plot.legend()]
    for position, series in enumerate(chart.series):
        parts += plot.draw(position, series)
    return "\n".join([*parts, "</svg>\n"])
