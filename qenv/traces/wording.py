"""Numbers in sentences."""


def figure(value: float, digits: int = 4) -> str:
    """Return a number to so many significant digits, with its thousands marked."""
    return f"{float(f'{value:.{digits}g}'):,.12g}"


def servers_text(count: int) -> str:
    """Return "1 server" or "2 servers"."""
    return f"{count:,} server{'s' * (count != 1)}"
