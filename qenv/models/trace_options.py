"""How the log behind a fitted scenario was read."""

from typing import Annotated, Any

from pydantic import BeforeValidator

from qenv.models.validation import Positive, Value


def _as_list(given: Any) -> Any:
    return [given] if isinstance(given, str) else given


class TraceOptions(Value):
    """The keywords of `read_trace`, which checks their values when it uses them."""

    columns: str | None = None
    where: Annotated[tuple[str, ...] | None, BeforeValidator(_as_list)] = None
    lost: Annotated[tuple[str, ...] | None, BeforeValidator(_as_list)] = None
    skip_bad_rows: bool | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    time_unit: str | None = None
    size_unit: str | None = None
    size_scale: Positive | None = None
    wait_unit: str | None = None
