"""Equilibrium paths through their critical points, and the search for other equilibria."""
