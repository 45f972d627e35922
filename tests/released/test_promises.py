"""What was released keeps working: names, parameters, flags, policies and seeded episodes."""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.released import surface

RELEASED = json.loads(Path(__file__).with_name("surface.json").read_text(encoding="utf-8"))


def accepts(now, released):
    """Whether every call that fitted the `released` parameters means the same now."""
    positional = [[p for p in each if p.startswith("positional")] for each in (now, released)]
    # A parameter may gain a default.
    kept = {*now, *(p.partition("=")[0] for p in now)}
    added = [p for p in now if p.partition("=")[0] not in {r.partition("=")[0] for r in released}]
    return (
        all(new.startswith(old) for new, old in zip(*positional, strict=False))
        and all(p in kept for p in released)
        and all("=" in p or p.startswith("var_") for p in added)
    )


def test_the_check_on_parameters_finds_breaks():
    first, second = "positional_or_keyword a", "positional_or_keyword b=1"
    assert accepts([first, second, "keyword_only c=None"], [first, second])
    assert not accepts([first], [first, second])
    assert not accepts([second, first], [first, second])
    assert not accepts([first, "positional_or_keyword b=2"], [first, second])
    assert not accepts([first, "keyword_only c"], [first])


def test_names_and_parameters_are_kept():
    now = surface.names()
    assert [name for name in RELEASED["names"] if name not in now] == []
    called = {name: released for name, released in RELEASED["names"].items() if released}
    assert [name for name, old in called.items() if not accepts(now[name] or (), old)] == []


@pytest.mark.parametrize("part", ["flags", "policies"])
def test_flags_and_policies_are_kept(part):
    now = getattr(surface, part)()
    for owner, released in RELEASED[part].items():
        assert set(released) <= set(now[owner])


@pytest.mark.parametrize("env_id", RELEASED["episodes"])
def test_a_seed_gives_the_released_episode(env_id):
    now = surface.episode(env_id)
    for part, released in RELEASED["episodes"][env_id].items():
        np.testing.assert_allclose(now[part], released, rtol=1e-9)
