"""The fallback policy, which takes over where queues are longer than an agent has trained on."""

from dataclasses import dataclass

import numpy as np

from qenv.arrays import Array, Ints
from qenv.models.base import Model


@dataclass(frozen=True)
class Fallback:
    """From `level` jobs in any one queue on, the model's `fallback_policies()[rule]` acts.

    `level` is one number, or one for each of the model's `queued_classes`. What is learned then
    acts in finitely many states, so the agent is stable if the rule is. A class that loses jobs
    cannot grow for ever, so its queue never calls for the rule.
    """

    rule: int
    level: int | tuple[int, ...]

    def levels(self, model: Model) -> Ints:
        """Return the level of each queue."""
        return np.broadcast_to(self.level, len(model.queued_classes))

    def applies(self, model: Model, observations: Array) -> Array:
        """Return a mask of the observations at which the rule acts."""
        beyond, lossless = np.zeros(len(observations), bool), model.lossless_classes
        levels = self.level if isinstance(self.level, tuple) else self.levels(model)
        for queue, level in zip(model.queued_classes, levels, strict=True):
            if queue in lossless:
                beyond |= observations[:, queue] >= level
        return beyond

    def act(self, model: Model, observations: Array) -> Array:
        """Return the rule's action for each observation."""
        return model.fallback_policies()[self.rule].act(observations)

    def describe(self, model: Model) -> str:
        name, levels = model.fallback_policies()[self.rule].name, self.levels(model)
        where = f"a queue holds {levels[0]} jobs or more"
        if len(set(levels)) > 1 or model.leaving_classes:
            where = " or ".join(
                f"{model.classes[queue].name} holds at least {level} jobs"
                for queue, level in zip(model.queued_classes, levels, strict=True)
                if queue not in model.leaving_classes
            )
        return f'The rule "{name}" acts while {where}.'
