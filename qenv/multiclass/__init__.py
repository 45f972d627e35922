"""The multiclass queue: its model, kernel and environment."""
