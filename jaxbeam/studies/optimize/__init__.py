"""Gradient-based design: an augmented Lagrangian around an optax optimiser."""
