"""System identification: estimating a model from one path of its environment."""
