from .agent import Agent as Agent
from .storage import load as load
from .training import list_agents as list_agents
from .training import train as train
from .vec_env import VecEnvAdapter as VecEnvAdapter
