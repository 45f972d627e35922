"""Opening a text file as a table, with cells that are separated, aligned or in a fixed order."""

import re
from collections.abc import Iterable
from itertools import islice

from qenv.errors import InputError
from qenv.io.text import TextFile
from qenv.traces.aligned import cut_by_ruler, find_ruler
from qenv.traces.expressions import ROLES, bare_positions, possible_names
from qenv.traces.headers import MAX_HEADER_LINE, Header, find_header
from qenv.traces.options import ReadOptions
from qenv.traces.schedulers import SLURM_NAMES, SWF_FIELDS, SWF_UNKNOWN
from qenv.traces.table import TextTable

_SWF_JOB = re.compile(rf"\s*(-?[\d.]+\s+){{{len(SWF_FIELDS) - 1}}}-?[\d.]+\s*")
_WEB_REQUEST = re.compile(r'\S+ \S+ \S+ \[\d\d/\w{3}/\d{4}:[^]]*\] "')


def open_table(file: TextFile, suffix: str, options: ReadOptions) -> TextTable:
    """Return the table in a file whose name ends in `suffix`."""
    if _is_swf(file, suffix):
        return TextTable(
            _rewritten(file, _swf_jobs(file.open().read())), Header(1, 0, " ", list(SWF_FIELDS))
        )
    top = list(islice(file.open(), MAX_HEADER_LINE))
    if top and _WEB_REQUEST.match(top[0]):
        raise InputError(
            "is a web server's access log, whose fields only its owner knows; make a data frame of"
            ' it as "A web server\'s log" in the guide to job logs shows'
        )
    if ruler := find_ruler(top):
        file = _rewritten(file, cut_by_ruler(file.open(), ruler, top[ruler]))
        top = list(islice(file.open(), MAX_HEADER_LINE))
    written = {role: options.columns.get(role, role) for role in ROLES}
    names = {name for expression in written.values() for name in possible_names(expression)}
    time, size = bare_positions(written["time"]), bare_positions(written["size"])
    header = find_header(top, names | SLURM_NAMES, time + size if time and size else ())
    return TextTable(file, header, is_aligned=bool(ruler))


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(";")


def _is_swf(file: TextFile, suffix: str) -> bool:
    first = next((line for line in file.open() if line.strip() and not _is_comment(line)), "")
    if _SWF_JOB.fullmatch(first[:1000]):
        # Any table could have 18 numbers in a row, but few mark a missing one with -1.
        return suffix.lower() == ".swf" or any(map(SWF_UNKNOWN.fullmatch, first.split()))
    return suffix.lower() == ".swf" and not re.search("[a-zA-Z]", first)


def _swf_jobs(text: str) -> list[str]:
    """Return the text with its comments emptied, and nothing but spaces between the fields."""
    if "\t" in text or " \n" in text or text.endswith(" "):
        return ["" if _is_comment(line) else " ".join(line.split()) for line in text.split("\n")]
    # Comments are usually all at the top, and the rest can then stay in one piece.
    cut = text.find("\n", text.rfind(";") + 1) % (len(text) + 1)
    return [
        *("" if _is_comment(line) else line for line in text[:cut].split("\n")),
        text[cut + 1 :],
    ]


def _rewritten(file: TextFile, lines: Iterable[str]) -> TextFile:
    return TextFile("\n".join(lines).encode(errors="replace"), "utf-8", file.doubt)
