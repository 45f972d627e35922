"""A report as one self-contained HTML page."""

from base64 import b64encode
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from qenv.experiments.provenance import current_command, versions
from qenv.experiments.report.blocks import Block
from qenv.experiments.report.formats import printable
from qenv.model import Model
from qenv.scenarios import scenario_to_toml


@dataclass(frozen=True)
class Report:
    """A title, a verdict of one sentence, sections, and what is needed to repeat the run.

    >>> from qenv.experiments.report import Section, Table
    >>> costs = Section("Costs", ["Per unit time.", Table(["policy", "cost"], [["<b>", "1.5"]])])
    >>> "&lt;b&gt;" in Report("A study", "One policy was scored.", [costs]).to_html()
    True
    """

    title: str
    verdict: str
    sections: Sequence[Block]
    """Usually `Section`s. A block before the first, such as a warning, stands under the verdict."""
    subtitle: str = ""
    scenario: Model | None = None
    """Written out in the footer."""
    facts: Mapping[str, object] = field(default_factory=dict)
    """More lines for the footer, such as {"Seed": 0}."""
    command: str | None = field(default_factory=current_command)
    """What repeats the run: by default the shell command that is running, if any."""
    versions: Mapping[str, str] = field(default_factory=versions)

    def to_html(self) -> str:
        """Return the whole page."""
        scenario_file = scenario_to_toml(self.scenario) if self.scenario else None
        page = _environment().get_template("page.html")
        return page.render(report=self, scenario_file=scenario_file)


def render_blocks(blocks: Sequence[Block]) -> str:
    """Return blocks as an HTML fragment with no styles of its own, as a notebook shows it."""
    return _environment().get_template("fragment.html").render(blocks=blocks)


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("qenv.experiments.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=_spell_out_controls,
    )
    environment.filters["base64"] = lambda content: b64encode(content).decode()
    return environment


def _spell_out_controls(value: Any) -> Any:
    return value if isinstance(value, Markup) else printable(str(value))
