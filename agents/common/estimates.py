"""What every agent knows of a system's figures. All of it comes from the steps of a pilot run."""

from dataclasses import dataclass

import numpy as np

from qenv.arrays import Array, Floats
from qenv.models.fallback import Fallback


@dataclass(frozen=True, eq=False)
class Estimates:
    """What the system is like under the best fallback policy, or under action 0 if it has none."""

    rule: int | None
    """The entry of `fallback_policies()` that emptied long queues best."""
    overloaded: bool
    """Whether queues kept growing all the same. The other figures then mean little."""
    average_cost: float
    step_duration: float
    mean_lengths: Floats
    """Of each queue; longer where losing jobs costs much more than holding them."""
    levels: tuple[int, ...]
    """A length of each queue that is seldom reached."""
    arrivals_per_step: float
    """A measure of the work of simulating one step."""
    n_envs: int
    """How many envs are cheap to step together."""
    holding_costs: Floats
    """Of a job in each queue, per unit time."""
    job_sizes: Floats
    """The mean size of each queue's jobs. Where stations have no common work, all are alike."""
    equivalents: Floats
    """The queued jobs that one job of each class amounts to, with a column for each queue."""
    cost_drifts: Floats | None
    """How fast each action raises the cost per unit time, if that is known."""

    @property
    def mean_jobs(self) -> float:
        return float(self.mean_lengths.sum())

    @property
    def fallback(self) -> Fallback | None:
        return None if self.rule is None else Fallback(self.rule, self.levels)

    def size(self, counts: Array) -> Floats:
        """Return how large a state is, for each row of counts. Values grow as its square.

        It is the geometric mean of the state's work and its holding cost, each counted in typical
        jobs. Where all jobs are alike, it is 2 + `mean_jobs` + the jobs in the state.
        """
        lengths = counts[:, : len(self.equivalents)] @ self.equivalents
        weights = np.column_stack([self.job_sizes, self.holding_costs])
        weights /= np.average(weights, axis=0, weights=self.mean_lengths + 1e-9)
        work, cost = (2 + self.mean_jobs + lengths @ weights).T
        return np.sqrt(work * cost)
