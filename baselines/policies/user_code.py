"""Loading code that the user names: a function in a file, or a Stable-Baselines3 zip."""

import json
import pickle
import re
import sys
from importlib import import_module
from types import ModuleType
from typing import Any
from weakref import WeakKeyDictionary

from qenv.baselines.policies.snapshot import Snapshot
from qenv.baselines.policies.user_modules import existing_file, run_file
from qenv.errors import InputError, describe_unknown

NO_WRAPPERS = "none"
_REFERENCE = re.compile(r"(.+\.py):([^:/\\]*)", re.IGNORECASE | re.DOTALL)
_first_states: WeakKeyDictionary[ModuleType, dict[str, object]] = WeakKeyDictionary()

# A zip records its network's module, but not its algorithm. Algorithms that share a network act
# alike, so one of each kind loads them all: PPO for A2C and TRPO, and TD3 for DDPG.
_ALGORITHMS = {
    "stable_baselines3.common.policies": "stable_baselines3.PPO",
    "stable_baselines3.dqn.policies": "stable_baselines3.DQN",
    "stable_baselines3.sac.policies": "stable_baselines3.SAC",
    "stable_baselines3.td3.policies": "stable_baselines3.TD3",
    "sb3_contrib.common.maskable.policies": "sb3_contrib.MaskablePPO",
    "sb3_contrib.common.recurrent.policies": "sb3_contrib.RecurrentPPO",
    "sb3_contrib.ars.policies": "sb3_contrib.ARS",
    "sb3_contrib.crossq.policies": "sb3_contrib.CrossQ",
    "sb3_contrib.qrdqn.policies": "sb3_contrib.QRDQN",
    "sb3_contrib.tqc.policies": "sb3_contrib.TQC",
}


def is_function_reference(written: str) -> bool:
    """Return whether the text has the form file.py:function."""
    return _REFERENCE.fullmatch(written) is not None


def load_function(reference: str) -> Any:
    """Return the function, or the trained model, that `file.py:function` names."""
    found = _load_object(reference)
    if isinstance(found, type):
        raise InputError(f"{reference}: is a class; name a function, or an instance of the class")
    if not callable(found) and not hasattr(found, "predict"):
        raise InputError(f"{reference}: is not a function, but {found!r:.60}")
    return found


def load_wrappers(written: str) -> Any:
    """Return the wrappers for `file.py:name`, for a saved `VecNormalize`, or for "none"."""
    if written == NO_WRAPPERS:
        return []
    if is_function_reference(written) or written.lower().endswith(".py"):
        return _load_object(written)
    content = existing_file(written).read_bytes()
    _warn_of_code(written, "A pickle")
    try:
        return [pickle.loads(content)]
    except Exception as error:
        raise InputError(
            f"{written}: is not what VecNormalize.save writes ({type(error).__name__}: {error})"
        ) from None


def _load_object(reference: str) -> Any:
    """Run the file of `file.py:name`, and return what it defines under that name.

    The file is run once, unless use may have changed the object: no run inherits another's memory.
    """
    if not (parts := _REFERENCE.fullmatch(reference)) or not parts[2]:
        raise InputError(f"{reference}: name a function in a file, as file.py:function")
    file, name = parts.groups()
    module = run_file(file)
    if not hasattr(module, name):
        defined = [key for key, value in vars(module).items() if callable(value) and key[0] != "_"]
        raise InputError(f"{file}: {describe_unknown('function', name, defined)}")
    state = Snapshot(getattr(module, name)).state
    if _first_states.setdefault(module, {}).setdefault(name, state) != state:
        del sys.modules[module.__name__]
        return _load_object(reference)
    return getattr(module, name)


def _warn_of_code(file: str, kind: str) -> None:
    message = f"Loading {file!a}. {kind} runs code as it loads: use only one you trust."
    print(message, file=sys.stderr, flush=True)


def load_zip(file: str) -> Any:
    """Return the Stable-Baselines3 model in a zip, after a warning that this runs its code."""
    package, _, name = _find_algorithm(file).rpartition(".")
    try:
        algorithm = getattr(import_module(package), name)
    except ImportError:
        raise InputError(f"{file}: holds a {name} model; install sb3-contrib to load it") from None
    _warn_of_code(file, "A Stable-Baselines3 zip")
    # Only the network is needed, so leave out what makes training slow or large to set up.
    unused = {"buffer_size": 1, "learning_rate": 0.0, "lr_schedule": lambda _: 0.0}
    try:
        return algorithm.load(file, device="cpu", custom_objects=unused)
    except Exception as error:
        raise InputError(f"{file}: cannot be loaded: {type(error).__name__}: {error}") from None


def _find_algorithm(file: str) -> str:
    import zipfile
    import zlib

    try:
        with zipfile.ZipFile(existing_file(file)) as archive:
            settings = json.loads(archive.read("data"))
        network = settings["policy_class"].get("__module__", "")
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, TypeError, AttributeError):
        raise InputError(f"{file}: is not a Stable-Baselines3 zip, or is damaged") from None
    if network in _ALGORITHMS:
        return _ALGORITHMS[network]
    raise InputError(
        f"{file}: cannot tell which algorithm loads a network from {network!r}; load it in a file"
        " of your own, and pass file.py:function"
    )
