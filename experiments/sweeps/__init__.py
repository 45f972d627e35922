"""`qenv sweep`: a study over a grid of scenarios, policies and seeds."""
