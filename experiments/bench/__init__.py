"""`qenv bench`: our speed beside other simulators, as ratios within one run."""
