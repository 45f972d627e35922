"""Dates that are written as numbers: 970303, 20240301 or a count of days."""

import re
from dataclasses import replace

import numpy as np

from qenv.io.text import fold
from qenv.traces.columns import PADDING, Column, factorize
from qenv.traces.timestamps import FIRST_YEAR

SPREADSHEET_DAYS = range(36_526, 54_790)
"""A spreadsheet counts days from 1900. These are the years 2000 to 2050."""

_PARTS = {"m": "(?:0[1-9]|1[0-2])", "d": r"(?:0[1-9]|[12]\d|3[01])"}
_YEARS = (r"(\d\d)", r"((?:19|20)\d\d)")
_FORMS = {
    order: [re.compile("".join(_PARTS.get(part, year) for part in order)) for year in _YEARS]
    for order in ("ymd", "dmy", "mdy")
}
_FORMS["ymd"][1] = re.compile(_FORMS["ymd"][1].pattern + r"(?:(?:[01]\d|2[0-3])(?:[0-5]\d)?)?")
_MOST_YEARS = 3


def is_named_as_date(name: str) -> bool:
    """Whether a column's name says that it holds dates or days."""
    words = re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower()
    return re.search(r"(?<![a-z])(date|day|weekday|datum)(?![a-z])", words) is not None


def possible_orders(cells: list[str], name: str) -> list[str]:
    """Return the orders in which nearly all of these numbers are dates."""
    is_named = is_named_as_date(name)
    digits = [_digits(cell) if is_named else cell.removesuffix(".0") for cell in cells]
    orders = []
    for order, forms in _FORMS.items():
        for form in forms:
            years = [int(match[1]) for match in map(form.fullmatch, digits) if match]
            # Any narrow range of numbers ends in two digits that could be years, but far apart.
            is_brief = bool(years) and np.ptp((np.array(years) + 50) % 100) <= _MOST_YEARS
            if len(years) > 0.9 * len(cells) and (is_named or is_brief):
                orders.append(order)
    return orders


def spell_dates(column: Column, date_order: str | None, counts_days: bool) -> Column:
    """Return the column with marks between the parts of such dates. Other cells stay the same."""
    texts, codes = factorize(column.texts)
    digits = [_digits(text) for text in texts]
    is_serial = [
        each.isdecimal() and len(each) == 6 and int(each) in SPREADSHEET_DAYS for each in digits
    ]
    if 2 * sum(is_serial) > len(texts) and not (counts_days or date_order):
        raise column.error(
            0,
            "looks like a spreadsheet's date, which counts days; if it is, pass --time-unit days,"
            " and if not, --date-order",
        )
    long = [each for each in digits if len(each) == 8]
    opens_with_year = 2 * sum(bool(_FORMS["ymd"][1].fullmatch(each)) for each in long) >= len(long)
    cuts = {6: (2, 4), 8: (4, 6) if opens_with_year and date_order != "dmy" else (2, 4)}

    def spell(text: str, date: str) -> str:
        if not re.fullmatch("[0-9]{1,12}", date):
            return text
        if counts_days:
            return str(
                np.datetime64(f"{FIRST_YEAR}-01-01") + np.timedelta64(min(int(date), 10**6), "D")
            )
        if len(date) in (10, 12):
            return f"{date[:4]}-{date[4:6]}-{date[6:8]} {date[8:10]}:{date[10:] or '00'}"
        first, second = cuts.get(len(date), (0, 0))
        return f"{date[:first]}-{date[first:second]}-{date[second:]}" if first else text

    spelt = list(map(spell, texts, digits))
    return replace(column, cells=list(map(spelt.__getitem__, codes.tolist())))


def _digits(cell: str) -> str:
    """Undo what a spreadsheet does to a date that it takes for a number."""
    cell = fold(cell.strip(PADDING))
    if re.fullmatch(r"\d{1,3}([,. ]\d{3})+", cell):
        cell = re.sub("[,. ]", "", cell)
    elif re.fullmatch(r"\d+[.,]0+|\d\.\d+e\+0\d", cell):
        cell = f"{float(cell.replace(',', '.')):.12g}"
    return f"0{cell}" if len(cell) in (5, 7) else cell
