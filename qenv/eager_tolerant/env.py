"""The Gymnasium environments of the eager/tolerant system."""

from qenv.envs.single import QueueEnv
from qenv.envs.vector import QueueVectorEnv


class EagerTolerantEnv(QueueEnv):
    """Eager jobs are served at once or lost, and tolerant jobs get the capacity left over.

    ## Description
    The agent picks from a menu of rules for admitting eager jobs. Admitting more of them loses
    fewer, and makes tolerant jobs wait.

    ## Action Space
    The entry of `sub_policies` that admits and serves eager jobs until the next decision.

    ## Observation Space
    Tolerant jobs, and eager jobs.

    ## Starting State
    The system is empty.

    ## Rewards
    Minus the cost run up until the next decision. Steps differ in length, so the cost of a policy
    is minus its total reward over its total duration.

    ## Episode End
    Never terminates. It is truncated at the first decision past the horizon.

    ## Information
    `duration` is the simulated time of the step. At the horizon, `metrics` has the episode's
    `cost`, `mean_tolerant_jobs`, `mean_tolerant_sojourn`, `mean_waits` and `blocking_probability`.

    ## Arguments
    `scenario`, by default "eager-calls"; any field of `EagerTolerantModel`; and those of
    `QueueEnv`.

    ## References
    Chaudhary, Kavitha and Nair, "Dynamic scheduling in a partially fluid, partially lossy queueing
    system".

    ## Version History
    v0: the first.
    """

    system = "eager-tolerant"


class EagerTolerantVectorEnv(QueueVectorEnv):
    """The native vector form of `EagerTolerantEnv`."""

    system = "eager-tolerant"
