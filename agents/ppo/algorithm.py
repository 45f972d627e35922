"""PPO for the average cost of a semi-Markov decision process (SMDP).

A step from x to x' takes time t and gives reward r. With g the average cost per unit time and V
the critic's differential value, nothing is discounted:

    differential TD error   d = r + g t + V(x') - V(x)
    advantage (GAE)         A = d + gae_lambda A'
    critic's target         V(x) + E,  where E = d + critic_lambda E'
    average cost            the g at which d / size(x)^2 sums to zero; with a hidden state, d itself

A prime marks the next step's figure. Values grow with the square of the queues and advantages with
the queues, so V(x) = unit * size(x)^2 * network(x), and advantages are divided by size(x).
The networks run once for each distinct observation of a rollout, on sums over its visits. Where
control variates apply, r is the reward less the noise that they explain.

In training, an action is drawn with probability softmax(actor) / sqrt(its mean duration), rescaled.
Otherwise a long action, offered anew at each short step, would hardly ever be put off.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box
from gymnasium.wrappers.vector import TransformObservation
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from torch import Tensor

from qenv.agents.agent import Agent
from qenv.agents.common.approximators import Output
from qenv.agents.common.estimates import Estimates
from qenv.agents.common.features import FEATURES, FeatureName
from qenv.agents.common.pilot import MAX_LEVEL
from qenv.agents.common.rollouts import Envs, queue_lengths, scatter
from qenv.agents.common.sampler import ActionSampler
from qenv.agents.common.sb3 import NO_LIBRARY_FILE, copy_network
from qenv.agents.common.vec_env import VecEnvAdapter
from qenv.agents.ppo.batch import (
    Batch,
    anchor_targets,
    barrier_factors,
    loss_shares,
    sampling_probabilities,
)
from qenv.agents.ppo.budget import Plan
from qenv.agents.ppo.buffer import NumberedBuffer, Sums
from qenv.agents.ppo.control_variates import ControlVariates
from qenv.agents.ppo.imitation import imitate_fallback
from qenv.agents.ppo.losses import critic_outputs, divide_probabilities, log_probabilities, loss
from qenv.agents.ppo.settings import Settings
from qenv.agents.ppo.step_kinds import Survey
from qenv.arrays import Array, Floats
from qenv.errors import InputError, NotApplicableError
from qenv.models.base import Model

NAME = "ppo"
_BARRIER_FLOOR = 0.1
"""The share of the barrier that stays to the end, so that a wrong choice can still be undone."""
_FEWEST_EXPLORERS = 0.1
_RARE_FALLBACK, _LEVEL_GROWTH, _SOUND_COST = 2e-4, 1.025, 1.2
# Early gradients are large, and Adam's usual long memory of them would stall the rest.
_ADAM = {"betas": (0.9, 0.99), "eps": 1e-8, "fused": True}


class StoppedError(Exception):
    """A callback asked for training to end."""


class AverageCostPPO(PPO):
    """Call `start` once, and then `iterate` for each rollout.

    The first half of the `envs` run on for ever. The rest, and later fewer, restart from scattered
    states before each rollout.
    """

    rollout_buffer: NumberedBuffer  # type: ignore[assignment]

    def __init__(
        self,
        model: Model,
        survey: Survey,
        settings: Settings,
        plan: Plan,
        generator: np.random.Generator,
        envs: Envs,
        estimates: Estimates,
    ) -> None:
        self.scenario, self.envs, self.estimates = model, envs, estimates
        self.settings, self.plan, self.generator = settings, plan, generator
        self.features: FeatureName = "ramps-phase" if model.cycle else "ramps"
        self.steady_envs = slice((plan.n_envs + 1) // 2)
        self.trouble_spots: Array | None = None
        """States that half of the restarts use, if a check found some."""
        self.average_cost = self.known_average_cost = estimates.average_cost
        """The policy's estimated average cost, and one that is known to be within reach."""
        self._value_unit = _guess_value_unit(estimates)
        self._controls = ControlVariates(model, survey, estimates.step_duration)
        self._divisors = partial(survey.kinds.look_up, np.sqrt(survey.durations))
        self._sampler = ActionSampler(model, (plan.n_steps + 1) * plan.n_envs, self._divisors)
        env = VecEnvAdapter(_show_features(envs, self.features))
        try:
            super().__init__("MlpPolicy", env, **self._library_options())
        except (AssertionError, TypeError, ValueError) as error:
            raise InputError(f"{NAME}: Stable-Baselines3 refused the options: {error}") from error
        # The critic starts from the belief that longer queues are worse. A blank one is blind to
        # what a neglected queue will cost, and the actor would learn to neglect the cheapest.
        torch.nn.init.zeros_(self.policy.value_net.weight)
        torch.nn.init.constant_(self.policy.value_net.bias, -1)
        if estimates.fallback and not estimates.overloaded:
            imitate_fallback(self.policy, self.features, model, estimates, generator)

    def _library_options(self) -> dict[str, Any]:
        settings, policy_options = self.settings, self.settings.policy_kwargs or {}
        adam = {} if "optimizer_class" in policy_options else {"optimizer_kwargs": dict(_ADAM)}
        shared = {"n_steps", "n_epochs", "gae_lambda", "clip_range", "ent_coef", "vf_coef"}
        return settings.model_dump(include=shared | {"verbose"}) | {
            "learning_rate": lambda share: settings.learning_rate * share,
            "batch_size": self.plan.n_envs * settings.n_steps,
            "gamma": 1.0,
            "normalize_advantage": False,
            "rollout_buffer_class": NumberedBuffer,
            "policy_kwargs": adam | policy_options,
            "tensorboard_log": settings.tensorboard_log and str(settings.tensorboard_log),
            "seed": int(self.generator.integers(2**31)),
            "device": "cpu",
        }

    @property
    def sees_whole_state(self) -> bool:
        """Whether the steps so far have shown no sign of a hidden state."""
        return self._controls.is_markov

    def snapshot(self, output: Output, precision: type = float) -> Agent:
        """Return a copy of the policy as it stands."""
        actor = [*self.policy.mlp_extractor.policy_net, self.policy.action_net]
        network = copy_network(self.policy, actor, self.features, output)
        network = replace(network, masked=True, precision=precision)
        return Agent(
            self.scenario, network, name=NAME, seed=0, steps=0, guard=self.estimates.fallback
        )

    def save(self, *args: Any, **options: Any) -> None:
        """Refuse a callback's request before it leaves a damaged file."""
        raise NotApplicableError(f"{NAME}: {NO_LIBRARY_FILE}")

    def start(self, callbacks: list[BaseCallback]) -> BaseCallback:
        """Reset the envs and open the logs. Return the `callbacks` as one."""
        total_timesteps = self.plan.steps  # The library's progress bar reads this local.
        _, self._callback = self._setup_learn(total_timesteps, callbacks, tb_log_name=NAME)
        self._callback.on_training_start(locals(), globals())
        return self._callback

    def iterate(self, share: float) -> None:
        """Collect one rollout, and learn from it at a `share` of the first learning rate."""
        self._current_progress_remaining = share
        if not self.collect_rollouts(self.env, self._callback, self.rollout_buffer, self.n_steps):
            raise StoppedError
        self.train()
        self.dump_logs(self._n_updates // self.n_epochs)

    def collect_rollouts(
        self, env: Any, callback: BaseCallback, rollout_buffer: Any, n_rollout_steps: int
    ) -> bool:
        """Step the native envs directly: a `VecEnv` would build a dict for every env and step."""
        rollout_buffer.reset()
        callback.on_rollout_start()
        self._sampler.follow(self.snapshot("sampled", np.float32))
        numbers = rollout_buffer.numbers[0] = self._sampler.number(self._restart_explorers())
        for _ in range(n_rollout_steps):
            actions = self._sampler.draw(numbers, self.generator)
            new_obs, rewards, _, dones, info = self.envs.step(actions)
            numbers = self._sampler.number(new_obs)
            rollout_buffer.add(actions, rewards, info["duration"], numbers)
            self.num_timesteps += self.n_envs
            callback.update_locals(locals())
            if not callback.on_step():
                return False
        callback.on_rollout_end()
        return True

    def _restart_explorers(self) -> Array:
        states = scatter(self.scenario, self.n_envs, self.estimates.levels, self.generator)
        if self.trouble_spots is not None:
            states[::2] = self.generator.choice(self.trouble_spots, len(states[::2]))
        # A restart also renews hidden clocks, which biases values unless times are exponential.
        share = max(self._current_progress_remaining**2 / 2, _FEWEST_EXPLORERS)
        exploring = np.arange(self.n_envs) >= (1 - share) * self.n_envs
        return self.envs.reset(options={"state": states, "reset_mask": exploring})[0]

    def train(self) -> None:
        """Learn from the rollout in the buffer, by the equations at the top of this module."""
        observations = self._sampler.observations
        features = torch.from_numpy(FEATURES[self.features](observations))
        sizes = self.estimates.size(observations)
        with torch.no_grad():
            values = critic_outputs(self.policy, features).numpy() * sizes**2 * self._value_unit

        buffer = self.rollout_buffer
        rewards = self._controls.denoise(buffer, observations, values, sizes, self.average_cost)
        self._update_average_cost(rewards, values, sizes)
        sums = buffer.sum_up(
            rewards, values, self.average_cost, self.gae_lambda, self.settings.critic_lambda
        )
        targets = (values + sums.value_errors / np.maximum(sums.visits, 1)) / sizes**2
        shares = loss_shares(sums.visits)
        targets = anchor_targets(targets, sizes, shares)
        self._rescale_critic(targets, shares)

        overridden = np.zeros(len(observations), bool)
        if self.estimates.fallback:
            overridden = self.estimates.fallback.applies(self.scenario, observations)
            self._update_fallback_levels(observations)

        self._descend(*self._make_batch(features, sizes, sums, targets, overridden))
        self.logger.record("rollout/cost_rate", buffer.mean_cost(self.steady_envs))

    def _update_average_cost(self, rewards: Floats, values: Floats, sizes: Floats) -> None:
        buffer = self.rollout_buffer
        if self.sees_whole_state:
            estimate = buffer.estimate_average_cost(rewards, values, sizes**-2)
        else:
            # With a hidden state, errors cancel only along whole paths. Weights or restarts would
            # bias the estimate, and with it the choice between a short action and a long one.
            unweighted = np.ones(len(values))
            estimate = buffer.estimate_average_cost(rewards, values, unweighted, self.steady_envs)
        self.average_cost = (self.average_cost + estimate) / 2 if self._n_updates else estimate
        self.logger.record("train/cost_rate", self.average_cost)

    @torch.no_grad()
    def _rescale_critic(self, targets: Floats, shares: Floats) -> None:
        """Keep the critic's outputs near one without changing its values, as PopArt does."""
        unit = 0.7 * self._value_unit + 0.3 * float(np.sqrt(shares @ targets**2))
        for parameter in self.policy.value_net.parameters():
            parameter.mul_(self._value_unit / unit)
        self._value_unit = unit

    def _update_fallback_levels(self, observations: Array) -> None:
        """Raise the level of each queue that leaves too much time to the fallback policy."""
        buffer, steady = self.rollout_buffer, self.steady_envs
        time_shares = buffer.time_shares(steady, len(observations))
        levels = np.array(self.estimates.levels)
        beyond = queue_lengths(self.scenario, observations) >= levels
        # A poor policy runs into any level, and at the end there is no time to learn more.
        is_sound = buffer.mean_cost(steady) < _SOUND_COST * self.known_average_cost
        if is_sound and 0.2 < self._current_progress_remaining < 0.9:
            raised = np.minimum(np.ceil(levels * _LEVEL_GROWTH).astype(int), MAX_LEVEL)
            levels = np.where(time_shares @ beyond > _RARE_FALLBACK, raised, levels)
            self.estimates = replace(self.estimates, levels=tuple(levels.tolist()))
        self.logger.record("rollout/fallback_share", time_shares @ beyond.any(axis=1))
        self.logger.record("train/fallback_level", levels.max())

    @torch.no_grad()
    def _make_batch(
        self, features: Tensor, sizes: Floats, sums: Sums, targets: Floats, overridden: Array
    ) -> tuple[Batch, Floats]:
        """Return the batch, and each of its rows' probability of being in a minibatch."""
        model, buffer = self.scenario, self.rollout_buffer
        jobs = self._sampler.observations[:, : len(model.count_names)]
        action_mask = torch.from_numpy(model.action_mask(jobs))
        log_divisors = _tensor(np.log(self._divisors(self._sampler.observations)))
        shares = loss_shares(sums.visits)
        # The cost of a mean step is the unit of advantages, and so of the barrier.
        average_cost = min(buffer.mean_cost(self.steady_envs) or np.inf, self.known_average_cost)
        step_cost = buffer.durations[:, self.steady_envs].mean() * average_cost
        units = step_cost * sizes / (2 + 2 * self.estimates.mean_jobs)
        advantages = sums.advantages / (np.maximum(sums.visits, 1) * units)[:, np.newaxis]
        # A rare observation with much at stake must not be left out of the minibatches.
        stakes = np.abs(advantages).sum(axis=1) * ~overridden
        priorities = shares * (1 + stakes / (shares @ stakes or 1))
        probabilities = sampling_probabilities(priorities, self.settings.batch_size)
        weights = shares / np.where(shares > 0, probabilities, 1)
        preferred = log_probabilities(self.policy, features, action_mask)
        batch = Batch(
            features,
            action_mask,
            log_divisors,
            old_log_probabilities=divide_probabilities(self.policy, preferred, log_divisors),
            advantages=_tensor(advantages),
            barriers=_tensor(barrier_factors(sums.visits)),
            actor_weights=_tensor(weights * ~overridden),
            targets=_tensor(targets / self._value_unit),
            critic_weights=_tensor(weights * sizes / (shares @ sizes)),
        )
        return batch, probabilities

    def _descend(self, batch: Batch, probabilities: Floats) -> None:
        """Take `n_epochs` gradient steps, each on a minibatch."""
        settings, optimizer = self.settings, self.policy.optimizer
        self._update_learning_rate(optimizer)
        barrier = settings.barrier * (self._current_progress_remaining**2 + _BARRIER_FLOOR)
        for _ in range(self.n_epochs):
            minibatch = batch.sample(probabilities, self.generator)
            total = loss(self.policy, minibatch, settings, barrier)
            optimizer.zero_grad()
            total.backward()
            if settings.max_grad_norm:
                torch.nn.utils.clip_grad_norm_(self.policy.parameters(), settings.max_grad_norm)
            optimizer.step()
        self._n_updates += self.n_epochs
        self.logger.record("train/loss", total.item())
        self.logger.record("train/barrier", barrier)


def _guess_value_unit(estimates: Estimates) -> float:
    """Return a first guess at a value over its squared size: a job's cost times its work."""
    work = float(estimates.job_sizes @ estimates.mean_lengths) / (estimates.mean_jobs or 1)
    return estimates.average_cost * max(estimates.step_duration, work) / (2 + estimates.mean_jobs)


def _tensor(values: Floats) -> Tensor:
    return torch.from_numpy(values).float()


def _show_features(envs: Envs, name: FeatureName) -> Envs:
    """Return the envs as the networks see them, which gives the library its spaces."""
    width = FEATURES[name](np.zeros((1, *envs.observation_space.shape[1:]))).shape[1]  # type: ignore[index]
    space = Box(-np.inf, np.inf, (width,))
    return TransformObservation(envs, FEATURES[name], single_observation_space=space)
