"""The options and the tuned constants of `ppo`. One set serves every scenario."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import Field

from qenv.errors import InputError
from qenv.models.validation import Count, NonNegative, Positive, Probability, Value, parse_options

ROLLOUTS, FEWEST_ROLLOUTS = 200, 60
"""By default, and under a small budget. More give more updates, each from fewer steps."""
SHORT_ROLLOUT, LONG_ROLLOUT = 2**16, 5 * 2**16
"""The most steps in a default rollout, which trade noise for time. It is short with control
variates, and on a pool, whose steps are slow."""
SMALL_BUDGET, SHORT_LOOK_AHEAD = 50_000, {"gae_lambda": 0.5, "critic_lambda": 0.8}
"""With so few steps, the noise of looking far ahead does more harm than the critic's bias."""
ADAM = {"betas": (0.9, 0.99), "eps": 1e-8, "fused": True}
"""Early gradients are large, and Adam's usual long memory of them would stall the rest."""
BARRIER_FLOOR = 0.1
"""The share of the barrier that stays to the end. More undoes wrong choices, and blurs ties."""
BARRIER_POWER = 0.3
"""The barrier follows an observation's visits to minus this power: exploring rare ones is cheap."""
PRIOR_VISITS = 3
"""Imagined visits with no advantage, which steady a rare observation's baseline, and bias it."""
FEWEST_RESTARTS = 0.1
"""The share of envs that restart to the end. More cover rare states, and bias hidden clocks."""
IMITATION_STEPS, IMITATION_RATE, LABEL_SMOOTHING = 150, 5e-3, 0.02
"""A closer fit to the fallback policy is safer to start from, and explores less."""
RARE_FALLBACK, LEVEL_GROWTH, SOUND_COST = 2e-4, 1.025, 1.2
"""A level grows by this factor a rollout while the fallback has over this share of the time, and
the cost is under this multiple of the pilot's. Faster growth outruns what the actor has learned."""
FORGETTING, RIDGE, PRIOR_STEPS = 0.92, 1e-5, 4
"""Of the control variates' regression. Larger values make it steadier, and slower to follow."""
MOST_DEVIATIONS, POOLED_DEVIATIONS = 6, 4.5
"""Standard errors that show a hidden state, and tell kinds of step apart. Fewer mistake noise."""
RACE_ENTRANTS, RACE_STEPS, RACE_DEVIATIONS, MOST_CHANGES = (24, 8, 4, 2, 2, 1, 1, 1), 1024, 4, 3
"""The near ties in each round of a race, and so on. More find smaller savings, and take longer."""
EXTENSIONS, EXTENSION_RATE = 2, 0.5
"""After a failed check. A higher learning rate escapes more traps, and unlearns more."""

_AtLeastOne = Annotated[Count, Field(ge=1)]


class Settings(Value):
    """The options of `train(model, "ppo")`, under Stable-Baselines3's names where it has them."""

    learning_rate: Positive = 3e-3
    n_envs: _AtLeastOne | None = None
    n_steps: _AtLeastOne = 128
    n_epochs: _AtLeastOne = 8
    batch_size: _AtLeastOne = 512
    gae_lambda: Probability = 0.95
    critic_lambda: Probability = 0.99
    clip_range: Positive = 0.2
    barrier: NonNegative = 0.1
    ent_coef: NonNegative = 0.0
    vf_coef: NonNegative = 1.0
    max_grad_norm: Positive | None = None
    policy_kwargs: dict[str, Any] | None = None
    callback: Any = None
    tensorboard_log: Any = None
    verbose: Count = 0

    @classmethod
    def from_options(cls, options: Mapping[str, Any], budget: int | None) -> Self:
        if "gamma" in options:
            raise InputError("ppo: gamma: the long-run cost per unit time has no discount")
        defaults = SHORT_LOOK_AHEAD if budget and budget < SMALL_BUDGET else {}
        return parse_options(cls, {**defaults, **options}, "ppo")
