from .vec_env import VecEnvAdapter as VecEnvAdapter
