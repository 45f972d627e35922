"""The compiled core that every system shares: state, randomness, job queues and the event loop."""
