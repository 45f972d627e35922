"""The compiled calls of one system: the shared loops, built round its dynamics."""

from functools import cache, partial
from typing import Any

from qenv.kernel.actions import INTEGER, VECTOR
from qenv.kernel.dynamics import Dynamics, build_expect_shapes, build_observe, build_take_step
from qenv.kernel.jit import entry_point
from qenv.kernel.simulate import build_run_envs
from qenv.kernel.stepping import Kernel, build_reset_envs, build_step_envs, build_step_one
from qenv.systems import find_system


class Calls:
    """Four ways into one copy of a system's dynamics. Each is compiled on first use."""

    def __init__(self, system_name: str, module: str) -> None:
        system = find_system(system_name)
        self._names = system_name, module
        self.dynamics: Dynamics = system.load(module, "DYNAMICS")
        variant = f"{system.package}_{module}".removesuffix("_kernel")
        take_step, observe = build_take_step(self.dynamics), build_observe(self.dynamics)
        form = VECTOR if self.dynamics.server_records else INTEGER
        loop = take_step, observe, build_expect_shapes(self.dynamics), form
        self.reset_envs = entry_point(build_reset_envs(self.dynamics, observe), variant)
        self.run_envs = entry_point(build_run_envs(*loop), variant)
        step_one = entry_point(build_step_one(take_step, observe, form, self.dynamics), variant)
        step_envs = entry_point(build_step_envs(*loop, self.dynamics), variant)
        self.step_one: Kernel = partial(self._call_then_bind, "step_one", step_one)
        self.step_envs: Kernel = partial(self._call_then_bind, "step_envs", step_envs)

    def _call_then_bind(self, name: str, dispatcher: Any, *arguments: Any) -> Any:
        """Make the first call, and send later ones straight to the machine code.

        Numba would work out the arguments' types on every call, and a step's never change.
        """
        result = dispatcher(*arguments)
        setattr(self, name, dispatcher.get_overload(dispatcher.signatures[0]))
        return result

    def __reduce__(self) -> tuple[Any, ...]:
        # A copied or unpickled environment shares its process's compiled code.
        return _calls_for, self._names


@cache
def _calls_for(system_name: str, module: str) -> Calls:
    return Calls(system_name, module)


def calls_for(system_name: str, loses_jobs: bool = False) -> Calls:
    """Return this process's compiled calls for a system."""
    plain = _calls_for(system_name, "kernel")
    module = plain.dynamics.loss_kernel
    return _calls_for(system_name, module) if loses_jobs and module else plain
