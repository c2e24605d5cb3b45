"""The parts of a report, as HTML and SVG with no script. Text is escaped here and only here."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from html import escape
from importlib.resources import files

import numpy as np

from stream_matcher.numerics.arrays import Floats

Ticks = Sequence[tuple[float, str]]

# Should an id ever get past the escaping, the browser still runs and loads nothing.
_POLICY = "default-src 'none'; style-src 'unsafe-inline'"
_WIDTH, _HEIGHT = 520, 300
_LEFT, _RIGHT, _TOP, _BOTTOM = 52, 492, 12, 254  # of the plot within a chart


class Html(str):
    """Markup that is safe as it stands. Any other string is text."""


@dataclass(frozen=True)
class Series:
    name: str
    style: str  # the classes in report.css that color it
    y: Floats


def tag(element: str, /, *children: str, **attributes: object) -> Html:
    """An attribute's underscores become hyphens, and a final one is dropped: `class_`."""
    pairs = "".join(
        f' {name.rstrip("_").replace("_", "-")}="{escape(str(value))}"'
        for name, value in attributes.items()
    )
    content = "".join(child if isinstance(child, Html) else escape(child) for child in children)
    return Html(f"<{element}{pairs}>{content}</{element}>")


def document(title: str, *body: Html) -> bytes:
    style = files(__package__).joinpath("report.css").read_text(encoding="utf-8")
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"{tag('title', title)}\n<style>\n{style}</style></head>\n"
        f"{tag('body', tag('main', *body))}</html>\n"
    ).encode(errors="replace")


def section(title: str, note: str, *content: Html) -> Html:
    return tag("section", tag("h2", title), tag("p", note), *content)


def tiles(figures: dict[str, str]) -> Html:
    each = (tag("div", tag("dt", name), tag("dd", text)) for name, text in figures.items())
    return tag("dl", *each)


def table(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> Html:
    """A cell is text, markup, or a `bar`."""
    head = tag("tr", *(tag("th", header) for header in headers))
    body = (
        tag("tr", *(cell if isinstance(cell, _Cell) else tag("td", cell) for cell in row))
        for row in rows
    )
    return tag("div", tag("table", tag("thead", head), tag("tbody", *body)), class_="scroll")


class _Cell(Html):
    pass


def bar(share: float, text: str) -> Html:
    """A table's cell, shaded from the left by a share of its width."""
    return _Cell(tag("td", text, class_="bar", style=f"--share:{min(share, 1):.1%}"))


def key(name: str, style: str) -> Html:
    """A name beside its line's color."""
    return tag("span", name, class_=f"key {style}")


def legend(lines: Iterable[Series]) -> Html:
    return tag("p", *(key(line.name, line.style) for line in lines), class_="legend")


def short_number(value: float) -> str:
    for size, suffix in ((1e12, "T"), (1e9, "B"), (1e6, "M"), (1e3, "k")):
        if size <= value < 1e15:
            return f"{value / size:.4g}{suffix}"
    return f"{value:.4g}"


def round_ticks(
    low: float, high: float, label: Callable[[float], str] = short_number, least_step: float = 0
) -> Ticks:
    """About five round numbers that span the range."""
    span = high - low or abs(high) or 1.0
    power = 10.0 ** math.floor(math.log10(span / 6))
    step = max(least_step, next(power * n for n in (1, 2, 5, 10) if span / (power * n) <= 6))
    first = math.floor(low / step + 1e-9)
    last = max(first + 1, math.ceil(high / step - 1e-9))
    return [(n * step, label(n * step)) for n in range(first, last + 1)]


def chart(
    title: str, x: Floats, x_title: str, x_ticks: Ticks, lines: Sequence[Series], y_ticks: Ticks
) -> Html:
    """The y axis spans its ticks, and the x axis the data. The first line is drawn on top."""
    x_range = (x[0], x[-1] if x[-1] > x[0] else x[0] + 1)

    def across(value: float) -> float:
        return round(float(np.interp(value, x_range, (_LEFT, _RIGHT))), 1)

    def up(value: float) -> float:
        return round(float(np.interp(value, (y_ticks[0][0], y_ticks[-1][0]), (_BOTTOM, _TOP))), 1)

    marks = [tag("text", x_title, x=(_LEFT + _RIGHT) / 2, y=_HEIGHT - 6, text_anchor="middle")]
    for value, text in y_ticks:
        marks.append(tag("line", x1=_LEFT, x2=_RIGHT, y1=up(value), y2=up(value)))
        marks.append(tag("text", text, x=_LEFT - 8, y=up(value) + 4, text_anchor="end"))
    for value, text in (tick for tick in x_ticks if x[0] <= tick[0] <= x[-1]):
        marks.append(tag("line", x1=across(value), x2=across(value), y1=_BOTTOM, y2=_BOTTOM + 5))
        marks.append(tag("text", text, x=across(value), y=_BOTTOM + 19, text_anchor="middle"))
    for line in reversed(lines):
        pairs = zip(x, line.y, strict=True)
        points = " ".join(f"{across(a)},{up(b)}" for a, b in pairs if not math.isnan(b))
        marks.append(tag("polyline", tag("title", line.name), points=points, class_=line.style))
    svg = tag("svg", *marks, viewBox=f"0 0 {_WIDTH} {_HEIGHT}", role="img", aria_label=title)
    return tag("figure", tag("figcaption", title), svg)
