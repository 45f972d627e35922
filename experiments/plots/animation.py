"""A policy at work, as an animated GIF with one frame for each decision."""

import io
from collections.abc import Iterator
from typing import Any

import numpy as np
from PIL import Image

from qenv.baselines.policies.base import Policy
from qenv.baselines.policies.decisions import decide
from qenv.envs.making import make_env
from qenv.models.base import Model


def animate(model: Model, policy: Policy, steps: int, seed: int) -> bytes:
    """Return a GIF of the policy's first `steps` decisions."""
    env = make_env(
        policy.equip(model), observe=policy.observe, actions=policy.actions, render_mode="rgb_array"
    )
    frames = _frames(env, policy, steps, seed)
    gif, frame_time = io.BytesIO(), 1000 // env.metadata["render_fps"]
    next(frames).save(gif, "GIF", save_all=True, append_images=frames, duration=frame_time, loop=0)
    return gif.getvalue()


def _frames(env: Any, policy: Policy, steps: int, seed: int) -> Iterator[Image.Image]:
    generator = np.random.default_rng(seed)
    observation, _ = env.reset(seed=seed)
    yield Image.fromarray(env.render())
    for _ in range(steps):
        actions = decide(env.unwrapped.model, policy, observation[np.newaxis]).to_actions(generator)
        observation = env.step(actions[0])[0]
        yield Image.fromarray(env.render())
