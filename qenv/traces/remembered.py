"""Reading a log as the one that its scenario was fitted to, unless it is plainly another kind."""

from collections.abc import Sequence
from dataclasses import replace

from qenv.errors import InputError
from qenv.models.base import Model
from qenv.traces.expressions import find_terms
from qenv.traces.options import ReadOptions


def remembered_options(model: Model | None, given: ReadOptions) -> ReadOptions | None:
    """Return the scenario's options, unless the times or sizes are now taken from elsewhere."""
    if model is None or model.trace_options is None:
        return None
    try:
        kept = ReadOptions.check(**dict(model.trace_options))
    except InputError as error:
        raise InputError(f"{model.title}: trace_options: {error}") from None
    for role in given.columns.keys() & {"time", "size"}:
        if given.columns[role].casefold() != kept.columns.get(role, role).casefold():
            return None
    return kept


def for_header(kept: ReadOptions, header: Sequence[str]) -> ReadOptions | None:
    """Drop what names a column that the log lacks, and everything if that is its time or size."""
    if not all(find_terms(role, kept.columns.get(role, role), header) for role in ("time", "size")):
        return None
    columns = {
        role: name
        for role, name in kept.columns.items()
        if name.casefold() == "none" or find_terms(role, name, header)
    }
    where = [each for each in kept.where or () if find_terms("class", each.column, header)]
    has_lost = all(find_terms("class", each.column, header) for each in kept.lost or ())
    wait_unit = kept.wait_unit if ("wait" in columns) == ("wait" in kept.columns) else None
    return replace(
        kept,
        columns=columns,
        where=tuple(where),
        lost=kept.lost if has_lost else None,
        wait_unit=wait_unit,
    )
