"""The main job: an agent and any other policies, scored beside the baselines and the optimum."""
