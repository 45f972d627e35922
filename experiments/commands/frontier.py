"""`qenv frontier`."""


def command() -> None:
    """Not built yet."""
