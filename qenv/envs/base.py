"""What the single and vector environments share: their settings, and their random generator."""

from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from qenv.envs.config import RENDER_MODES, EnvConfig, check_horizon, check_render_mode
from qenv.envs.job_records import KeptRecords, by_arrival, to_frame
from qenv.envs.step_counting import current_counter
from qenv.errors import InputError
from qenv.scenarios import Scenario

if TYPE_CHECKING:
    import pandas as pd

METADATA = {"render_modes": list(RENDER_MODES), "render_fps": 5}
_FIXED = frozenset({"model", "config", "num_envs", "autoreset_mode"})


class EnvBase:
    """Keeps an environment's attributes true to its kernel: setting one works, or is refused."""

    system: ClassVar[str]

    def __init__(self, size: int, scenario: Scenario | None, options: dict[str, Any]) -> None:
        self.config = config = EnvConfig(self.system, scenario, **options)
        self.model = config.model
        if config.vector_reward:
            self.reward_dim, self.reward_space = self.model.part_count, config.reward_space()
        self._batch = config.make_batch(size)
        self._records = KeptRecords(size) if config.records else None
        if self._records:
            self._batch.record_jobs(self._records)
        self._step_counter = current_counter()
        self._has_new_generator = True
        """Whether the next episodes must take their randomness from `np_random`."""

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _FIXED and getattr(self, name, value) != value:
            raise InputError(f"{name}: is fixed when an environment is made, so make another")
        super().__setattr__(name, value)
        if name == "np_random":
            self._has_new_generator = True

    @property
    def horizon(self) -> float:
        """The simulated length of an episode. A change applies to those in progress too."""
        return self.config.horizon

    @horizon.setter
    def horizon(self, time: float) -> None:
        self._batch.setup["horizon"] = self.config.horizon = check_horizon(time)

    @property
    def render_mode(self) -> str | None:
        return self.config.render_mode

    @render_mode.setter
    def render_mode(self, mode: str | None) -> None:
        self.config.render_mode = check_render_mode(mode)

    def job_records(self) -> "pd.DataFrame":
        """Return a row for each visit that has ended in each env's episode, in order of arrival."""
        if self._records is None:
            raise InputError("no records are kept; make the environment with records=True")
        self._batch.flush_records()
        return to_frame(self.model, by_arrival(self._records.rows()))

    def _follow_generator(self: Any) -> None:
        """Seed every env's next episodes from `np_random`, if that has not been done."""
        if self._has_new_generator:
            self._batch.seed(slice(None), np.random.default_rng(self.np_random))
            self._has_new_generator = False
