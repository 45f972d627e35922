"""`qenv train`."""


def command() -> None:
    """Not built yet."""
