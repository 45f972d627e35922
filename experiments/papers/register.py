"""The papers, and finding their studies by name."""

from qenv.errors import InputError, describe_unknown
from qenv.experiments.papers import conservation, dynamic, polling, sharing, static
from qenv.experiments.papers.findings import Paper, Study

PAPERS = (static.PAPER, dynamic.PAPER, polling.PAPER, sharing.PAPER, conservation.PAPER)


def find_studies(name: str | None = None) -> list[tuple[Paper, Study]]:
    """Return the study of this name, the studies of the paper of this name, or all of them."""
    every = [(paper, study) for paper in PAPERS for study in paper.studies]
    if found := [pair for pair in every if name in (None, pair[0].name, pair[1].name)]:
        return found
    known = [paper.name for paper in PAPERS] + [study.name for _, study in every]
    raise InputError(describe_unknown("study", name, known))
