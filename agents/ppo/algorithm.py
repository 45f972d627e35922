"""PPO for the average cost of a semi-Markov decision process. `iterate` has the steps in order.

A step from x to x' takes time t and gives reward r. With g the average cost per unit time and V
the critic's differential value, nothing is discounted:

    differential TD error   d = r + g t + V(x') - V(x)
    advantage (GAE)         A = d + gae_lambda A'
    critic's target         V(x) + E,  where E = d + critic_lambda E'

A prime marks the next step's figure. Values grow with the square of the queues and advantages with
the queues, so V(x) = unit * size(x)^2 * network(x), and advantages are divided by size(x).
The networks run once for each distinct observation of a rollout, on sums over its visits.

In training, an action is drawn with probability softmax(actor) / sqrt(its mean duration), rescaled.
Otherwise a long action, offered anew at each short step, would hardly ever be put off.
"""

from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box
from gymnasium.wrappers.vector import TransformObservation
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.utils import update_learning_rate
from torch import Tensor

from qenv.agents.agent import Agent
from qenv.agents.common.approximators import Output
from qenv.agents.common.estimates import Estimates
from qenv.agents.common.features import FEATURES, FeatureName
from qenv.agents.common.pilot import MAX_LEVEL
from qenv.agents.common.rollouts import Envs, Steps, follow, queue_lengths, record, scatter
from qenv.agents.common.sampler import ActionSampler
from qenv.agents.common.sb3 import NO_LIBRARY_FILE, copy_network
from qenv.agents.common.vec_env import VecEnvAdapter
from qenv.agents.ppo import settings as tuned
from qenv.agents.ppo.advantages import look_ahead, sum_by_action, sum_by_observation, td_errors
from qenv.agents.ppo.control_variates import ControlVariates
from qenv.agents.ppo.loss import (
    Batch,
    clone_behaviour,
    critic_outputs,
    log_probabilities,
    log_softmax,
    loss,
)
from qenv.agents.ppo.plan import Plan
from qenv.agents.ppo.step_kinds import StepKinds
from qenv.arrays import Array, Floats
from qenv.errors import InputError, NotApplicableError
from qenv.models.base import Model

NAME = "ppo"


class StoppedError(Exception):
    """A callback asked for training to end."""


