"""Job logs: reading them, and fitting a scenario to them."""
