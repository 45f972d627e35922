"""Calling a compiled decision rule through its pointer, so that no kernel is compiled per rule."""

from collections.abc import Callable
from typing import Any

from numba import types

from qenv.arrays import Floats, Ints
from qenv.kernel.jit import callback, entry_point, inlined

_FLOATS = types.CPointer(types.float64)
_SIGNATURE = types.int64(_FLOATS, _FLOATS, _FLOATS, _FLOATS, types.int64)


def compile_rule(rule: Callable[..., int]) -> Any:
    """Compile `rule(settings, counts, ages, memory, classes)`; its `ctypes` is the pointer."""
    return callback(rule, _SIGNATURE)


@inlined
def call_rule(rule: Any, settings: Floats, observation: Floats, ages_at: int, classes: int) -> int:
    """Return the rule's action for one full observation."""
    ages, memory = observation[ages_at:], observation[ages_at + classes :]
    return rule(settings.ctypes, observation.ctypes, ages.ctypes, memory.ctypes, classes)


@entry_point
def apply_rule(
    rule: Any, settings: Floats, observations: Floats, ages_at: int, classes: int, actions: Ints
) -> None:
    """Fill `actions` with the rule's action for each full observation."""
    for index in range(len(actions)):
        actions[index] = call_rule(rule, settings, observations[index], ages_at, classes)
