"""`qenv frontier`: the trade-off between the classes."""
