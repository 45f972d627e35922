"""How numbers and users' text are written, alike in the terminal and in reports."""

import math
import re
from collections.abc import Mapping
from typing import Any

MISSING = "-"
_CONTROLS = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def format_number(value: float | None, digits: int = 5) -> str:
    """Write a number to so many significant digits, keeping the zeros that count.

    >>> [format_number(value) for value in (9.11362, 0.5, 1234567.8, 2.5e-9, None)]
    ['9.1136', '0.50000', '1,234,568', '2.5000e-09', '-']
    """
    if value is None or math.isnan(value):
        return MISSING
    if value == 0 or math.isinf(value):
        return f"{value:g}"
    if 10 ** (digits - 1) <= abs(value) < 1e12:
        return f"{value:,.0f}"
    return f"{value:#.{digits}g}".replace(".e", "e").rstrip(".")


def format_estimate(value: float | None, half_width: float | None, digits: int = 5) -> str:
    """Write a number, and its 95% half-width if it was simulated.

    >>> format_estimate(9.11362, 0.0314), format_estimate(9.11362, None)
    ('9.1136 ± 0.031', '9.1136')
    """
    spread = f" ± {format_number(half_width, 2)}" if half_width and value is not None else ""
    return format_number(value, digits) + spread


def format_gap(gap: float | None) -> str:
    """Write a relative gap as a signed percentage.

    >>> [format_gap(gap) for gap in (0.2163, 0.00042, -1e-9, None)]
    ['+21.6%', '+0.04%', '+0.00%', '-']
    """
    if gap is None or not math.isfinite(gap):
        return MISSING
    return f"{gap:+z,.{2 if abs(gap) < 0.01 else 1}%}"


def format_share(share: float | None) -> str:
    """Write a share of one as a percentage that never rounds to all or to nothing.

    >>> [format_share(share) for share in (0.25, 0.0012, 1e-7, 0, 0.99999, 1)]
    ['25.0%', '0.12%', '<0.01%', '0%', '>99.9%', '100%']
    """
    if share is None or math.isnan(share):
        return MISSING
    if abs(share - round(share)) < 1e-12:
        return f"{share:z.0%}"
    if 0 < share < 1e-4:
        return "<0.01%"
    return ">99.9%" if 0.999 < share < 1 else f"{share:.{2 if share < 0.01 else 1}%}"


def format_setting(value: Any) -> str:
    """Write a policy's parameter in short form.

    >>> format_setting(["exhaustive", 4.0])
    '[exhaustive, 4]'
    """
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(format_setting, value))}]"
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def format_settings(settings: Mapping[str, Any]) -> str:
    """Write all of a policy's parameters."""
    return ", ".join(f"{name}={format_setting(value)}" for name, value in settings.items())


def one_line(text: str) -> str:
    """Return users' text as one printable line."""
    return " ".join(printable(text).split())


def printable(text: str) -> str:
    r"""Spell out the control characters that would act on a terminal or reorder a page.

    >>> print(printable("red\x1b[31m"))
    red\x1b[31m
    """
    return _CONTROLS.sub(lambda found: ascii(found[0])[1:-1], text)
