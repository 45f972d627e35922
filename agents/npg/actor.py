"""The actor: at each station, a softmax over preferences that are linear in a few features."""

import math
from typing import Any

import numpy as np

from qenv.agents.npg.choices import IDLE, Choices
from qenv.arrays import Array, Floats, Ints
from qenv.kernel.jit import entry_point, inlined
from qenv.models.base import Structure

PER_CLASS, HARMONICS, TABULATED = 3, 2, 1024
_FIRST_IDLING, _NEVER = -4.0, -1e4


def count_features(jobs: Array) -> Floats:
    """Return the features of each count on a new last axis: one that grows, and two that decay."""
    return np.stack([np.log1p(jobs), np.exp(-jobs / 0.8), np.exp(-jobs / 3)], axis=-1)


FEATURE_TABLE = count_features(np.arange(TABULATED, dtype=float))


def feature_count(classes: int, has_phase: bool) -> int:
    """Return the number of features: a constant, those of each class, then waves of the phase."""
    return 1 + PER_CLASS * classes + 2 * HARMONICS * has_phase


def first_weights(choices: Choices, structure: Structure, has_phase: bool) -> Floats:
    """Return weights under which a class is picked in proportion to one plus its jobs.

    A station may learn to idle only if that holds jobs back from, or leaves them to, another one.
    """
    weights = np.zeros((feature_count(choices.classes, has_phase), len(choices.job_class)))
    serving = np.flatnonzero(choices.job_class != IDLE)
    weights[1 + PER_CLASS * choices.job_class[serving], serving] = 1
    can_serve = structure.can_serve
    reaches = can_serve @ (structure.can_follow | np.eye(choices.classes, dtype=bool)) @ can_serve.T
    affects_others = (reaches & ~np.eye(len(reaches), dtype=bool)).any(axis=1)
    weights[0, choices.job_class == IDLE] = np.where(affects_others, _FIRST_IDLING, _NEVER)
    return weights


@inlined
def count_feature(jobs: float, feature: int) -> float:
    """Return one of `count_features`. Beyond the table, those that decay are zero."""
    if jobs < TABULATED:
        return FEATURE_TABLE[np.uint32(jobs), feature]
    return math.log1p(jobs) if feature == 0 else 0.0


@inlined
def wave(phase: float, feature: int) -> float:
    """Return a sine of the phase for an even `feature`, and a cosine for an odd one."""
    return math.sin(math.pi * (2 * phase * (1 + feature // 2) + 0.5 * (feature % 2)))


@entry_point
def fill_features(observations: Array, classes: int, features: Array) -> None:
    """Write each observation's features."""
    waves_at = 1 + PER_CLASS * classes
    for row in range(len(observations)):
        features[row, 0] = 1
        for k in range(classes):
            for feature in range(PER_CLASS):
                features[row, 1 + PER_CLASS * k + feature] = count_feature(
                    observations[row, k], feature
                )
        for feature in range(features.shape[1] - waves_at):
            features[row, waves_at + feature] = wave(observations[row, -1], feature)


@entry_point
def sample_actions(
    choices: Choices,
    observations: Array,
    preferences: Array,
    uniforms: Floats,
    waiting: Floats,
    probabilities: Array,
    chosen: Array,
    actions: Ints,
) -> None:
    """Let each free station in turn draw a class that still has a waiting job, or idle.

    `chosen` gets one in the columns that were drawn. `waiting` is room for a number for each class.
    """
    for row in range(len(observations)):
        seen = observations[row]
        for k in range(choices.classes):
            waiting[k] = seen[k]
        for column in range(0 if choices.preemptive else len(choices.job_class)):
            if choices.in_service_at[column]:
                waiting[choices.job_class[column]] -= seen[choices.in_service_at[column]]
        for station in range(len(choices.servers)):
            first, idle = choices.first[station], choices.first[station + 1] - 1
            free, highest = float(choices.servers[station]), np.float32(-np.inf)
            for column in range(first, idle):
                free -= seen[choices.in_service_at[column]] if choices.in_service_at[column] else 0
            for column in range(first, idle):
                is_open = (free > 0) & (waiting[choices.job_class[column]] > 0)
                probabilities[row, column] = preferences[row, column] if is_open else -np.inf
                highest = max(highest, probabilities[row, column])
            may_idle = choices.can_idle or highest == -np.inf
            probabilities[row, idle] = preferences[row, idle] if may_idle else -np.inf
            highest = max(highest, probabilities[row, idle])
            drawn = _draw(probabilities[row, first : idle + 1], highest, uniforms[row, station])
            for column in range(first, idle + 1):
                chosen[row, column] = column == first + drawn
            if first + drawn < idle:
                waiting[choices.job_class[first + drawn]] -= 1
            actions[row, station] = drawn if choices.can_idle or first + drawn < idle else 0


@inlined
def _draw(preferences: Array, highest: Any, uniform: float) -> int:
    """Turn preferences into their softmax in place, and draw from it."""
    total = np.float32(0)
    for choice in range(len(preferences)):
        gap = preferences[choice] - highest
        preferences[choice] = 1 if gap == 0 else math.exp(gap) if gap > -16 else 0
        total += preferences[choice]
    drawn, scale = 0, np.float32(1) / total
    for choice in range(len(preferences)):
        preferences[choice] *= scale
        drawn = choice if (uniform >= 0) & (preferences[choice] > 0) else drawn
        uniform -= preferences[choice]
    return drawn
