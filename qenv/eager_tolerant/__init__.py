"""The eager/tolerant system: its model, kernel and environment."""
