"""`qenv solve`."""


def command() -> None:
    """Not built yet."""