class AverageCostPPO(PPO):
    """Call `start` once, and then `iterate` for each rollout.

    The library supplies the networks, the callbacks and the logs. The first half of the `envs` run
    on for ever. The rest, and later fewer, restart from scattered states before each rollout.
    """

    def __init__(
        self,
        model: Model,
        kinds: StepKinds,
        settings: tuned.Settings,
        plan: Plan,
        generator: np.random.Generator,
        envs: Envs,
        estimates: Estimates,
    ) -> None:
        self.scenario, self.envs, self.estimates = model, envs, estimates
        self.settings, self.plan, self.generator = settings, plan, generator
        self.features: FeatureName = "ramps-phase" if model.cycle else "ramps"
        self.steady_envs = slice((plan.n_envs + 1) // 2)
        self.failed_states: Array | None = None
        """Where the runs of a failed check ended. Half of the restarts then use these."""
        self.average_cost = self.known_average_cost = estimates.average_cost
        """The policy's estimated average cost, and one that is known to be within reach."""
        self.controls = ControlVariates(model, kinds, estimates.step_duration)
        self._iterations, self._divisors = 0, lambda seen: np.sqrt(kinds.durations(seen))
        self._sampler = ActionSampler(model, (plan.n_steps + 1) * plan.n_envs, self._divisors)
        # A value over its squared size is about a job's cost times its work.
        work = float(estimates.job_sizes @ estimates.mean_lengths) / (estimates.mean_jobs or 1)
        work = max(estimates.step_duration, work)
        self._value_unit = estimates.average_cost * work / (2 + estimates.mean_jobs)
        self._set_up_library()
        # The critic starts from the belief that longer queues are worse. A blank one is blind to
        # what a neglected queue will cost, and the actor would learn to neglect the cheapest.
        torch.nn.init.zeros_(self.policy.value_net.weight)
        torch.nn.init.constant_(self.policy.value_net.bias, -1)

    def iterate(self, share: float) -> None:
        """Collect one rollout, and learn from it at a `share` of the first learning rate."""
        rollout, observations = self._collect(self._restart_some_envs(share))
        count, sizes = len(observations), self.estimates.size(observations)
        features, action_mask = self._show(observations)
        with torch.no_grad():
            values = critic_outputs(self.policy, features).numpy() * sizes**2 * self._value_unit

        errors = td_errors(rollout, values, self.average_cost)
        errors = self.controls.denoise(rollout, observations, errors, sizes)
        errors += self._correct_average_cost(rollout, errors, sizes) * rollout.durations

        visits = sum_by_observation(rollout, count)
        per_visit = 1 / np.maximum(visits, 1)
        returns = sum_by_observation(
            rollout, count, look_ahead(errors, self.settings.critic_lambda)
        )
        targets = (values + returns * per_visit) / (sizes**2 * self._value_unit)
        advantages = look_ahead(errors, self.settings.gae_lambda)
        advantages = sum_by_action(rollout, count, self.scenario.action_set, advantages)
        advantages *= (per_visit / (self._step_cost(rollout) * sizes))[:, np.newaxis]

        acts = ~self._consult_fallback(rollout, observations, share)
        shares, barriers = visits / visits.sum(), per_visit**tuned.BARRIER_POWER
        chances = self._minibatch_chances(shares, np.abs(advantages).sum(axis=1) * acts)
        weights = shares / np.where(shares > 0, chances, 1)
        log_divisors = _tensor(np.log(self._divisors(observations)))
        with torch.no_grad():
            preferred = log_probabilities(self.policy, features, action_mask)
        batch = Batch(
            features,
            action_mask,
            log_divisors,
            old_log_probabilities=log_softmax(self.policy, preferred - log_divisors),
            advantages=_tensor(advantages),
            barriers=_tensor(barriers / (shares @ barriers)),
            actor_weights=_tensor(weights * acts),
            targets=_tensor(targets),
            critic_weights=_tensor(weights * sizes / (shares @ sizes)),
        )
        self._descend(batch, chances, share)
        self._iterations += 1
        self.dump_logs(self._iterations)

    def _restart_some_envs(self, share: float) -> Array:
        states = scatter(self.scenario, self.n_envs, self.estimates.levels, self.generator)
        if self.failed_states is not None:
            states[::2] = self.generator.choice(self.failed_states, len(states[::2]))
        staying = (1 - max(share**2 / 2, tuned.FEWEST_RESTARTS)) * self.n_envs
        options = {"state": states, "reset_mask": np.arange(self.n_envs) >= staying}
        return self.envs.reset(options=options)[0]

    def _collect(self, start: Array) -> tuple[Steps, Array]:
        """Return a rollout whose observations are numbers, and the distinct ones that they mean.

        It steps the native envs, since a `VecEnv` would build a dict for every env and step.
        """
        sampler, callback, numbers, steps = self._sampler, self._callback, [], []

        def act(observations: Array) -> Array:
            numbers.append(sampler.number(observations))
            return sampler.draw(numbers[-1], self.generator)

        callback.on_rollout_start()
        sampler.follow(self.snapshot("sampled", np.float32))
        shown: dict[str, Any] = {"dones": np.zeros(self.n_envs, bool)}
        for step in islice(follow(self.envs, act, start), self.n_steps):
            steps.append(step)
            self.num_timesteps += self.n_envs
            shown.update(new_obs=step.reached, actions=step.actions, rewards=step.rewards)
            callback.update_locals(shown | {"info": {"duration": step.durations}})
            if not callback.on_step():
                raise StoppedError
        callback.on_rollout_end()
        path = np.array([*numbers, sampler.number(step.reached)], np.int64)
        rollout = record(steps, self.n_steps)._replace(observations=path[:-1], reached=path[1:])
        return rollout, sampler.observations

    def _correct_average_cost(self, rollout: Steps, errors: Floats, sizes: Floats) -> float:
        """Move the average cost halfway to where the errors cancel, and return the change."""
        if self.controls.is_markov:
            weights = (sizes**-2).take(rollout.observations)  # Errors at long queues are noisy.
        else:
            # With a hidden state, errors cancel only along whole paths. Weights or restarts would
            # bias the estimate, and with it the choice between a short action and a long one.
            weights = np.zeros_like(errors)
            weights[:, self.steady_envs] = 1
        change = -np.vdot(weights, errors) / (np.vdot(weights, rollout.durations) or np.inf)
        change /= 2 if self._iterations else 1
        self.average_cost += change
        self.logger.record("train/cost_rate", self.average_cost)
        return float(change)

    def _paid(self, rollout: Steps) -> float:
        """Return the steady envs' cost per unit time."""
        steady = np.s_[:, self.steady_envs]
        return float(-rollout.rewards[steady].sum() / (rollout.durations[steady].sum() or np.inf))

    def _step_cost(self, rollout: Steps) -> float:
        """Return the cost of a mean step over a mean size: the unit of advantages and barrier."""
        self.logger.record("rollout/cost_rate", paid := self._paid(rollout))
        duration = rollout.durations[:, self.steady_envs].mean() or self.estimates.step_duration
        average_cost = min(paid or np.inf, self.known_average_cost)
        return float(duration * average_cost / (2 + 2 * self.estimates.mean_jobs))

    def _consult_fallback(self, rollout: Steps, observations: Array, share: float) -> Array:
        """Return where the fallback acted, and raise each level that left it too much time."""
        if self.estimates.fallback is None:
            return np.zeros(len(observations), bool)
        levels, steady = np.array(self.estimates.levels), np.s_[:, self.steady_envs]
        beyond = queue_lengths(self.scenario, observations) >= levels
        overridden = self.estimates.fallback.applies(self.scenario, observations)
        steps = Steps._make(each[steady] for each in rollout)
        times = sum_by_observation(steps, len(observations), steps.durations)
        times /= times.sum() or 1
        # A poor policy runs into any level, and at the end there is no time to learn more.
        if self._paid(rollout) < tuned.SOUND_COST * self.known_average_cost and 0.2 < share < 0.9:
            grows = (times @ beyond > tuned.RARE_FALLBACK) & (levels < MAX_LEVEL)
            levels = np.where(grows, np.ceil(levels * tuned.LEVEL_GROWTH).astype(int), levels)
            self.estimates = replace(self.estimates, levels=tuple(levels.tolist()))
        self.logger.record("rollout/fallback_share", times @ overridden)
        self.logger.record("train/fallback_level", levels.max())
        return overridden

    def _minibatch_chances(self, shares: Floats, stakes: Floats) -> Floats:
        """Return each observation's chance of being in a minibatch, by prioritised sampling."""
        chances = shares * (1 + stakes / (shares @ stakes or 1))
        for _ in range(8):  # Each pass hands on what the last one cut off at one.
            chances = np.minimum(1, chances * self.settings.batch_size / chances.sum())
        return chances

    def _descend(self, batch: Batch, chances: Floats, share: float) -> None:
        """Take `n_epochs` gradient steps, each on a minibatch."""
        settings, optimizer = self.settings, self.policy.optimizer
        update_learning_rate(optimizer, share * settings.learning_rate)
        barrier = settings.barrier * (share**2 + tuned.BARRIER_FLOOR)
        for _ in range(self.n_epochs):
            rows = torch.from_numpy(np.flatnonzero(self.generator.random(len(chances)) < chances))
            total = loss(self.policy, Batch._make(each[rows] for each in batch), settings, barrier)
            optimizer.zero_grad()
            total.backward()
            if settings.max_grad_norm:
                torch.nn.utils.clip_grad_norm_(self.policy.parameters(), settings.max_grad_norm)
            optimizer.step()
        self.logger.record("train/learning_rate", share * settings.learning_rate)
        self.logger.record("train/loss", total.item())
        self.logger.record("train/barrier", barrier)

    def imitate(self, states: Array, actions: Array, rate: float = tuned.IMITATION_RATE) -> None:
        """Fit the actor to an action at each state."""
        chosen = _tensor(self.scenario.action_set.one_hot(actions))
        clone_behaviour(self.policy, *self._show(states), chosen, rate)

    def _show(self, observations: Array) -> tuple[Tensor, Tensor]:
        """Return the features and the action mask."""
        mask = self.scenario.action_mask(observations[:, : len(self.scenario.count_names)])
        return torch.from_numpy(FEATURES[self.features](observations)), torch.from_numpy(mask)

    def snapshot(self, output: Output, precision: type = float) -> Agent:
        """Return a copy of the policy as it stands."""
        actor = [*self.policy.mlp_extractor.policy_net, self.policy.action_net]
        network = copy_network(self.policy, actor, self.features, output)
        network, fallback = (
            replace(network, masked=True, precision=precision),
            self.estimates.fallback,
        )
        return Agent(self.scenario, network, name=NAME, seed=0, steps=0, guard=fallback)

    def _set_up_library(self) -> None:
        """Build the library's model, whose spaces are those of the features."""
        settings, features = self.settings, FEATURES[self.features]
        shape = features(np.zeros((1, len(self.scenario.observation_names())))).shape[1:]
        space = Box(-np.inf, np.inf, shape)
        env = VecEnvAdapter(
            TransformObservation(self.envs, features, single_observation_space=space)
        )
        given = settings.policy_kwargs or {}
        adam = {} if "optimizer_class" in given else {"optimizer_kwargs": dict(tuned.ADAM)}
        shared = "learning_rate n_steps n_epochs gae_lambda clip_range ent_coef vf_coef verbose"
        options: dict[str, Any] = settings.model_dump(include=set(shared.split())) | {
            "batch_size": self.plan.n_envs * settings.n_steps,
            "gamma": 1.0,
            "normalize_advantage": False,
            "rollout_buffer_class": lambda *_, **__: None,
            "policy_kwargs": adam | given,
            "tensorboard_log": settings.tensorboard_log and str(settings.tensorboard_log),
            "seed": int(self.generator.integers(2**31)),
        }
        try:
            super().__init__("MlpPolicy", env, device="cpu", **options)
        except (AssertionError, TypeError, ValueError) as error:
            raise InputError(f"{NAME}: Stable-Baselines3 refused the options: {error}") from error

    def start(self, callbacks: list[BaseCallback]) -> BaseCallback:
        """Reset the envs and open the logs. Return the `callbacks` as one."""
        total_timesteps = self.plan.steps  # The library's progress bar reads this local.
        _, self._callback = self._setup_learn(total_timesteps, callbacks, tb_log_name=NAME)
        self._callback.on_training_start(locals(), globals())
        return self._callback

    def save(self, *args: Any, **options: Any) -> None:
        """Refuse a callback's request before it leaves a damaged file."""
        raise NotApplicableError(f"{NAME}: {NO_LIBRARY_FILE}")


def anneal(start: float, rollouts: float) -> list[float]:
    """Return shares of the learning rate that fall evenly from `start` towards zero."""
    return np.linspace(start, 0, max(1, round(rollouts)), endpoint=False).tolist()


def _tensor(values: Floats) -> Tensor:
    return torch.from_numpy(values).float()
