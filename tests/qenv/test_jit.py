"""The disk cache, tried in fresh processes on a kernel that compiles quickly."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import qenv

SCRIPT = """
import numpy as np
from qenv.kernel.policy_cache import SLOTS, remember
keys, cached = np.zeros(SLOTS, np.int64), np.zeros((SLOTS, 1))
print(remember(keys, cached, np.eye(3), 3, np.ones((3, 1))))
"""
CALLER = """
import constants
from constants import SWITCH
from qenv.kernel.jit import entry_point, inlined
callee = inlined(lambda: 10 * constants.STAY + SWITCH)
@entry_point
def caller():
    return callee()
print(caller())
"""
PRINT_KEYS = """
from qenv.kernel.cache import fingerprint
from qenv.kernel.calls import calls_for
print(*(fingerprint(calls_for(system).run_envs) for system in ("polling", "multiclass")))
"""
WITHOUT_JIT = """
import gymnasium, qenv
from qenv.baselines import evaluate
for call in (
    lambda: gymnasium.make("qenv/Polling-v0").reset(),
    lambda: gymnasium.make_vec("qenv/EagerTolerant-v0", 2).reset(),
    lambda: evaluate("polling-weighted", "gated", "simulation"),
):
    try:
        call()
    except qenv.QenvError as error:
        print(error)
"""
NO_WRITABLE_FOLDER = """
import numba.core.caching
def refuse(self):
    raise PermissionError("read-only")
numba.core.caching._CacheLocator.ensure_cache_path = refuse
"""
BROKEN_INTERNALS = """
import numba.core.codegen
del numba.core.codegen.JITCodeLibrary
"""


def run_script(cache, preamble="", **variables):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache), **variables}
    command = [sys.executable, "-c", preamble + SCRIPT]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    assert done.stdout == "3\n"
    return done.stderr


def compiles(cache, preamble=""):
    return "compiling" in run_script(cache, preamble)


def test_the_stock_compiler_takes_over_when_ours_fails_or_is_turned_off(tmp_path):
    assert run_script(tmp_path, BROKEN_INTERNALS).count("stock compiler") == 1
    messages = run_script(tmp_path, BROKEN_INTERNALS, QENV_STOCK_COMPILER="1")
    assert "compiling" in messages
    assert "stock compiler" not in messages


def test_a_damaged_cache_is_rebuilt(tmp_path):
    assert compiles(tmp_path)
    (path,) = tmp_path.rglob("*.nbc")
    whole = path.read_bytes()
    # A zeroed block inside the object code, where the pickle round it stays valid.
    start = whole.index(b"\x7fELF") + 64 if b"\x7fELF" in whole else 4096
    path.write_bytes(whole[:start] + bytes(4096) + whole[start + 4096 :])
    assert compiles(tmp_path)
    for path in tmp_path.rglob("*.nb?"):
        path.write_bytes(path.read_bytes()[:40])
    assert compiles(tmp_path)
    assert not compiles(tmp_path)


def test_an_edited_constant_of_another_file_is_compiled_in(tmp_path):
    (tmp_path / "main.py").write_text(CALLER)

    def run(constants):
        (tmp_path / "constants.py").write_text(constants)
        command = [sys.executable, "-B", tmp_path / "main.py"]
        done = subprocess.run(command, capture_output=True, text=True, check=True)
        return done.stdout.strip(), "compiling" in done.stderr

    assert run("STAY, SWITCH, UNUSED = 0, 1, 2") == ("1", True)
    assert run("STAY, SWITCH, UNUSED = 0, 1, 3") == ("1", False)
    assert run("STAY, SWITCH, UNUSED = 1, 0, 3") == ("10", True)


def test_editing_one_model_changes_the_key_of_that_system_alone(tmp_path):
    links = shutil.ignore_patterns("__pycache__", "agents", "baselines", "experiments")
    shutil.copytree(Path(qenv.__file__).parent, tmp_path / "qenv", ignore=links)

    def keys():
        command = [sys.executable, "-B", "-c", PRINT_KEYS]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
        return done.stdout.split()

    before, model = keys(), tmp_path / "qenv/polling/model.py"
    model.write_text(model.read_text().replace("STAY, SWITCH = 0, 1", "STAY, SWITCH = 1, 0"))
    assert [old == new for old, new in zip(before, keys(), strict=True)] == [False, True]


def test_a_disabled_compiler_is_named():
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    command = [sys.executable, "-c", WITHOUT_JIT]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    assert done.stdout.count("NUMBA_DISABLE_JIT is set") == 3


def test_kernels_run_where_no_cache_can_be_written(tmp_path):
    compiles(tmp_path, NO_WRITABLE_FOLDER)
    assert not list(tmp_path.rglob("*.nb?"))
