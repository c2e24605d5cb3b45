"""The README's plot: the share of the hindsight optimum that is earned on each log, as SVG."""

from xml.sax.saxutils import escape

WIDTH, LEFT, RIGHT, TOP, ROW_HEIGHT = 820, 110, 745, 112, 34
LOWEST = 0.8
INK, FAINT, GRID = "#1f2328", "#59636e", "#e1e5ea"
# Shapes differ as well as colours, for readers who cannot tell those apart.
MARKS = {
    "auto": '<circle r="7" fill="#0b62d6"/>',
    "Re-solving": '<path d="M0-7 7 0 0 7-7 0Z" fill="#d9730d"/>',
    "Duals with PID": '<circle r="5" fill="none" stroke="#1a7f64" stroke-width="2"/>',
    "Mirror descent": '<path d="M0-6 6 5-6 5Z" fill="#8250df"/>',
    "MSVV": '<path d="M-5-5 5 5M5-5-5 5" stroke="#cf222e" stroke-width="2"/>',
    "greedy": '<rect x="-5" y="-5" width="10" height="10" fill="#59636e"/>',
}
TITLE = "Share of the hindsight optimum earned on days that came after the forecast"
NOTE = (
    "Times, order and types are real, and weights and capacities are derived. Visits are generated."
)


def draw_plot(rows: dict[str, dict[str, float]]) -> str:
    """`rows` has each log's ratio for each name in `MARKS`."""
    bottom = TOP + ROW_HEIGHT * (len(rows) - 0.5)
    parts = [
        f"<title>{TITLE}</title>",
        '<rect width="100%" height="100%" rx="6" fill="#fff"/>',
        text(16, 24, TITLE, 'font-size="16" font-weight="600"'),
        text(16, 46, NOTE, f'fill="{FAINT}"'),
    ]
    x = LEFT
    for label, mark in MARKS.items():
        parts += [place(mark, x, 76), text(x + 13, 76, label)]
        x += 44 + 7 * len(label)
    for percent in range(round(LOWEST * 100), 101, 5):
        x = x_of(percent / 100)
        parts.append(f'<path d="M{x} {TOP - 17}V{bottom}" stroke="{GRID}"/>')
        parts.append(text(x, bottom + 14, f"{percent}%", f'text-anchor="middle" fill="{FAINT}"'))
    for index, (log, ratios) in enumerate(rows.items()):
        parts += draw_row(log, ratios, TOP + ROW_HEIGHT * index)
    opening = (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {bottom + 34:g}" role="img" '
        f'font-family="system-ui, sans-serif" font-size="13" fill="{INK}">'
    )
    return "\n".join([opening, *parts, "</svg>\n"])


def draw_row(log: str, ratios: dict[str, float], y: float) -> list[str]:
    shown = [name for name in MARKS if ratios.get(name, 0) >= LOWEST]
    return [
        text(LEFT - 14, y, log, 'text-anchor="end"'),
        f'<path d="M{LEFT} {y}H{RIGHT}" stroke="{GRID}"/>',
        *(place(MARKS[name], x_of(ratios[name]), y) for name in shown),
        text(RIGHT + 16, y, f"{ratios['auto']:.1%}", 'font-weight="600" fill="#0b62d6"'),
    ]


def x_of(ratio: float) -> float:
    return round(LEFT + (RIGHT - LEFT) * (ratio - LOWEST) / (1 - LOWEST), 1)


def place(mark: str, x: float, y: float) -> str:
    return f'<g transform="translate({x} {y})">{mark}</g>'


def text(x: float, y: float, content: str, attributes: str = "") -> str:
    return f'<text x="{x}" y="{y}" dy=".35em" {attributes}>{escape(content)}</text>'
