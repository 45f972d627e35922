"""Control variates, which take the noise of the next event out of the TD errors.

Most of a TD error says only which job happened to arrive or leave. In a Markov queue, the outcome
of a step, o = (change in each count, duration), has one distribution for each kind of step
(see `step_kinds`). So the mean outcome is known closely from all the steps of a kind so far, and
these controls have mean zero:

    (o_j - mean) * (1, queue lengths)   and   o_j * o_l - mean

They span all the noise that a quadratic value function gives. Each kind's TD errors are regressed
on them, and the fitted part is taken off them. The means are estimated, never read.

Where a hidden clock or phase shifts the outcomes, the controls would bias the errors. That shows as
correlation between the fitted parts of earlier and later steps, and they are then dropped.
"""

import math

import numpy as np
from scipy.sparse import csr_array

from qenv.agents.common.rollouts import Steps, queue_lengths
from qenv.agents.ppo import kernel
from qenv.agents.ppo import settings as tuned
from qenv.agents.ppo.step_kinds import StepKinds
from qenv.arrays import Array, Floats
from qenv.models.base import Model

_MOST_CONTROLS = 64
"""The work grows with their square. This admits up to five classes."""


def count_controls(model: Model) -> tuple[int, int]:
    """Return how many moments a step's outcome has, and how many controls they give."""
    outcomes = model.class_count + 1
    moments = outcomes + outcomes * (outcomes + 1) // 2
    return moments, moments + outcomes * len(model.queued_classes)


def can_denoise(model: Model, kinds: StepKinds) -> bool:
    """Return whether control variates seem valid for a model, and are affordable."""
    return kinds.is_markov and count_controls(model)[1] <= _MOST_CONTROLS


class ControlVariates:
    """Gathers the outcomes of a run's steps, and denoises its TD errors while it is `active`."""

    def __init__(self, model: Model, kinds: StepKinds, step_duration: float) -> None:
        self._model, self._kinds, self._step_duration = model, kinds, step_duration
        self.is_markov = kinds.is_markov
        """Whether the steps so far have shown no sign of a hidden state."""
        self.active = can_denoise(model, kinds)
        count, (moments, controls) = kinds.count * self.active, count_controls(model)
        self._visits, self._moments = np.zeros(count), np.zeros((count, moments))
        # Each holds the upper triangle of a matrix, and then the right-hand side.
        self._equations = np.zeros((count, controls, controls + 1))
        self._regressed, self._step_weights = np.zeros((2, count))
        self._siblings = kinds.siblings()
        self._agreement = self._variance = 0.0

    def denoise(self, rollout: Steps, observations: Array, errors: Floats, sizes: Floats) -> Floats:
        """Return the rollout's TD `errors`, less the noise that the controls explain."""
        if not self.active:
            return errors
        steps = kernel.Outcomes(
            rollout._replace(durations=rollout.durations / self._step_duration),
            self._kinds.first(observations).take(rollout.observations) + rollout.actions,
            np.ascontiguousarray(observations[:, : self._model.class_count], float),
            np.ascontiguousarray(queue_lengths(self._model, observations), float),
        )
        room = np.zeros(self._equations.shape[2])
        kernel.sum_moments(steps, room, self._visits, self._moments)
        means = self._pool_means()
        # Coefficients fitted to these very steps would also absorb some of their signal.
        noise = np.empty_like(errors)
        kernel.apply_controls(steps, room, means, self._solve(), noise)
        if (errors - noise).var() > errors.var():  # An outcome unlike any so far has misled them.
            noise[:] = 0
        self._equations *= tuned.FORGETTING
        taken = np.zeros(len(means), np.int64)
        kernel.sum_normal_equations(steps, room, means, errors, sizes**-2, taken, self._equations)
        self._regressed = tuned.FORGETTING * self._regressed + taken
        weights = np.bincount(
            steps.kinds.ravel(), (sizes**-2).take(rollout.observations).ravel(), len(means)
        )
        visits = np.bincount(steps.kinds.ravel(), minlength=len(means))
        np.divide(weights, visits, out=self._step_weights, where=visits > 0)
        self._test_correlation(noise / sizes.take(rollout.observations))
        return errors - noise if self.active else errors

    def _pool_means(self) -> Floats:
        """Return each kind's mean moments, pooled with the siblings that it cannot be told from.

        Apart, two kinds of one long service would differ by chance, and the policy would learn to
        steer for the one that had been cheaper.
        """
        outcomes, (ours, theirs) = np.arange(self._model.class_count + 1), self._siblings
        squares = len(outcomes) + outcomes * (outcomes + 3) // 2
        visits, sums = np.maximum(self._visits, 1e-9)[:, np.newaxis], self._moments
        joint = (sums[ours] + sums[theirs]) / (visits[ours] + visits[theirs])
        variances = np.maximum(joint[:, squares] - joint[:, outcomes] ** 2, 0)
        errors = np.sqrt(variances * (1 / visits[ours] + 1 / visits[theirs]))
        gaps = np.abs((sums / visits)[ours] - (sums / visits)[theirs])[:, outcomes]
        alike = (gaps <= tuned.POOLED_DEVIATIONS * errors + 1e-9).all(axis=1)
        pooling = csr_array((alike * 1.0, (ours, theirs)))
        return pooling @ sums / (pooling @ visits)

    def _test_correlation(self, noise: Floats) -> None:
        """Drop the controls if an env's noise so far predicts its next, as no martingale's can."""
        products = noise[1:] * noise[:-1].cumsum(axis=0) / (noise.var() or 1)
        self._agreement += float(products.sum())
        self._variance += float(np.square(products).sum())
        is_chance = abs(self._agreement) <= tuned.MOST_DEVIATIONS * math.sqrt(self._variance)
        self.active = self.is_markov = is_chance

    def _solve(self) -> Floats:
        """Return each kind's coefficients, with a higher ridge for a kind seldom seen."""
        coefficients, seen = np.zeros(self._equations.shape[:2]), self._regressed > 0
        upper, right_sides = self._equations[seen, :, :-1], self._equations[seen, :, -1:]
        matrices = upper + np.triu(upper, 1).transpose(0, 2, 1)
        diagonals = np.einsum("kii->ki", matrices)
        ridges = tuned.RIDGE + tuned.PRIOR_STEPS / self._regressed[seen, np.newaxis]
        # One imagined step of unit size keeps down the coefficient of a control yet to vary.
        diagonals += ridges * diagonals + self._step_weights[seen, np.newaxis]
        coefficients[seen] = np.linalg.solve(matrices, right_sides)[:, :, 0]
        return coefficients
