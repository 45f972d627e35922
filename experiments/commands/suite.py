"""`qenv suite`."""


def command() -> None:
    """Not built yet."""
