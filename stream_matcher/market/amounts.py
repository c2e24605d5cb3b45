"""How values are written for people, in the terminal and in reports."""


def amount(value: float) -> str:
    """A value of any size, to the cent or to four digits."""
    return f"{value:,.2f}" if value >= 1 or value == 0 else f"{value:.4g}"


def ratio_text(ratio: float | None, digits: int = 4) -> str:
    """There is no ratio where there was nothing to earn."""
    return "-" if ratio is None else f"{ratio:.{digits}f}"
