"""How a command scores its policies, as one value that a task can carry."""

import time
from dataclasses import dataclass
from typing import Self

from qenv.baselines.policies.base import Policy
from qenv.baselines.scoring.constraints import Limit
from qenv.baselines.scoring.methods import DEFAULT_JOBS, MIN_JOBS, score_policy
from qenv.baselines.scoring.online import DEFAULT_JOBS as ONLINE_JOBS
from qenv.baselines.scoring.online import OnlinePath
from qenv.baselines.scoring.result import finite_or_none
from qenv.baselines.scoring.waits import WaitQuery
from qenv.experiments.parallel.tasks import Fingerprinted, Result
from qenv.experiments.pipeline.rows import make_row
from qenv.models.base import Model
from qenv.models.validation import check_whole
from qenv.traces.trace import Trace

UNSAID_JOBS: int = type("Unsaid", (int,), {})(DEFAULT_JOBS)
"""The default of `jobs`, told apart from the same number when given, since online has another."""


@dataclass(frozen=True)
class Scoring(Fingerprinted):
    """How a policy is scored, and what a learner must know of that."""

    method: str | None = None
    seed: int = 0
    jobs: int = DEFAULT_JOBS
    limit: Limit | None = None
    trace: Trace | None = None
    training_trace: Trace | None = None
    waits: WaitQuery | None = None
    online: int | None = None
    """The jobs of the online track's path, if that is taken."""

    @classmethod
    def of(cls, method: str | None, seed: int, jobs: int, online: bool = False) -> Self:
        """Check a command's `jobs`. Online they are the path's, and scores have their default."""
        checked = check_whole("jobs", jobs, MIN_JOBS)
        if not online:
            return cls(method, seed, checked)
        return cls(method, seed, online=ONLINE_JOBS if jobs is UNSAID_JOBS else checked)

    def path(self, model: Model, seed: int) -> OnlinePath | None:
        return OnlinePath(model, seed, self.online) if self.online else None

    def result(self, model: Model, policy: Policy, discloses: bool = True) -> Result:
        """Score a policy in this process, and return its row without its gap."""
        start, names = time.process_time(), ("method", "seed", "jobs", "trace", "waits")
        if path := self.path(model, self.seed):
            path.finish(policy)
        keywords = {name: getattr(self, name) for name in names}
        score = score_policy(model, policy, **keywords, discloses=discloses)
        return {
            "row": make_row(model, policy, score, self.limit) | (path.regret() if path else {}),
            "replication_costs": finite_or_none(score.replication_costs),
            "adds_actions": policy.equip(model) != model,
            "scoring_cpu_seconds": time.process_time() - start,
        }
