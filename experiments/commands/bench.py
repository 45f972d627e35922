"""`qenv bench`."""


def command() -> None:
    """Not built yet."""
