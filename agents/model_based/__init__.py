"""The `model-based` agent: it estimates a model, solves that, and acts on it."""
