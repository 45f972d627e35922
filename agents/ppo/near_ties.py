"""Settling the greedy policy's near ties by paired runs, where a state is hidden.

A critic of the counts alone is then biased, and can rank two actions wrongly however long it
trains. Whole runs of two policies on the same jobs have no such bias.
"""

from collections.abc import Sequence
from copy import deepcopy
from functools import partial

import numpy as np

from qenv.agents.common.checks import PairedRuns, paired_costs
from qenv.agents.common.rollouts import scatter
from qenv.agents.common.sampler import ActionSampler
from qenv.agents.ppo import settings as tuned
from qenv.agents.ppo.algorithm import AverageCostPPO
from qenv.arrays import Array, PolicyFunction

_KEPT_STATES = 1024


def settle_near_ties(ppo: AverageCostPPO) -> None:
    """Teach the actor each change of one decision that paired runs show to be better."""
    model, generator = ppo.scenario, ppo.generator
    if model.cycle or model.action_set.is_vector:
        return  # No one observation is common enough for its action to show in the cost.
    size = 2 * ppo.estimates.n_envs
    runs = PairedRuns(model, ppo.estimates, generator, size=size, from_afar=False)
    for _ in range(tuned.MOST_CHANGES):
        agent, weights = ppo.snapshot("greedy"), deepcopy(ppo.policy.state_dict())
        act = ActionSampler(model).policy(agent, generator)
        seen, visits = runs.visits(act, tuned.RACE_STEPS)
        # The entrants are the second-best actions that are commonest and most nearly preferred.
        others = ppo.snapshot("sampled").probabilities(seen)
        others[np.arange(len(seen)), agent.act(seen)] = 0
        stakes = visits * others.max(axis=1)
        rows = np.argsort(-stakes)[: min(tuned.RACE_ENTRANTS[0], np.count_nonzero(stakes))]
        changed = [partial(change_one, act, seen[row], others[row].argmax()) for row in rows]
        if (winner := race(runs, act, changed)) is None:
            return
        rare = scatter(model, _KEPT_STATES, ppo.estimates.levels, generator)
        states = np.concatenate([seen[np.argsort(-visits)[:_KEPT_STATES]], rare], dtype=np.float32)
        states = states[~agent.uses_fallback(states)]
        ppo.imitate(states, actions := winner(states), tuned.IMITATION_RATE / 5)
        if (ppo.snapshot("greedy").act(states) != actions).any():
            ppo.policy.load_state_dict(weights)
            return


def change_one(act: PolicyFunction, where: Array, action: int, observations: Array) -> Array:
    """Act as `act` does, but take another `action` at one observation."""
    return np.where((observations == where).all(axis=1), action, act(observations))


def race(
    runs: PairedRuns, act: PolicyFunction, rivals: Sequence[PolicyFunction]
) -> PolicyFunction | None:
    """Return the best rival, by successive halving, if it clearly costs less than `act`."""
    savings = {rival: np.empty(0) for rival in rivals}
    for entrants in tuned.RACE_ENTRANTS:
        runs.draw_jobs()
        unchanged, savings = runs.run(act, tuned.RACE_STEPS), dict(list(savings.items())[:entrants])
        for rival, so_far in savings.items():
            before, after = paired_costs([unchanged, runs.run(rival, tuned.RACE_STEPS)], warm_up=0)
            savings[rival] = np.append(so_far, before - after)
        ranked = sorted(savings.items(), key=lambda entry: -entry[1].mean())
        if not (savings := {rival: saved for rival, saved in ranked if saved.mean() > 0}):
            return None
    winner, saved = next(iter(savings.items()))
    return (
        winner if saved.mean() > tuned.RACE_DEVIATIONS * saved.std() / len(saved) ** 0.5 else None
    )
