"""The simulation method: running a policy on the kernels, and estimating from the runs."""
