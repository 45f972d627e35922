"""Gymnasium environments for queueing systems, with their optimum wherever it is known.

Importing this package registers the environment ids. Everything else loads on first use.
"""

import gymnasium
import lazy_loader

from qenv.systems import SYSTEMS

__version__ = "0.2.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

for _system in SYSTEMS.values():
    gymnasium.register(
        _system.env_id,
        entry_point=f"qenv.{_system.package}.env:{_system.class_prefix}Env",
        vector_entry_point=f"qenv.{_system.package}.env:{_system.class_prefix}VectorEnv",
        # The environments make these checks themselves, for less than a wrapper costs.
        order_enforce=False,
        disable_env_checker=True,
    )
