"""Studies of many designs: sweeps and optimisation."""
