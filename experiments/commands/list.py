"""`qenv list`."""


def command() -> None:
    """Not built yet."""
