"""The Gymnasium environments of queueing networks."""

from qenv.envs.single import QueueEnv
from qenv.envs.vector import QueueVectorEnv


class NetworkEnv(QueueEnv):
    """Stations of servers share out classes of jobs, which may move on to other classes.

    ## Description
    With pre-emption a decision follows every event. Without, one comes whenever a free server could
    start a job, so a step may take no time. With `patience_rates` or `waiting_rooms`, jobs can be
    lost.

    ## Action Space
    `MultiDiscrete`, with an entry for each station. Value i serves the i-th class that the station
    can serve, and the last value idles. Stations claim jobs in the order of their numbers, and
    then each whose class had no job left takes its first class that has one.

    ## Observation Space
    Jobs of each class. Without pre-emption, then the jobs in service for each pair of a station
    and a class that it can serve.

    ## Starting State
    The network is empty, and the first step runs to the first arrival.

    ## Rewards
    Minus the cost run up until the next decision. Steps differ in length, so the cost of a policy
    is minus its total reward over its total duration.

    ## Episode End
    Never terminates. It is truncated at the first decision past the horizon.

    ## Information
    `duration` is the simulated time of the step. At the horizon, `metrics` has the episode's
    `cost`, `mean_jobs`, `mean_waits`, `mean_sojourns` and `utilisations`, and where jobs can be
    lost, `loss_shares` and `loss_rates`.

    ## Arguments
    `scenario`, by default "criss-cross-bm"; any field of `NetworkModel`; and those of `QueueEnv`.

    ## References
    Dai and Gluzman, "Queueing Network Controls via Deep Reinforcement Learning".

    ## Version History
    v0: the first.
    """

    system = "network"


class NetworkVectorEnv(QueueVectorEnv):
    """The native vector form of `NetworkEnv`."""

    system = "network"
