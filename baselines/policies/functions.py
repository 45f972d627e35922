"""A user's function or trained model behind the `Policy` interface."""

import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from qenv.arrays import Actions, Array, Floats, Observe, PolicyFunction
from qenv.baselines.policies.base import Policy
from qenv.baselines.policies.decisions import PROBES, probe_observations, to_array
from qenv.baselines.policies.snapshot import Snapshot, borrowed, is_trained_model
from qenv.errors import InputError, NotApplicableError, QenvError
from qenv.models.base import Model
from qenv.models.fallback import Fallback

Features = Callable[[Array], Array]


class Caller:
    """Calls a function, or a model's `predict`, and hands a recurrent one its state back."""

    def __init__(self, agent: Any, features: Features | None) -> None:
        self.agent, self._features = agent, features
        self.name: str = getattr(agent, "__name__", type(agent).__name__)
        self._predicts = is_trained_model(agent) or not callable(agent)
        self._parameters = _later_parameters(agent.predict if self._predicts else agent)
        self.takes_state = "state" in self._parameters
        self.state: Any = None
        self._unused: Snapshot | None = None

    def __call__(self, seen: Any, masks: Callable[[], Array] | None = None) -> Any:
        known, keywords = self._parameters, dict[str, Any]()
        if self._predicts and known.keys() & {"deterministic", "kwargs"}:
            keywords["deterministic"] = True
        if masks and "action_masks" in known:
            keywords["action_masks"] = masks()
        if "state" in known and (self.state is not None or known["state"]):
            keywords["state"] = self.state
        if "episode_start" in known:
            keywords["episode_start"] = np.full(_shape(seen)[0], self.state is None)
        answer = self.run(self.agent.predict if self._predicts else self.agent, seen, **keywords)
        if type(answer) is tuple and len(answer) == 2 and (answer[1] is None or "state" in known):
            answer, self.state = answer
        elif type(answer) is tuple and len(answer) == 2 != _shape(seen)[0]:
            raise InputError(
                f"{self.name} returned a pair; return only the actions, or take the second part"
                " back at each call as an argument named state"
            )
        return to_array(answer)

    def run(self, function: Any, seen: Any, **keywords: Any) -> Any:
        """Call one of the agent's functions on the features of `seen`, and name any error."""
        try:
            return function(self._features(seen) if self._features else seen, **keywords)
        except QenvError:
            raise
        except Exception as error:
            raise InputError(
                f"{self.name} raised {type(error).__name__}: {error} (it is called with a batch of"
                f" observations, one to a row: here of shape {_shape(seen)})"
            ) from error

    def restart(self) -> None:
        """Go back to how the agent was before its first rollout."""
        self.state = None
        if self._unused:
            self.agent, self._features = self._unused.copy()
        else:
            self._unused = Snapshot((self.agent, self._features))


def _later_parameters(function: Any) -> dict[str, bool]:
    """Return whether each parameter after the first is required."""
    try:
        parameters = list(inspect.signature(function).parameters.values())[1:]
    except (TypeError, ValueError):
        return {}
    return {each.name: each.default is each.empty for each in parameters}


def _shape(seen: Any) -> tuple[int, ...]:
    if isinstance(seen, dict | tuple):
        return _shape(next(iter(seen.values() if isinstance(seen, dict) else seen)))
    return np.shape(seen)


class _UsersPolicy(Policy):
    """What the two adapters share."""

    runs_users_code = True
    guard: Fallback | None = None
    """The fallback policy of the agent or of one of its wrappers."""

    def __init__(self, agent: Caller, observe: Observe) -> None:
        self.agent, self.name, self.observe = agent, agent.name, observe
        if isinstance(agent.agent, Policy):
            self.name, self.parameters = agent.agent.name, agent.agent.parameters

    def equip(self, model: Model) -> Model:
        return self.agent.agent.equip(model) if isinstance(self.agent.agent, Policy) else model

    def begin_rollout(self) -> None:
        self.agent.restart()


class FunctionPolicy(_UsersPolicy):
    """An agent that needs only raw observations. It may carry `ignores_phase` and `probabilities`.

    `behind` turns what acts behind wrappers with no memory into what acts on raw observations.
    """

    def __init__(
        self,
        model: Model,
        agent: Caller,
        observe: Observe,
        actions: Actions | None = None,
        behind: Callable[[PolicyFunction], PolicyFunction] | None = None,
    ) -> None:
        super().__init__(agent, observe)
        self._model, self._behind, self._counts = model, behind, len(model.count_names)
        self.randomises = draws_by_probabilities(agent.agent) and behind is None
        self.ignores_phase = getattr(agent.agent, "ignores_phase", False)
        if self.randomises or not (model.takes_weights or agent.takes_state):
            return
        with borrowed(agent) as snapshot:
            answers = self._act(twin := snapshot.copy(), probe_observations(model, observe))
        self.actions = actions or infer_actions(model, answers, PROBES)
        if twin.state is not None:
            self.needs_rollout = f"{self.name} is recurrent"

    def act(self, observations: Array) -> Array:
        return self._act(self.agent, observations)

    def probabilities(self, observations: Array) -> Floats:
        return self.agent.run(self.agent.agent.probabilities, observations)

    def _act(self, agent: Caller, observations: Array) -> Array:
        act = partial(agent, masks=lambda: self._model.action_mask(observations[:, : self._counts]))
        return (self._behind(act) if self._behind else act)(observations)


def draws_by_probabilities(agent: Any) -> bool:
    """Return whether an agent gives each action's probability."""
    return agent.randomises if isinstance(agent, Policy) else hasattr(agent, "probabilities")


def infer_actions(model: Model, answers: Array, rows: int) -> Actions:
    """Tell from a policy's answers for so many rows whether it gives weights."""
    is_matrix = model.takes_weights and answers.shape == (rows, model.class_count)
    is_column_of_choices = model.class_count == 1 and answers.dtype.kind != "f"
    return "weights" if is_matrix and not is_column_of_choices else "discrete"


class WrappedAgent(_UsersPolicy):
    """An agent that can act only inside its wrappers: `layers`, round an env with `options`."""

    def __init__(
        self, agent: Caller, layers: Sequence[Any], options: dict[str, Any], reason: str
    ) -> None:
        super().__init__(agent, options["observe"])
        self.layers, self.options = layers, options
        self.actions, self.needs_rollout = options["actions"], reason

    def act(self, observations: Array) -> Array:
        raise NotApplicableError(f"{self.needs_rollout}, so it can act only in a rollout")
