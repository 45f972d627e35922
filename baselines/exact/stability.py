"""Whether a policy is stable, judged by where it leads and not by how often it gets there.

A trap that is entered once in 1e30 cycles is still a trap, so the flow in steady state cannot be
the test. Each reachable state in the core of a box is tried as a start instead. It is *suspect* if
the work with which the chain leaves the box, before a cycle ends, exceeds on average the work with
which it began. Under a stable policy suspects vanish, or move outwards, as the box grows.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from qenv.arrays import Array
from qenv.baselines.exact.chain import Chains
from qenv.baselines.exact.cycles import Cycles
from qenv.baselines.policy import Policy
from qenv.errors import TooLargeError

_CORE = 0.75
"""The share of the first probing box, along each count and the work, that is tried as a start."""
_PRECISION = 1e-4


class Unstable(Exception):
    """The policy lets a queue grow for ever; the message says where."""


@dataclass(frozen=True, eq=False)
class _Suspects:
    """Suspect states by observation, each with its work and its chance of leaving the box."""

    states: dict[tuple[int, ...], tuple[float, float]]

    @classmethod
    def find(cls, cycles: Cycles, in_core: Array) -> Self:
        chain = cycles.chain
        exit_work = cycles.totals(cycles.per_step(chain.exit_work), _PRECISION)
        one_job = chain.work[chain.work > 0].min()
        found = np.flatnonzero(in_core & (exit_work > chain.work + one_job))
        if len(found) == 0:
            return cls({})
        escapes = cycles.totals(cycles.per_step(chain.exits.sum(axis=2)), _PRECISION)
        keys = map(tuple, chain.observations[found].tolist())
        return cls(
            dict(zip(keys, zip(chain.work[found], escapes[found], strict=True), strict=True))
        )

    def runaway_since(self, earlier: Self) -> tuple[int, ...] | None:
        """Return the lowest suspect whose chance of escape a larger box has not lessened."""
        lowest_before = min(work for work, _ in earlier.states.values())
        if min(work for work, _ in self.states.values()) > 1.25 * lowest_before:
            return None
        lasting = [
            (work, state)
            for state, (work, escape) in self.states.items()
            if state in earlier.states and escape > 0.98 * earlier.states[state][1]
        ]
        return min(lasting)[1] if lasting else None


def probe(chains: Chains, policy: Policy) -> Cycles:
    """Return the policy's equations on a box that shows it to be stable.

    Raises `Unstable`, or `TooLargeError` if the boxes run out before the question is settled.
    """
    core, suspects, runaway = None, None, None
    for limits in chains.probe_limits:
        chain = chains.build(limits)
        cycles = Cycles(chain, chains.lotteries(chain, policy))
        core = _CORE * chains.extents(chain).max(axis=0) if core is None else core
        earlier = suspects
        suspects = _Suspects.find(cycles, np.all(chains.extents(chain) <= core, axis=1))
        if not suspects.states:
            return cycles
        runaway = suspects.runaway_since(earlier) if earlier else None
    if runaway is None:
        raise TooLargeError("the queues drain too slowly, if at all, for the largest box to tell")
    where = zip(chains.model.count_names, runaway, strict=False)
    raise Unstable(
        "a queue can grow for ever from the state with "
        + ", ".join(f"{name} {count}" for name, count in where)
    )
