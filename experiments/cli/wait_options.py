"""The options that ask for service levels and percentiles."""

from typing import Annotated

from typer import Option

WithinOption = Annotated[
    float | None,
    Option("--within", metavar="T", help="Give the share of arrivals that start within this time."),
]
PercentilesOption = Annotated[
    str | None,
    Option("--percentiles", metavar="50,90,99", help="Give these percentiles of the waits."),
]
