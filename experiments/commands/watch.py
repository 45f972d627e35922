"""`qenv watch`."""


def command() -> None:
    """Not built yet."""
