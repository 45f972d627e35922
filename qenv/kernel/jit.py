"""How kernels are compiled, and a disk cache that survives edits, damage and read-only installs."""

import hashlib
import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.ccallback import CFunc
from numba.core.compiler import Compiler
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])


class _ScalarLoops(Compiler):
    """Leaves loops unvectorised: ours run over a few classes, and the set-up would cost more."""

    def compile_extra(self, function: Any) -> Any:
        # Numba holds its global lock here, so no other code is compiled under this setting.
        setting, numba.config.LOOP_VECTORIZE = numba.config.LOOP_VECTORIZE, False
        try:
            return super().compile_extra(function)
        finally:
            numba.config.LOOP_VECTORIZE = setting


# Kernels allocate nothing, so they need no reference counts, which would dominate an event.
_OPTIONS = {"_nrt": False, "error_model": "numpy"}
_njit = partial(numba.njit, pipeline_class=_ScalarLoops, **_OPTIONS)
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


def entry_point(function: Function, variant: str = "") -> Function:
    """Compile a function that Python calls, and keep it on disk for the next process.

    Closures made from one definition need a `variant` each, to keep their files and their
    machine-code symbols apart.
    """
    function.__qualname__ = f"{function.__name__}_{variant}".rstrip("_")
    dispatcher = _njit(no_cfunc_wrapper=True)(function)
    return cast(Function, _with_cache(dispatcher, function))


def callback(function: Callable[..., Any], signature: Any) -> Any:
    """Compile a function to a C pointer, which a kernel can call without being compiled again."""
    compiled = CFunc(function, (signature.args, signature.return_type), {}, dict(_OPTIONS))
    _with_cache(compiled, function).compile()
    return compiled


def _with_cache(compiled: Any, function: Callable[..., Any]) -> Any:
    # With no writable folder numba raises, and each process compiles for itself.
    with suppress(RuntimeError, OSError):
        compiled._cache = _KernelCache(function)
    return compiled


class _KernelCache(FunctionCache):
    """Numba's cache, keyed on every kernel source, and rebuilt when it cannot be read."""

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        # Numba's own key misses edits to callees, and changes with each process for a closure.
        return str(sig), codegen.magic_tuple(), _digest_of_kernel_sources()

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            compiled = super().load_overload(sig, target_context)
        except Exception:  # Unpickling a damaged file can raise anything.
            compiled = None
            with suppress(OSError):
                self.flush()
        if compiled is None:
            _announce_compilation()
        return compiled

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):  # A cache that cannot be written only costs time.
            super().save_overload(sig, data)


@cache
def _digest_of_kernel_sources() -> str:
    package = Path(__file__).parent.parent
    sources = sorted([*package.glob("kernel/*.py"), *package.glob("*/kernel.py")])
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


@cache
def _announce_compilation() -> None:
    logging.getLogger("qenv").warning("qenv: compiling the simulator; later runs skip this wait")
