"""Calling a compiled decision rule by its address, so that no kernel is compiled for each rule."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from qenv.arrays import Floats, Ints
from qenv.kernel.jit import callback, entry_point, inlined

_FLOATS = types.CPointer(types.float64)
_SIGNATURE = types.int64(_FLOATS, _FLOATS, _FLOATS, _FLOATS, types.int64)


def compile_rule(rule: Callable[..., int]) -> Any:
    """Compile `rule(settings, counts, ages, memory, classes)` to an object with an `address`."""
    return callback(rule, _SIGNATURE)


@intrinsic
def _call(typing_context: Any, address: Any, arguments: Any) -> Any:
    """Call a C function with a tuple of 64-bit words: its addresses and its integers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word = ir.IntType(64)
        function_type = ir.FunctionType(word, [word] * len(arguments))
        function = builder.inttoptr(values[0], function_type.as_pointer())
        words = [builder.extract_value(values[1], index) for index in range(len(arguments))]
        return builder.call(function, words)

    return types.int64(address, arguments), generate


@inlined
def call_rule(rule: int, settings: Floats, observation: Floats, ages_at: int, classes: int) -> int:
    """Return the rule's action for one full observation."""
    counts = observation.ctypes.data
    ages = observation[ages_at:].ctypes.data
    memory = observation[ages_at + classes :].ctypes.data
    return _call(rule, (settings.ctypes.data, counts, ages, memory, classes))


@entry_point
def apply_rule(
    rule: int, settings: Floats, observations: Floats, ages_at: int, classes: int, actions: Ints
) -> None:
    """Fill `actions` with the rule's action for each full observation."""
    for index in range(len(actions)):
        actions[index] = call_rule(rule, settings, observations[index], ages_at, classes)
