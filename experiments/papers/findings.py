"""What a study of a paper finds: published values and claims, each beside what was computed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Literal, Self

from numpy.typing import ArrayLike

from qenv.experiments.papers.evidence import matches

Verdict = Literal["agrees", "corrected", "differs"]
"""A difference is "corrected" only where its reason is known and our own number is confirmed."""

_FORMULA_TOLERANCE = 0.005


@dataclass(frozen=True)
class Value:
    """A number from a paper beside the computed one."""

    what: str
    published: str
    """The number with its digits as printed."""
    computed: float
    within: float | None = None
    """The relative difference that counts as agreement. By default, one in the last digit does."""
    half_width: float | None = None
    """Half the 95% interval of a simulated value."""
    erratum: str | None = None
    """Why we take the text of the paper to be mistaken. It is shown only if the numbers differ."""
    derived: float | None = None
    """What an erratum holds our number to: its value by a route that shares no code with qenv."""

    @classmethod
    def of_formula(cls, what: str, printed: float, ours: float, derived: float, why: str) -> Self:
        """Return the value of a printed formula beside the quantity that it stands for."""
        return cls(what, f"{printed:#.5g}", ours, _FORMULA_TOLERANCE, None, why, derived)

    @property
    def difference(self) -> float:
        """The computed value's relative excess over the published one."""
        return float(self.computed - float(self.published)) / abs(float(self.published))

    @property
    def verdict(self) -> Verdict:
        slack = 0.001 + 2 * (self.half_width or 0) / abs(self.derived or 1)
        if self.derived is not None and not matches(self.computed, self.derived, slack):
            return "differs"
        last_digit = 10.0 ** int(Decimal(self.published).as_tuple().exponent)
        allowed = last_digit if self.within is None else self.within * abs(float(self.published))
        if abs(self.computed - float(self.published)) < allowed:
            return "agrees"
        return "corrected" if self.erratum and self.derived is not None else "differs"


@dataclass(frozen=True)
class Claim:
    """Something that a paper says in words, and whether the computed evidence bears it out."""

    statement: str
    holds: bool
    evidence: str
    erratum: str | None = None
    is_confirmed: bool = False
    """Whether the evidence for an erratum `matches` what was derived without qenv."""

    @property
    def verdict(self) -> Verdict:
        if self.erratum and not self.is_confirmed:
            return "differs"
        return "agrees" if self.holds else "corrected" if self.erratum else "differs"


@dataclass(frozen=True, eq=False)
class Series:
    """One line or set of points. Series that belong together share a `colour`, by index."""

    label: str
    x: ArrayLike
    y: ArrayLike
    style: Literal["line", "dashed", "points", "rings", "joined", "cloud"] = "line"
    colour: int | None = None


@dataclass(frozen=True)
class Chart:
    """The data of one figure."""

    caption: str
    x_label: str
    y_label: str
    series: Sequence[Series]
    logarithmic: Literal["", "x", "y", "xy"] = ""


@dataclass(frozen=True)
class Findings:
    """All that one study computed."""

    setting: str
    """The parameters and the method, in a sentence or two."""
    values: Sequence[Value] = ()
    claims: Sequence[Claim] = ()
    charts: Sequence[Chart] = ()

    @property
    def checks(self) -> list[Value | Claim]:
        return [*self.values, *self.claims]


@dataclass(frozen=True)
class Study:
    """A part of a paper that `qenv reproduce NAME` computes."""

    name: str
    title: str
    run: Callable[[], Findings]
    in_kind: bool = False
    """Whether the paper's parameters are not all known, so that ours stand in for some."""


@dataclass(frozen=True)
class Paper:
    """A paper and its studies. Its `name` selects them all."""

    name: str
    authors: str
    title: str
    studies: Sequence[Study]
