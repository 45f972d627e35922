"""Maps of what a policy does in each state, for any system, as pictures and as text."""
