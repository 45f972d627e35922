"""What a Stable-Baselines3 model shows of how it was trained: its spaces and its wrappers."""

import gc
from typing import Any, get_args

import numpy as np
from gymnasium import spaces

from qenv.arrays import Observe
from qenv.baselines.policies.decisions import probe_observations
from qenv.baselines.policies.functions import Caller, Features
from qenv.baselines.policies.snapshot import borrowed
from qenv.errors import InputError
from qenv.models.base import Model

WAY_OUT = (
    "pass the environment that it was trained on as wrappers=, or the function that changed its"
    " observations as features="
)


def find_learner(trained: Any) -> Any:
    """Return the algorithm that trained a network, or `trained` itself if it is not a bare one.

    Only the algorithm knows the wrappers, and a network holds no reference to it.
    """
    if not hasattr(type(trained), "set_training_mode"):
        return trained
    if is_frozen := gc.get_freeze_count():  # The collector does not list frozen objects.
        gc.unfreeze()
    learners = [each for each in gc.get_objects() if hasattr(type(each), "get_vec_normalize_env")]
    if is_frozen:
        gc.freeze()
    for learner in learners:
        if any(vars(learner).get(name) is trained for name in ("policy", "q_net", "actor")):
            return learner
    return None


def check_not_normalised(name: str, learner: Any, sees_raw: bool) -> str | None:
    """Refuse a model that may have been trained behind a `VecNormalize` that is not here, or warn.

    That wrapper leaves the observation space as it was, and a saved model forgets it. Nothing
    public records it, so this reads the last observations of training, and refuses without them.
    """
    if learner is not None and not hasattr(learner, "get_vec_normalize_env"):
        return None
    way_out, fields = (
        f"{WAY_OUT}, or wrappers=[] if it saw raw ones",
        getattr(learner, "__dict__", {}),
    )
    unknown = f"cannot tell whether {name} saw normalised observations in training"
    if not fields.keys() >= {"_last_obs", "_last_original_obs"}:
        cause = "its model is gone" if learner is None else "this Stable-Baselines3 does not say"
        raise InputError(f"{unknown}, since {cause}; {way_out}")
    seen = fields["_last_obs"]  # Loading with an environment clears it.
    if sees_raw and isinstance(seen, np.ndarray):
        if np.any(seen[..., 0] != abs(seen[..., 0].round())):
            raise InputError(f"{name} was trained on normalised observations; {way_out}")
    elif fields["_last_original_obs"] is not None:
        if "replay_buffer" not in fields:  # Those that replay keep this one in any case.
            raise InputError(f"{unknown}, behind a VecNormalize that it no longer has; {way_out}")
        if seen is None:
            return f"{unknown}, behind VecNormalize; if so, this cost is wrong: {way_out}"
    return None


def is_same_space(one: Any, other: Any) -> bool:
    """Return whether two spaces hold the same values, whatever their precision."""
    if isinstance(one, spaces.Box) and isinstance(other, spaces.Box):
        ours, theirs = ((box.low, box.high) for box in (one, other))
        return one.shape == other.shape and np.allclose(ours, theirs, rtol=1e-6)
    return bool(one == other)


def check_spaces(
    model: Model, trained: Any, observations: Any | None, actions: Any, subject: str
) -> None:
    """Refuse a model that was trained for other spaces than those that `subject` has."""
    name = type(trained).__name__
    if observations is not None and not is_same_space(trained.observation_space, observations):
        raise InputError(
            f"{name} was trained on the observations {trained.observation_space}, but {subject}"
            f" gives {observations}; if it was trained on {model.title} behind wrappers, {WAY_OUT}"
        )
    if not is_same_space(trained.action_space, actions):
        raise InputError(
            f"{name} was trained for the actions {trained.action_space}, but {subject} has"
            f" {actions}"
        )


def level_for_features(
    model: Model, trained: Any, features: Features, observe: Observe | None
) -> Observe:
    """Return the level of observation from which `features` makes what the model takes."""
    space, name = trained.observation_space, type(trained).__name__
    plain = None
    for level in (observe,) if observe else get_args(Observe):
        with borrowed(Caller(features, None)) as snapshot:  # They may have a memory.
            twin = snapshot.copy()
            shown = twin.run(twin.agent, probe_observations(model, level))
        if isinstance(shown, dict) or np.shape(shown)[1:] == space.shape:
            if plain and _may_be_stacked(space, plain):
                raise InputError(
                    f"{name} may have been trained on stacked frames, which have the width of"
                    f" observations with ages; pass its environment as wrappers=, or"
                    f" observe={level!r}"
                )
            return level
        plain = plain or np.shape(shown)[-1]
    raise InputError(
        f"{name} was trained on observations that {model.title} does not give ({space}); the given"
        " features do not produce them"
    )


def _may_be_stacked(space: Any, width: int) -> bool:
    if not isinstance(space, spaces.Box) or space.high.size % width:
        return False
    layouts = space.high.reshape(-1, width), space.high.reshape(width, -1).T
    return any(np.all(frames == frames[0]) for frames in layouts)
