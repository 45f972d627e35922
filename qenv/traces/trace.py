"""A log of jobs, ready to replay."""

from dataclasses import dataclass

from qenv.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Trace:
    """Jobs in order of arrival, with the clock at zero when the first one comes."""

    times: Floats
    classes: Ints
    """Each job's class, as an index into the model's classes."""
    sizes: Floats
    """Each job's service time at full speed."""
    labels: tuple[str | None, ...]
    """The log's label for each of the model's classes, or None for one that it lacks."""
    source: str = "trace"
    mapping: str = ""
    """A line for the user that says which label became which class, and by what rule."""

    def __len__(self) -> int:
        return len(self.times)
