"""Names for the arrays that cross module boundaries."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

PolicyFunction = Callable[[Array], Array]
"""Maps a batch of observations, one to a row, to a batch of actions."""

Observe = Literal["counts", "ages", "full"]
"""How much an observation holds. Each level appends entries to the one before."""

Actions = Literal["discrete", "weights"]
