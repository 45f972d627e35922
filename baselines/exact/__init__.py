"""The exact method: one semi-Markov solver for the chain that each system supplies."""
