"""The policy interface: a batch of observations in, a batch of actions out."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np

from qenv.arrays import Actions, Array, Floats, Observe
from qenv.baselines.formulas.wait_distribution import Waits
from qenv.baselines.scoring.result import Score
from qenv.errors import NotApplicableError
from qenv.models.base import Model


class Policy(ABC):
    """A policy that declares what it needs, and offers what theory knows about it.

    Any callable can be scored, so a policy of your own need not inherit from this class. Do so to
    ask for ages (`observe`), or to randomise (`randomises` and `probabilities`).
    """

    name: str = "policy"
    parameters: Mapping[str, Any] = MappingProxyType({})
    """The settings to show beside the name, as plain data."""
    observe: Observe = "counts"
    actions: Actions = "discrete"
    randomises: bool = False
    ignores_phase: bool = False
    """Whether it acts alike throughout a load cycle, which lets the simulator reuse its answers."""
    needs_rollout: str | None = None
    """Why only a rollout can score it, such as a memory. With None, it is probed."""
    remarks: Mapping[str, str] = MappingProxyType({})
    """What each of its scores should add to `details`."""

    @property
    def runs_users_code(self) -> bool:
        """Whether any of it comes from outside qenv, so that its answers need checking."""
        parts = (part for part in vars(self).values() if isinstance(part, Policy))
        is_ours = type(self).__module__.startswith("qenv.")
        return not is_ours or any(part.runs_users_code for part in parts)

    @abstractmethod
    def act(self, observations: Array) -> Array:
        """Return an action for each row of a two-dimensional array of observations."""

    def __call__(self, observations: Array) -> Array:
        """Return an action for each observation of a batch, or one action for one observation."""
        observations = np.asarray(observations)
        if observations.ndim == 1:
            return self.act(observations[np.newaxis])[0]
        return self.act(observations)

    def probabilities(self, observations: Array) -> Floats:
        """Return each discrete action's probability, one row to an observation, if `randomises`."""
        raise NotImplementedError(f"{self.name} does not randomise")

    def is_steady(self, starts: Array, ends: Array) -> Array | None:
        """Return a mask of the rows whose action is sure not to change as the phase goes on.

        `starts` and `ends` differ only in phase. The simulator reuses the answers for these rows.
        None means that the policy can never tell.
        """
        return None

    def begin_rollout(self) -> None:  # noqa: B027
        """Forget earlier steps. From now on, row i of every batch is the same environment."""

    def as_compiled_rule(self) -> Any:
        """Return a `RulePolicy` that the simulator may run in this policy's place, or None."""
        return None

    def equip(self, model: Model) -> Model:
        """Return the model to run on: `model`, with any actions that this policy adds to it."""
        return model

    def is_stable(self, model: Model) -> bool | None:
        """Apply the policy's own stability test at finite rates; None if there is none."""
        return None

    def theory(self, model: Model) -> Score:
        """Return the closed form, limit or approximation from the literature."""
        raise NotApplicableError(f"theory has no formula for the policy {self.name}")

    def closed_form(self, model: Model) -> Score | None:
        """Return the exact score of this stable policy if it needs no truncated chain.

        Return None to leave the work to the chain.
        """
        return None

    def wait_distributions(self, model: Model) -> Sequence[Waits] | None:
        """Return each class's distribution of waits under this stable policy; None to simulate."""
        return None

    def __repr__(self) -> str:
        settings = ", ".join(f"{key}={value!r}" for key, value in self.parameters.items())
        return f"{self.name}({settings})" if settings else self.name


class Proxy(Policy):
    """The base of a policy that stands in for another, and declares all that it does."""

    def __init__(self, policy: Policy) -> None:
        self.policy = policy
        for name in "name", "parameters", "observe", "actions", "randomises", "ignores_phase":
            setattr(self, name, getattr(policy, name))

    def is_stable(self, model: Model) -> bool | None:
        return self.policy.is_stable(model)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "policy":
            raise AttributeError(name)
        return getattr(self.policy, name)
