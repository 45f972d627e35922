"""How kernels are compiled."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NoReturn, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.core.ccallback import CFunc
from numba.extending import intrinsic

from qenv.errors import QenvError
from qenv.kernel.cache import KernelCache
from qenv.kernel.compiler import COMPILER

Function = TypeVar("Function", bound=Callable[..., Any])


# Kernels allocate nothing, so they need no reference counts, which would dominate an event.
_OPTIONS = {"_nrt": False, "error_model": "numpy"}
_njit = partial(numba.njit, pipeline_class=COMPILER, **_OPTIONS)
_ONLY_FOR_KERNELS = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def inlined(function: Function) -> Function:
    """Compile a function that only kernels call into the body of each caller."""
    return cast(Function, _njit(forceinline=True, **_ONLY_FOR_KERNELS)(function))


def out_of_line(function: Function) -> Function:
    """Compile a function that only kernels call. It should begin with `keep_out_of_line()`."""
    return cast(Function, _njit(forceinline=False, **_ONLY_FOR_KERNELS)(function))


@intrinsic
def keep_out_of_line(typing_context: Any) -> Any:
    """Stop LLVM from copying the calling function, a rare path, into every hot loop."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.function.attributes.add("noinline")
        return context.get_dummy_value()

    return numba.none(), generate


@intrinsic
def assume(typing_context: Any, condition: Any) -> Any:
    """Promise LLVM that a condition holds, so that it can unroll loops and drop tests."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.assume(values[0])
        return context.get_dummy_value()

    return numba.none(numba.boolean), generate


@intrinsic
def prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    """Ask the processor to start loading a record, which may span two cache lines."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        place = context.cast(builder, values[1], index, numba.intp)
        start = builder.bitcast(builder.gep(data, [place]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        call = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        for_reading, keep_close, is_data = map(cgutils.int32_t, (0, 3, 1))
        for end in 0, array.dtype.size - 1:
            address = builder.gep(start, [cgutils.intp_t(end)])
            builder.call(call, [address, for_reading, keep_close, is_data])
        return context.get_dummy_value()

    return numba.none(array, index), generate


def entry_point(function: Function, variant: str = "") -> Function:
    """Compile a function that Python calls, and keep it on disk for the next process.

    Closures made from one definition need a `variant` each, to keep their files and their
    machine-code symbols apart.
    """
    if numba.config.DISABLE_JIT:
        return cast(Function, _refuse_without_jit)
    function.__qualname__ = f"{function.__name__}_{variant}".rstrip("_")
    dispatcher = _njit(no_cfunc_wrapper=True)(function)
    return cast(Function, _with_cache(dispatcher, function))


def callback(function: Callable[..., Any], signature: Any) -> Any:
    """Compile a function to a C pointer, which a kernel can call without being compiled again."""
    if numba.config.DISABLE_JIT:
        _refuse_without_jit()
    compiled = CFunc(function, (signature.args, signature.return_type), {}, dict(_OPTIONS))
    _with_cache(compiled, function).compile()
    return compiled


def _with_cache(compiled: Any, function: Callable[..., Any]) -> Any:
    # With no writable folder numba raises, and each process compiles for itself.
    with suppress(RuntimeError, OSError):
        compiled._cache = KernelCache(function, _OPTIONS | {"compiler": COMPILER.__name__})
    return compiled


def _refuse_without_jit(*arguments: Any) -> NoReturn:
    raise QenvError(
        "NUMBA_DISABLE_JIT is set, but qenv's simulator runs only as compiled code; unset it"
    )
