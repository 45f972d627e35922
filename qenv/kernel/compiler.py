"""Numba's compiler, without the work that our kernels do not need.

This leans on numba's internals. If it fails, the stock compiler takes over, and with
`QENV_STOCK_COMPILER=1` it is never tried. Either way the numbers are the same.
"""

import gc
import logging
import os
from functools import cache, partial
from types import SimpleNamespace
from typing import Any

import numba
from numba.core.compiler import Compiler
from numba.core.errors import TypingError

_IS_STOCK = os.environ.get("QENV_STOCK_COMPILER", "0") not in ("", "0")


class KernelCompiler(Compiler):
    """Leaves loops unvectorised: ours run over a few classes, and the set-up would cost more."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self._make_stock = partial(Compiler, *arguments, **keywords)

    def compile_extra(self, function: Any) -> Any:
        try:
            return self._compile_lean(function)
        except TypingError:  # The kernel's own fault, which no compiler mends.
            raise
        except Exception as error:
            compiled = self._make_stock().compile_extra(function)
            _announce_stock_compiler(type(error).__name__)
            return compiled

    def _compile_lean(self, function: Any) -> Any:
        state = self.state
        state.flags.no_rewrites = True
        if state.flags.no_cpython_wrapper:
            state.library = _linked_only()(state.targetctx.codegen(), function.__qualname__)
        # Numba holds its global lock here, so no other code is compiled under this setting.
        setting, numba.config.LOOP_VECTORIZE = numba.config.LOOP_VECTORIZE, False
        # The compiler's many small objects set off collections that free next to nothing.
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            numba.config.LOOP_VECTORIZE = setting
            if was_collecting:
                gc.enable()


@cache
def _linked_only() -> type:
    from numba.core.codegen import JITCodeLibrary

    class LinkedOnly(JITCodeLibrary):
        """A function that only kernels call. They optimise it, and make its machine code."""

        codegen = SimpleNamespace(set_env=lambda name, environment: None)

        def _optimize_final_module(self) -> None:
            pass

        def _finalize_final_module(self) -> None:
            self._finalized = True

        def get_pointer_to_function(self, name: str) -> int:
            self._ensure_finalized()
            return 0

    return LinkedOnly


@cache
def _announce_stock_compiler(failure: str) -> None:
    logging.getLogger("qenv").warning(
        f"qenv: its own compiler settings fail with numba {numba.__version__} ({failure}), so"
        " numba's stock compiler is used, which takes longer"
    )


COMPILER: type = Compiler if _IS_STOCK else KernelCompiler
