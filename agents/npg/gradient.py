"""The policy gradient of the average cost, and the natural step along it.

An action's advantage is the sum of the expected TD errors from its step on, and the gradient is the
score, grad log p, times that. The later errors remove the critic's bias. With pre-emption a station
draws at every event, and its draw is averaged out wherever that is exact:

    sum over choices of  grad p * holding time * e(x, choice)       the step's own error
    + E[score | the event that came] * later errors

Without pre-emption the critic's estimate of each advantage is a control variate: its exact gradient
is added, and it is taken out of the errors. The sum of errors stops where the system is empty,
since no earlier action matters from there on.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from qenv.agents.npg.actor import fill_features
from qenv.agents.npg.choices import Choices
from qenv.agents.npg.critic import Critic
from qenv.agents.npg.rollout import Events
from qenv.arrays import Array, Floats, Ints
from qenv.kernel.jit import entry_point, inlined

_BLOCK_ROWS, _MOST_ITERATIONS = 2048, 30


def features_of(steps: Events, choices: Choices, count: int) -> Array:
    """Return the actor's `count` features at each step."""
    features = np.empty((len(steps.durations), count), np.float32)
    fill_features(steps.observations, choices.classes, features)
    return features


def policy_gradient(
    steps: Events,
    envs: int,
    choices: Choices,
    critic: Critic,
    phases: Ints,
    shape: tuple[int, ...],
    gae_lambda: float,
) -> Floats:
    """Return the gradient, summed over the steps. Later errors decay by `gae_lambda` a step."""
    size = envs * max(1, _BLOCK_ROWS // envs)
    spans = [slice(start, start + size) for start in range(0, len(phases), size)]
    errors, effects = map(
        np.concatenate, zip(*(critic.errors(steps.pick(s)) for s in spans), strict=True)
    )
    # No action changes the phase, so the mean error at each phase is a baseline, as g is.
    times = np.bincount(phases, steps.durations)
    errors -= (np.bincount(phases, errors * steps.durations) / times.clip(min=1e-300))[phases]
    _weigh_columns(choices, steps, errors, gae_lambda, np.zeros(envs), effects)
    gradient = np.zeros(shape)
    for span in spans:
        gradient += features_of(steps.pick(span), choices, shape[0]).T @ effects[span]
    return gradient


@entry_point
def _weigh_columns(
    choices: Choices,
    steps: Events,
    errors: Floats,
    gae_lambda: float,
    later: Floats,
    effects: Array,
) -> None:
    """Turn `effects` into the derivative by each preference, going back through the steps."""
    env = 0
    for row in range(len(errors) - 1, -1, -1):
        env = (env if env else len(later)) - 1
        has_emptied = _sum(steps.mean_jobs[row]) < 1 - 1e-4
        ahead = 0.0 if has_emptied else later[env]
        error = errors[row] * steps.durations[row]
        for station in range(len(choices.servers)):
            columns = range(choices.first[station], choices.first[station + 1])
            if choices.preemptive:
                _weigh_preemptive(steps, row, columns, errors[row], ahead, effects)
            else:
                error -= _weigh_by_critic(steps, row, columns, effects)
        for column in range(0 if choices.preemptive else len(choices.job_class)):
            score = steps.chosen[row, column] - steps.probabilities[row, column]
            effects[row, column] += score * (error + gae_lambda * ahead)
        later[env] = error + gae_lambda * ahead


@inlined
def _sum(values: Array) -> float:
    total = 0.0
    for place in range(len(values)):
        total += values[place]
    return total


@inlined
def _weigh_preemptive(
    steps: Events, row: int, columns: range, error: float, ahead: float, effects: Array
) -> None:
    finished, mean = 0.0, 0.0
    for column in columns:
        error -= steps.shares[row, column] * effects[row, column]
        finished += steps.finished[row, column]
    for column in columns:
        effects[row, column] = (error + effects[row, column]) * steps.holding_times[row, column]
        mean += steps.probabilities[row, column] * effects[row, column]
    for column in columns:
        probability = steps.probabilities[row, column]
        # A completion shows what was drawn. Any other event only favours the slow classes.
        posterior = steps.finished[row, column] + (1 - finished) * steps.shares[row, column]
        own = probability * (effects[row, column] - mean)
        effects[row, column] = own + (posterior - probability) * ahead


@inlined
def _weigh_by_critic(steps: Events, row: int, columns: range, effects: Array) -> float:
    """Write the gradient of the critic's advantages, and return that of the choice made."""
    time, mean, chosen = 0.0, 0.0, 0.0
    for column in columns:
        share = steps.probabilities[row, column] * steps.holding_times[row, column]
        time, mean = time + share, mean + share * effects[row, column]
    for column in columns:
        gap, lasting = effects[row, column] - mean / time, steps.holding_times[row, column]
        effects[row, column] = steps.probabilities[row, column] * gap * lasting
        if steps.chosen[row, column]:
            busy, finished = steps.busy[row, column], steps.finished[row, column]
            # This step has shown part of how long a lone job takes.
            is_alone = 0 < busy <= 1 and finished <= 1
            chosen = gap * (
                busy * steps.durations[row] + (1 - finished) * lasting if is_alone else lasting
            )
    return chosen


def natural_step(
    gradient: Floats, sample: Events, choices: Choices, divergence: float, damping: float
) -> Floats:
    """Return the step of steepest descent that moves each station's policy by a KL `divergence`."""
    features, step = features_of(sample, choices, len(gradient)), np.zeros_like(gradient)
    for first, stop in zip(choices.first[:-1], choices.first[1:], strict=True):
        probabilities, own = sample.probabilities[:, first:stop], gradient[:, first:stop]
        has_choice = probabilities.max(axis=1) < 1
        if has_choice.any() and own.any():
            own = own / np.abs(own).max()
            direction = _solve_fisher(
                features[has_choice], probabilities[has_choice], len(features), own, damping
            )
            full = -direction * np.sqrt(2 * divergence / np.vdot(direction, own))
            step[:, first:stop] = _shorten(
                full, features, probabilities, (2 * divergence + 1e-5) * len(features)
            )
    return step


def _shorten(step: Floats, features: Array, probabilities: Array, allowed: float) -> Floats:
    """Halve a step until its true KL divergence sums to `allowed`.

    The Fisher matrix misses how fast a rare choice can grow.
    """
    change = features @ step.astype(np.float32)
    change -= np.einsum("nc,nc->n", probabilities, change)[:, np.newaxis]
    share = 1.0
    while (
        np.log((probabilities * np.exp((share * change).clip(max=60))).sum(axis=1)).sum() > allowed
    ):
        share /= 2
    return share * step


def _solve_fisher(
    features: Array, probabilities: Array, rows: int, gradient: Floats, damping: float
) -> Floats:
    """Solve (F + damping I) x = gradient by conjugate gradients, for one station."""

    def apply(flat: Floats) -> Floats:
        change = features @ flat.reshape(gradient.shape).astype(np.float32)
        change -= np.einsum("nc,nc->n", probabilities, change)[:, np.newaxis]
        return (features.T @ (probabilities * change)).ravel() / rows + damping * flat

    # Each column's own block of F preconditions it, since the features are nearly collinear.
    spreads = (probabilities * (1 - probabilities)).T / rows
    blocks = np.array(
        [features.T @ (features * spread[:, np.newaxis]) for spread in spreads], float
    )
    inverses = np.linalg.inv(blocks + damping * np.eye(len(gradient)))

    def precondition(flat: Floats) -> Floats:
        return np.einsum("cij,jc->ic", inverses, flat.reshape(gradient.shape)).ravel()

    fisher, inverse = (
        LinearOperator((gradient.size,) * 2, each, dtype=float) for each in (apply, precondition)
    )
    return cg(fisher, gradient.ravel(), rtol=1e-2, maxiter=_MOST_ITERATIONS, M=inverse)[0].reshape(
        gradient.shape
    )
