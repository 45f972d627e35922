"""The compiled calls of one system: the shared loops, built round its dynamics."""

from functools import cache
from typing import Any

from qenv.kernel.dynamics import Dynamics, build_observe, build_take_step
from qenv.kernel.jit import entry_point
from qenv.kernel.running import build_run_rows
from qenv.kernel.stepping import build_reset_rows, build_step_one, build_step_rows
from qenv.systems import find_system


class Calls:
    """Four ways into one copy of a system's dynamics. Each is compiled on first use."""

    def __init__(self, system_name: str) -> None:
        system = find_system(system_name)
        self._system_name = system_name
        self.dynamics: Dynamics = system.load("kernel", "DYNAMICS")
        take_step, observe = build_take_step(self.dynamics), build_observe(self.dynamics)
        self.reset_rows = entry_point(build_reset_rows(self.dynamics, observe), system.package)
        self.step_one = entry_point(build_step_one(take_step, observe), system.package)
        self.step_rows = entry_point(build_step_rows(take_step, observe), system.package)
        self.run_rows = entry_point(build_run_rows(take_step, observe), system.package)

    def __reduce__(self) -> tuple[Any, ...]:
        # A copied or unpickled environment shares its process's compiled code.
        return calls_for, (self._system_name,)


@cache
def calls_for(system_name: str) -> Calls:
    """Return this process's compiled calls for a system."""
    return Calls(system_name)
