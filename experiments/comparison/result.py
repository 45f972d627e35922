"""`Comparison`: the rows of a comparison, as data, as a table and as a folder of files."""

import copy
import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from qenv.agents.agent import Agent
from qenv.errors import InputError, QenvError
from qenv.experiments.comparison import tables, wording
from qenv.experiments.comparison.entries import Entrant
from qenv.experiments.comparison.waits import wait_tables
from qenv.experiments.pipeline.rows import Row, to_frame
from qenv.experiments.report.blocks import Note, Table
from qenv.experiments.report.documents import FORMAT_VERSION, to_json
from qenv.experiments.report.formats import printable
from qenv.experiments.results.folders import (
    FILES,
    REPORT,
    RESULTS,
    OutputFolder,
    file_stem,
    table_files,
)
from qenv.models.base import Model
from qenv.scenarios import load_scenario

if TYPE_CHECKING:
    import pandas as pd


class Comparison:
    """What `compare` returns. `rows` holds a plain mapping for each policy, the agents first.

    Args:
        results: What `to_dict` returns.
        entrants: The policies behind the rows.
        model: The scenario; by default the one in `results`.
        files: The saved policies, by the names in the rows' `policy_file`.
    """

    def __init__(
        self,
        results: Mapping[str, Any],
        entrants: Sequence[Entrant] = (),
        model: Model | None = None,
        files: Mapping[str, bytes] | None = None,
    ) -> None:
        self._results = {"format_version": FORMAT_VERSION, **results}
        self._entries, self._files = tuple(entrants), dict(files or {})
        self.model = model or load_scenario(self._results["scenario"])

    @property
    def rows(self) -> list[Row]:
        return self._results["rows"]

    @property
    def optimum(self) -> float | None:
        """The least cost, or the least objective under a limit; None if there is none to show."""
        return self._results["optimum"]

    @property
    def agents(self) -> tuple[Agent, ...]:
        """The built-in agents that were trained, in the order of the rows. None are read back."""
        trained = (entry.policy for entry in self._entries if entry.role == "agent")
        return tuple(agent for agent in trained if isinstance(agent, Agent))

    @property
    def verdict(self) -> str:
        """The outcome in one sentence."""
        return wording.verdict(self._results)

    def tables(self) -> list[Table]:
        """Return the table of costs, and those of the waits by class."""
        return [tables.main_table(self._results), *wait_tables(self.model, self._results)]

    def to_dict(self) -> dict[str, Any]:
        """Return what results.json holds."""
        return copy.deepcopy(self._results)

    def to_frame(self) -> "pd.DataFrame":
        """Return the rows as a table, with one column for each number."""
        return to_frame(self.rows)

    def to_html(self) -> str:
        """Return the report. Its maps and curves take some seconds to work out."""
        from qenv.experiments.comparison.report import build_report

        return build_report(self.model, self._results, self._entries).to_html()

    def save(
        self, folder: str | os.PathLike[str] | None = None, *, overwrite: bool = False
    ) -> Path:
        """Write the report, the results, the table and the trained policies; return their folder.

        By default it is a new one under runs/. Another run's files are replaced only on request.
        """
        names = [*FILES, *self._files]
        return self.write_to(
            OutputFolder(folder, self.model.title, overwrite=overwrite, names=names)
        )

    def write_to(self, folder: OutputFolder) -> Path:
        """Do as `save` does, in a folder that was checked earlier."""
        remarks = [self.verdict, *wording.warnings(self._results)]
        files = table_files(remarks, self.tables()) | self._files
        return folder.write(files | {REPORT: self.to_html(), RESULTS: to_json(self._results)})

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read results.json back, given the file or its folder."""
        file = Path(path) / RESULTS if Path(path).is_dir() else Path(path)
        try:
            results = json.loads(file.read_bytes())
            if (version := results["format_version"]) != FORMAT_VERSION:
                raise InputError(
                    f"format_version: this qenv reads version {FORMAT_VERSION}, got {version!r}"
                )
            comparison = cls(results)
            repr(comparison)  # Reads every field that is shown, so a damaged file fails here.
        except OSError as error:
            raise InputError(f"{file}: cannot be read: {error.strerror}") from None
        except QenvError as error:
            raise InputError(f"{file}: {error}") from None
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            raise InputError(f"{file}: is not the results.json of a comparison") from None
        return comparison

    def __repr__(self) -> str:
        table = "\n".join(each.to_text() for each in self.tables())
        remarks = [*wording.warnings(self._results), *wording.notes(self._results)]
        lines = [f"{self.model.title}: {self.verdict}", "", table, *remarks]
        return printable("\n".join(lines).rstrip())

    def _repr_html_(self) -> str:
        from qenv.experiments.report.templating import render_blocks

        warnings = [Note(text, warning=True) for text in wording.warnings(self._results)]
        shown = *self.tables(), *map(Note, wording.notes(self._results))
        return render_blocks([f"{self.model.title}: {self.verdict}", *warnings, *shown])


def policy_stem(label: str, labels: Sequence[str], seed: int | None) -> str:
    """Return the name, without its suffix, of the file for what one of the learners trained."""
    twins = [each for each in labels if file_stem(each).lower() == file_stem(label).lower()]
    number = f"-{twins.index(label) + 1}" if label in twins[1:] else ""
    return f"{file_stem(label)}{number}-seed{seed}"
