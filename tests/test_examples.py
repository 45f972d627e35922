"""The examples in docstrings and in the manual run. Commands get small budgets."""

import doctest
import re
import shlex
import shutil
import tomllib
from importlib import import_module
from pathlib import Path
from string import Template

import pytest

from qenv.experiments import sweep
from qenv.scenarios import sets
from tests.test_docs import PAGES, ROOT, page_name

BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
MODULES_WITH_EXAMPLES = sorted(
    {
        ".".join(["qenv", *path.resolve().relative_to(ROOT).with_suffix("").parts])
        .replace("qenv.qenv", "qenv")
        .removesuffix(".__init__")
        for folder in ("qenv", "baselines", "agents", "experiments")
        for path in (ROOT / folder).rglob("*.py")
        if ">>> " in path.read_text(encoding="utf-8")
    }
)
SMALL_BUDGETS = {
    "compare": ["--steps", "5000", "--jobs", "20000"],
    "train": ["--steps", "5000"],
    "watch": ["--steps", "3"],
    "frontier": ["--jobs", "20000"],
    "suite": ["--workers", "1"],
    "sweep": ["--workers", "1"],
}
INSTALLING = "make ", "python -m pip ", "python3 -m venv ", ".venv/bin/python -m pip "
"""These are how CI and test_packaging.py run."""


def code_blocks(page):
    return BLOCK.findall(page.read_text(encoding="utf-8"))


def run_commands(code, qenv_cli):
    variables = {}
    for line in code.splitlines():
        if assignment := re.fullmatch(r'(\w+)="(.*)"', line):
            variables[assignment[1]] = assignment[2]
        elif not line.startswith(INSTALLING):
            command, _, output = Template(line).substitute(variables).partition(" > ")
            program, *arguments = shlex.split(command)
            assert program == "qenv"
            small = SMALL_BUDGETS.get(arguments[0], [])
            if "--budget" in arguments:
                small = ["--budget", "20000", "--seeds", "1", "--scenario", "eager-calls"]
            printed = qenv_cli(*arguments, *small)
            assert printed.status == 0, printed.err
            if output:
                Path(output).write_text(printed.out, encoding="utf-8")


def run_study(code):
    study = tomllib.loads(code) | {"agents": [], "seeds": 1, "grid": {}}
    assert set(sweep(study, workers=1).to_frame()["status"]) == {"stable"}


@pytest.mark.parametrize("module", MODULES_WITH_EXAMPLES)
def test_docstring_examples(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failed, attempted = doctest.testmod(import_module(module), optionflags=FLAGS)
    assert (failed, attempted > 0) == (0, True)


@pytest.mark.parametrize("page", list(filter(code_blocks, PAGES)), ids=page_name)
def test_the_code_of_a_page_runs(page, monkeypatch, qenv_cli):
    monkeypatch.setitem(sets.SETS, "classic", ("multiclass-two", "polling-even"))
    shutil.copytree(ROOT / "examples", "examples")
    names = {"__name__": "page"}
    # Commands come last, since a page's Python may write the files that they read.
    for language, code in sorted(code_blocks(page), key=lambda block: block[0] == "sh"):
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
        elif language == "pycon":
            test = doctest.DocTestParser().get_doctest(code, names, page.name, str(page), 0)
            assert doctest.DocTestRunner(optionflags=FLAGS).run(test, clear_globs=False).failed == 0
            names = test.globs
        elif language == "toml":
            run_study(code)
        else:
            assert language == "sh"
            run_commands(code, qenv_cli)
