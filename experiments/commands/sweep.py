"""`qenv sweep`."""


def command() -> None:
    """Not built yet."""
