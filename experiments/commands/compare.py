"""`qenv compare`."""


def command() -> None:
    """Not built yet."""
