"""`qenv evaluate`."""


def command() -> None:
    """Not built yet."""
