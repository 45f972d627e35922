"""Tables whose columns are aligned by a line of dashes, as `sacct` and SQL shells print them."""

import re
from collections.abc import Iterable, Iterator
from itertools import pairwise

_RULER = re.compile(r" *-{2,}( +-{2,})+\s*")


def find_ruler(lines: list[str]) -> int | None:
    """Return the index of the line of dashes under a header, if there is one."""
    for index in range(1, len(lines) - 1):
        header, ruler, row = lines[index - 1 : index + 2]
        is_ruler = _RULER.fullmatch(ruler) and header.strip() and row.strip()
        if is_ruler and not _overruns(header, _starts(ruler)):
            return index
    return None


def cut_by_ruler(lines: Iterable[str], ruler_index: int, ruler: str) -> Iterator[str]:
    """Yield the lines with tabs between their cells, since only its place shows an empty one."""
    starts = _starts(ruler)

    def misalignment(line: str) -> tuple[int, int]:
        return _overruns(line, starts), abs(len(line.rstrip()) - len(ruler.rstrip()))

    for index, line in enumerate(lines):
        if index == ruler_index:
            yield ""
            continue
        # C programs pad by bytes, and others by letters.
        in_bytes = line if line.isascii() else line.encode().decode("latin-1")
        if in_bytes != line and misalignment(in_bytes) <= misalignment(line):
            yield _cut(in_bytes, starts).encode("latin-1").decode(errors="replace")
        else:
            yield _cut(line, starts)


def _starts(ruler: str) -> list[int]:
    """Return where each column but the first begins."""
    return [dashes.start() for dashes in re.finditer("-+", ruler)][1:]


def _overruns(line: str, starts: list[int]) -> int:
    return sum(line[start - 1 : start] not in " \n" for start in starts)


def _cut(line: str, starts: list[int]) -> str:
    cuts, shift = [0], 0
    for start in starts:
        # A value too long for its column pushes the rest of the row to the right.
        while line[start + shift - 1 : start + shift] not in " \n":
            shift += 1
        cuts.append(start + shift)
    return "\t".join([line[begin:end].strip(" \t\n") for begin, end in pairwise([*cuts, None])])
