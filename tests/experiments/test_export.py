import subprocess
import sys
from pathlib import Path

import pytest

EXPORT = "export", "eager-calls", "--policy", "optimal"


def test_the_file_scores_as_promised_and_needs_only_numpy(qenv_cli):
    document = qenv_cli(*EXPORT, "--out", "rule.py", "--leaves", 2, "--json").json
    assert (document["format_version"], document["leaves"], document["file"]) == (1, 2, "rule.py")
    assert document["original"]["gap"] == 0 < document["rule"]["gap"]
    score = qenv_cli("evaluate", "eager-calls", "--policy", "rule.py:act", "--json").json
    assert score["cost"] == pytest.approx(document["rule"]["cost"])
    program = "import sys, rule; print(rule.act([50, 0]), {'qenv', 'sklearn'} & {*sys.modules})"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout == f"{document['cases'][-1]['action']} set()\n"


def test_the_output_is_checked_first_and_kept(qenv_cli):
    Path("rule.py").write_text("mine")
    for out, cause in ("rule.py", "--overwrite"), ("rule.txt", ".py"), ("rule.py/x.py", "folder"):
        refused = qenv_cli("export", "no-such-scenario", "--policy", "optimal", "--out", out)
        assert (refused.status, refused.out) == (2, "")
        assert cause in refused.err
    assert Path("rule.py").read_text() == "mine"
    printed = qenv_cli(*EXPORT, "--out", "rule.py", "--overwrite").out
    assert "If tolerant jobs are 0" in printed
    assert "The original costs 3.6376" in printed
    assert "def act(" in Path("rule.py").read_text()
