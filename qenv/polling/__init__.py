"""The polling system: its model, kernel and environment."""
