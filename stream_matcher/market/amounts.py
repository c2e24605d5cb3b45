"""How values are written for people, in the terminal and in reports."""


def amount(value: float) -> str:
    """A value of any size, to the cent or to four digits."""
    return f"{value:,.2f}" if value >= 1 or value == 0 else f"{value:.4g}"
