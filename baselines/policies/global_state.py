"""The process-wide generators and torch settings that a user's policy may depend on."""

import pickle
import random
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np


def seed_global_generators(seed: int) -> None:
    """Seed the generators of `random` and numpy, and of torch if it is loaded."""
    random.seed(seed)
    np.random.seed(seed % 2**32)  # noqa: NPY002
    if torch := sys.modules.get("torch"):
        torch.default_generator.manual_seed(seed % 2**64)


def generator_states(others: Sequence[Any] = ()) -> bytes:
    """Return a value that changes whenever one of those generators or `others` is drawn from."""
    torch = sys.modules.get("torch")
    states = random.getstate(), np.random.get_state()  # noqa: NPY002
    return pickle.dumps((states, others, torch and torch.get_rng_state().numpy()))


def generator_rewinder(value: Any) -> Callable[[], Any] | None:
    """Return a function that puts a generator back to its present state; None for anything else."""
    if isinstance(value, np.random.Generator):
        return partial(setattr, value.bit_generator, "state", value.bit_generator.state)
    if type(value) is random.Random:
        return partial(value.setstate, value.getstate())
    if isinstance(value, np.random.RandomState):
        return partial(value.set_state, value.get_state(legacy=False))
    if (torch := sys.modules.get("torch")) and isinstance(value, torch.Generator):
        return partial(value.set_state, value.get_state())
    return None


@contextmanager
def seeded_globals(seed: int) -> Iterator[None]:
    """Let `seed` fix what a policy draws, run torch plainly, and afterwards restore it all."""
    with ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        if torch := sys.modules.get("torch"):
            stack.callback(torch.set_rng_state, torch.get_rng_state())
            # Small batches run fastest on one thread, and sums round alike only on equally many.
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)
            stack.enter_context(torch.autocast("cpu", enabled=False))
        seed_global_generators(seed)
        yield
