"""A model's environment, single or vector, without naming its system."""

from typing import Any

import gymnasium

from qenv.models.base import Model
from qenv.systems import find_system


def make_env(model: Model, num_envs: int | None = None, **options: Any) -> Any:
    """Return a single environment, or with `num_envs` a native vector one."""
    env_id = find_system(model.system).env_id
    if num_envs is None:
        return gymnasium.make(env_id, scenario=model, **options)
    return gymnasium.make_vec(env_id, num_envs, scenario=model, **options)
